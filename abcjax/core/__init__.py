"""The pure core: a run as a pytree, which asks for points and is told their scores.

It owns the budget, the best point and the history, and knows nothing of objectives, threads or
files. ``state`` says what a run is and ``start`` makes one. ``stages`` moves a batch of runs
through one stage, ``ledger`` counts their evaluations, and ``stepper`` joins these as ask and tell.
"""
