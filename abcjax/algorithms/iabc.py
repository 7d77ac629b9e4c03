"""IABC: a move changes several coordinates."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from abcjax.algorithms.base import BeeColony
from abcjax.algorithms.settings import setting
from abcjax.operators import Colony, Context, Stage, Stream, by_fitness, partners, pick, scout
from abcjax.operators.moves import Move

# Drawing indices one by one is fastest, but its program grows with the square of their number.
_MOST_ONE_BY_ONE = 10


class IABC(BeeColony):
    """ABC whose move changes several coordinates at once.

    Employed bees and onlookers try v_j = x_ij + φ_j(x_ij − x_kj) on m distinct random
    coordinates, with one partner k and an independent φ_j for each. All else is ABC.

    A reconstruction, because the paper gives no m: it is ⌈D/10⌉ here, in both phases. A larger m
    helps on smooth functions and hurts on separable, rugged ones. Reading: the paper's onlooker
    probability fit/max(fit) visits sources in the same proportions as ABC's roulette, used here.
    """

    source = "Zhu, Zhang, article 2095-2163(2022)08-0142-03, 2022"
    reconstruction = True

    sources: int = setting(20, static=True)
    limit: int = setting(300, low=1)
    coordinates: int | None = setting(None, low=1, static=True)
    """m; by default ⌈D/10⌉. Any number from D up changes every coordinate."""

    def cycle(self, dim: int) -> Sequence[Stage]:
        move = wide_move(min(self.coordinates or math.ceil(dim / 10), dim))
        return [*self.forage(move), *self.forage(move, by_fitness), scout(self.limit)]


def wide_move(count: int) -> Move:
    """The basic move on ``count`` distinct coordinates, with one partner."""

    def move(colony: Colony, bees: Array, context: Context) -> Array:
        rng = context.rng
        (k,) = partners(rng, colony.size, [bees], 1)
        own = pick(colony.x, bees)
        moved = own + rng.uniform(own.shape, -1.0, 1.0) * (own - pick(colony.x, k))
        return jnp.where(_some_columns(rng, len(bees), colony.dim, count), moved, own)

    return move


def _some_columns(rng: Stream, rows: int, dim: int, count: int) -> Array:
    """``[rows, dim]`` flags, of which a uniform choice of ``count`` hold in each row."""
    flags = jnp.zeros((rows, dim), bool)
    if count > _MOST_ONE_BY_ONE:
        _, chosen = lax.top_k(rng.uniform((rows, dim)), count)
        return flags.at[np.arange(rows)[:, None], chosen].set(True, unique_indices=True)
    first = rng.integers((rows, 1), dim)
    for j in (first, *partners(rng, dim, [first], count - 1)):
        flags |= j == np.arange(dim, dtype=np.int32)
    return flags
