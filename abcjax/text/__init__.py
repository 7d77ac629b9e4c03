"""Text for people: plain columns, progress bars, and files as people save them."""
