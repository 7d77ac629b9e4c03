"""Made-up results for the tests of reports."""

from dataclasses import replace

import numpy as np

from abcjax.records import Cell

NASTY = "a_b & <i>=1%"


def cell(algorithm, function, errors, *, suite="cec2013", dim=10, optimum=100.0, **fields):
    """A cell whose runs fall steadily to ``errors`` over 100 history points."""
    errors = np.asarray(errors, dtype=float)
    budget = fields.setdefault("max_evals", 10_000 * dim)
    evals = -(-np.arange(1, 101) * budget // 100)
    decay = np.logspace(4, -12, 100) * np.linspace(1, 0, 100)
    history = errors[:, None] + decay * np.linspace(1, 9, errors.size)[:, None]
    hit = history <= 1e-8
    made = Cell(
        algorithm,
        suite,
        function,
        dim,
        run=np.arange(errors.size),
        value=errors + (optimum or 0.0),
        error=errors if optimum is not None else np.full(errors.size, np.nan),
        evals=np.full(errors.size, budget),
        history_evals=evals,
        history_error=history,
        threshold=None if optimum is None else 1e-8,
        evals_to_target=np.where(hit.any(axis=1), evals[hit.argmax(axis=1)], -1),
    )
    return replace(made, **fields)


def study(functions=2, runs=8):
    """A baseline, a reconstruction with an awkward name, and a sweep that records topologies."""
    rng = np.random.default_rng(0)
    cells = []
    for number in range(1, functions + 1):
        scale = 0.0 if number == 1 else 10.0 ** (number % 7 - 3)

        def errors(factor, scale=scale):
            return scale * factor * rng.lognormal(0, 0.4, runs)

        cells.append(cell("abc", f"F{number}", errors(20)))
        cells.append(cell(NASTY, f"F{number}", errors(3), reconstruction=True))
        for patience in (10, 15):
            use = rng.dirichlet([9, 5, 3, 2], (runs, 100))
            sweep = {"family": "rlabc", "settings": {"patience": patience, "sources": 60}}
            label, sample = f"rlabc(patience={patience})", errors(15 / patience)
            cells.append(cell(label, f"F{number}", sample, traces={"topology_use": use}, **sweep))
    return cells
