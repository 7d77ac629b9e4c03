"""Many problems in one call: a row of data each, a queue of rows, and what is kept of each."""
