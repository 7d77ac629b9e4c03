"""From points to scores: test problems, traced functions, and calls from the host or in workers.

Evaluators know nothing of algorithms. ``formulation`` reads the user's arguments and chooses one.
"""
