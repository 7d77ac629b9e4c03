"""Search equations. A move makes one candidate for each source index in ``bees``."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from abcjax.operators.phase import Colony, Context
from abcjax.operators.random import Stream
from abcjax.operators.score import pick
from abcjax.operators.selection import partners


class Edit(NamedTuple):
    """Candidates that differ from their sources in coordinate ``j`` only. Both are ``[bees]``.

    A move that returns this, rather than whole points, is clipped and stored one number at a time.
    """

    j: Array
    value: Array


Move = Callable[[Colony, Array, Context], Array | Edit]


def with_coordinate(x: Array, j: Array, value: Array) -> Array:
    """The rows of ``x``, each with its coordinate ``j`` set to ``value``."""
    return jnp.where(jnp.arange(x.shape[-1], dtype=np.int32) == j[:, None], value[:, None], x)


def basic_move(colony: Colony, bees: Array, context: Context) -> Edit:
    """v_j = x_ij + φ(x_ij − x_kj), with φ ~ U(−1, 1) and k ≠ i."""
    x, rng = colony.x, context.rng
    j = rng.integers(bees.shape, colony.dim)
    (k,) = partners(rng, colony.size, [bees], 1)
    own = pick(x, bees, j)
    step = rng.uniform(bees.shape, -1.0, 1.0) * (own - pick(x, k, j))
    return Edit(j, own + step)


def neighbour_move(guide: Callable[[Colony, Array, Context], Array], *, onlooker: bool) -> Move:
    """v_j = x_bj + φ(x_r1,j − x_r2,j), or for an onlooker x_bj + φ(x_bj − x_r1,j).

    ``guide`` gives each bee's b. The partners differ from each other, from i and from b.
    """

    def move(colony: Colony, bees: Array, context: Context) -> Edit:
        x, rng = colony.x, context.rng
        b = guide(colony, bees, context)
        j = rng.integers(bees.shape, colony.dim)
        others = partners(rng, colony.size, [bees, b], 1 if onlooker else 2)
        head, tail = [b, *others][-2:]
        step = rng.uniform(bees.shape, -1.0, 1.0) * (pick(x, head, j) - pick(x, tail, j))
        return Edit(j, pick(x, b, j) + step)

    return move


def binomial_crossover(rng: Stream, parent: Array, donor: Array, rate: ArrayLike) -> Array:
    """Each coordinate from ``donor`` with probability ``rate``, and one of them always.

    ``rate`` is a number or has one entry per row.
    """
    count, dim = parent.shape
    forced = jnp.arange(dim, dtype=np.int32) == rng.integers((count, 1), dim)
    taken = rng.bernoulli(parent.shape, jnp.asarray(rate)[..., None])
    return jnp.where(taken | forced, donor, parent)


def simplex_weights(rng: Stream, count: int, terms: int) -> list[Array]:
    """``terms`` columns ``[count, 1]`` of uniform draws, scaled so that each row sums to 1."""
    draws = [rng.uniform((count, 1)) for _ in range(terms)]
    total = sum(draws)
    return [draw / total for draw in draws]
