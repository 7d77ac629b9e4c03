"""Joining the core to an evaluator: the loops, the scheduler, and the rules that stop a search."""
