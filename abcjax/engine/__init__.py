"""The one engine: it owns evaluation, the budget, the best point and the history.

``state`` says what a run is, ``stages`` moves a batch of runs through one stage, ``ledger`` keeps
their books, ``machine``, ``straight`` and ``exchange`` string stages together, and ``group``
compiles and drives them.
"""
