"""iqABC: all bees work on the best source until that stops paying."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from abcjax.algorithms.base import BeeColony
from abcjax.algorithms.settings import setting
from abcjax.operators import (
    Colony,
    Context,
    Outcome,
    Stage,
    basic_move,
    by_fitness,
    everyone,
    scout,
)
from abcjax.operators.foraging import Choice


class IQABC(BeeColony):
    """Improved quick ABC, which first spends its bees on the best source.

    The employed and the onlooker phase each count their failures. While a phase's count is below
    L_best, all its bees try v_j = g_j + φ(g_j − x_kj) on the best source g. From then on the phase
    is ABC's, as the scout always is.

    A reconstruction from a third party's implementation: the paper's L_best is unknown, and so is
    whether a success resets the count. Readings: the count is read when a phase sets out; failures
    on g are among its trials; of bees that move at once, all but the winner have failed.
    """

    source = "Aslan, Badem, Karaboga, Soft Computing 23(24), 2019"
    reconstruction = True

    limit: int | None = setting(None, low=1)  # type: ignore[assignment]
    """By default SN·D/2."""
    best_limit: int | None = setting(None, low=0)
    """L_best; by default SN·D."""
    resets: bool = False
    """Whether a success on the best source sets the phase's count back to 0."""

    def start(self, colony: Colony, context: Context) -> Colony:
        return colony._replace(memory=jnp.zeros(2, np.int32))

    def cycle(self, dim: int) -> Sequence[Stage]:
        best_limit = self.sources * dim if self.best_limit is None else self.best_limit
        return [
            *self._phase(0, everyone, best_limit),
            *self._phase(1, by_fitness, best_limit),
            scout(self.sources * dim // 2 if self.limit is None else self.limit),
        ]

    def _phase(self, number: int, usual: Choice, best_limit: ArrayLike) -> list[Stage]:
        def choose(colony: Colony, context: Context) -> Array:
            on_best = colony.memory[number] < best_limit
            return jnp.where(on_best, colony.score.argbest(), usual(colony, context))

        def count(colony: Colony, outcome: Outcome, context: Context) -> Colony:
            old = colony.memory[number]
            new = old + (outcome.visits - outcome.improved).sum(dtype=np.int32)
            if self.resets:
                new = jnp.where(outcome.improved.any(), 0, new)
            new = jnp.where(old < best_limit, new, old)
            return colony._replace(memory=colony.memory.at[number].set(new))

        return self.forage(basic_move, choose, count)
