"""The cost of a cell's runs in evaluations or cycles, as the papers report it."""

import numpy as np

from abcjax.records import Cell


def evals_to_threshold(cell: Cell) -> float | None:
    """The mean over the runs. One that never reached it is charged all its evaluations."""
    if cell.evals is None or cell.evals_to_target is None:
        return None
    return float(np.where(cell.evals_to_target >= 0, cell.evals_to_target, cell.evals).mean())


def cycles_to_best(cell: Cell) -> float | None:
    """The mean cycle after which a run's fitness 1/(1 + f) rose no more, to a hundredth of a run.

    Fitness stops changing near f = 1e-16, as the IABC paper's results do.
    """
    cycles = cell.provenance.get("max_cycles")
    if not cycles or cell.history_error is None or cell.history_evals is None or cell.evals is None:
        return None
    settled = 1 + cell.history_error == 1 + cell.history_error[:, -1:]
    spent = np.minimum(cell.history_evals[settled.argmax(1)] / cell.evals, 1)
    return float(cycles * spent.mean())
