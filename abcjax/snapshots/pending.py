"""Evaluations that are finished, of blocks that are not."""

from typing import Any, NamedTuple

import jax
import numpy as np

from abcjax.core.state import Setup, State


class Pending(NamedTuple):
    """A row for each such evaluation. The core sees a block only when it is whole."""

    run: np.ndarray
    place: np.ndarray
    """Where the point is in its run's block."""
    x: np.ndarray
    score: Any

    def rows(self, index: Any) -> "Pending":
        return jax.tree.map(lambda part: part[index], self)

    def counted_in(self, setup: Setup, state: State) -> State:
        """The state with these in its ledger and history: for a result, and not to carry on."""
        ledger, history = jax.tree.map(np.array, (state.ledger, state.history))
        best = jax.tree.leaves(ledger.best)[::-1]  # any violation, and then the value
        for row in np.lexsort((self.place, self.run)):
            run, score = self.run[row], [part[row] for part in jax.tree.leaves(self.score)[::-1]]
            ledger.evals[run] += 1
            ledger.answered[run] += 1
            ledger.nonfinite[run] += np.isinf(score[-1])
            if score < [part[run] for part in best]:
                ledger.best_x[run], ledger.best_at[run] = self.x[row], ledger.evals[run]
                for part, new in zip(best, score, strict=True):
                    part[run] = new
            value = np.inf if len(best) > 1 and best[0][run] else best[-1][run]
            if not ledger.target_at[run] and value <= setup.target[run]:
                ledger.target_at[run] = ledger.evals[run]
            due = setup.checkpoints[run] == ledger.evals[run]
            history.best[run, due] = value
            history.filled[run] += due.sum()
        return state._replace(ledger=ledger, history=history)
