"""Any Python optimizer as an algorithm of a study: ``function(fun, bounds, max_evals, seed)``.

``optimizer`` wraps it as an algorithm, ``counting`` counts and records its evaluations, and
``running`` runs it in worker processes.
"""
