"""ABCNG: a ring of adaptive radius, and a Gaussian perturbation after a failure."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from abcjax.algorithms.base import BeeColony
from abcjax.algorithms.settings import setting
from abcjax.operators import Colony, Context, Edit, Outcome, Stage, Stream, pick, scout
from abcjax.operators.guided import best_point, guided_step
from abcjax.operators.retries import retry


class Memory(NamedTuple):
    radius: Array
    failed: Array
    """Whether each source's latest move failed."""
    previous: Array
    """Each source's value a cycle ago."""


class ABCNG(BeeColony):
    """ABC with an adaptive ring neighbourhood and Gaussian perturbation.

    All share one ring radius k, which starts at 1, rises by 1 after a success and falls by 1 after
    a failure. With n a random neighbour of i, o a random source outside i's neighbourhood, and g
    the best point:

    1. Employed bees and then onlookers visit every source, with no roulette:
       v_j = x_nj + φ(x_nj − x_oj) + ψ(g_j − x_nj).
    2. A source whose onlooker failed tries v_j = x_ij(1 + N(e_i, |ē|)), with
       e_i = (f_i − f_i,previous)/f_i and ē the colony's mean of that.
    3. The scout is ABC's.

    A reconstruction from a third party's implementation. Readings: a move changes one coordinate;
    "previous" is a cycle ago, and e_i is 0 where it is undefined; the spread is |ē|; k leaves at
    least one source outside; bees that move at once change k by their net count; step 2 follows
    the last onlooker. Step 2 scales a coordinate, so it depends on where the origin is.
    """

    source = "Xiao, Wang, Wang, Huang, Zhou, Xu, Applied Soft Computing 100, 2021"
    reconstruction = True
    fewest_sources = 4

    sources: int = setting(50, static=True)
    limit: int | None = setting(None, low=1)  # type: ignore[assignment]
    """By default SN·D."""
    pull: float = setting(1.5, low=0)
    """The upper end of ψ."""

    def start(self, colony: Colony, context: Context) -> Colony:
        unknown = jnp.full(self.sources, jnp.inf, context.rng.dtype)
        return colony._replace(memory=Memory(jnp.int32(1), jnp.zeros(self.sources, bool), unknown))

    def cycle(self, dim: int) -> Sequence[Stage]:
        return [
            *self.forage(self._move, learn=_adapt),
            *self.forage(self._move, learn=_adapt),
            retry(self.sources, _perturb, lambda colony, _: colony.memory.failed, _note_values),
            scout(self.sources * dim if self.limit is None else self.limit),
        ]

    def _move(self, colony: Colony, bees: Array, context: Context) -> Edit:
        rng = context.rng
        j = rng.integers(bees.shape, colony.dim)
        near, far = inside_and_outside(rng, bees, colony.memory.radius, colony.size)
        base = pick(colony.x, near, j)
        gap = best_point(colony, j, context) - base
        return Edit(j, guided_step(rng, base, pick(colony.x, far, j), gap, self.pull))


def inside_and_outside(rng: Stream, bees: Array, radius: Array, size: int) -> tuple[Array, Array]:
    """For each bee, another source within ``radius`` of it on the ring, and one beyond."""
    near = rng.integers(bees.shape, 2 * radius) - radius
    far = radius + 1 + rng.integers(bees.shape, size - 2 * radius - 1)
    return (bees + near + (near >= 0)) % size, (bees + far) % size


def _adapt(colony: Colony, outcome: Outcome, context: Context) -> Colony:
    memory = colony.memory
    net = (2 * outcome.improved.astype(np.int32) - outcome.visits).sum(dtype=np.int32)
    return colony.remember(
        radius=jnp.clip(memory.radius + net, 1, colony.size // 2 - 1),
        failed=jnp.where(outcome.visits > 0, ~outcome.improved, memory.failed),
    )


def _perturb(colony: Colony, bees: Array, context: Context) -> Edit:
    value = colony.score.value
    rates = (value - colony.memory.previous) / value
    rates = jnp.where(jnp.isfinite(rates), rates, 0)
    noise = pick(rates, bees) + jnp.abs(rates.mean()) * context.rng.normal(bees.shape)
    j = context.rng.integers(bees.shape, colony.dim)
    return Edit(j, pick(colony.x, bees, j) * (1 + noise))


def _note_values(colony: Colony) -> Colony:
    return colony.remember(previous=colony.score.value)
