"""A user's traced function, with other data for each run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
from jax import Array

from abcjax.evaluators.objective import Objective
from abcjax.operators import Score

T = TypeVar("T")


def with_row(objective: Objective, leaves: list[Any]) -> Objective:
    """The objective with these in place of the first arrays of its ``args``."""
    data = objective.data
    return replace(objective, data=data._replace(args=[*leaves, *data.args[len(leaves) :]]))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class PerRun:
    """An objective whose first arguments have a row per run. A run's points are consecutive."""

    objective: Objective
    leaves: list[Any]

    @property
    def noisy(self) -> bool:
        return self.objective.noisy

    def __call__(self, x: Array, key_data: Array | None = None) -> Score:
        runs = len(self.leaves[0])
        blocks = jax.tree.map(lambda rows: rows.reshape(runs, -1, rows.shape[1]), (x, key_data))
        return jax.tree.map(
            lambda part: part.ravel(), self.across_runs(Objective.__call__, *blocks)
        )

    def across_runs(self, function: Callable[..., T], *batches: Any) -> T:
        """``function(objective, *rows)`` for each run, with the run's own objective."""
        return jax.vmap(lambda own, *rows: function(with_row(self.objective, own), *rows))(
            self.leaves, *batches
        )
