"""Telling when a run has converged, for ``tol``."""

from typing import Any

import numpy as np

from abcjax.engine.state import State

CYCLES_BETWEEN_LOOKS = 10


class Convergence:
    """Follows the best value of each run. A gain counts if it exceeds ``tol`` × max(1, |best|).

    A run has converged after ten cycles without a gain if the better half of its colony is as
    close to its best. Scouts may keep a colony spread for ever, so a long stall is enough too.
    """

    def __init__(self, tol: float, state: State) -> None:
        runs, _, dim = state.colony.x.shape
        self._tol, self._patience = tol, 100 + 20 * dim
        self._mark, self._since = np.full(runs, np.inf), np.zeros(runs, int)

    def look(self, state: Any, offset: float) -> np.ndarray:
        """Which runs have converged. One without a feasible point has not."""
        best, colony = _feasible(state.ledger.best), _feasible(state.colony.score)
        found, cycle = np.isfinite(best), state.position.cycle
        margin = self._tol * np.maximum(1, np.abs(np.where(found, best, 0) + offset))
        gained = ~found | (best + margin < self._mark)
        self._mark = np.where(gained, best, self._mark)
        self._since = np.where(gained, cycle, self._since)
        close = (colony <= (best + margin)[:, None]).sum(-1)
        gathered = 2 * close >= np.isfinite(state.colony.score.value).sum(-1).clip(1)
        # A resumed run that is ahead of the others stands still between looks.
        return cycle - self._since >= np.where(gathered, CYCLES_BETWEEN_LOOKS, self._patience)


def _feasible(score: Any) -> np.ndarray:
    return np.where(0 if score.violation is None else score.violation, np.inf, score.value)
