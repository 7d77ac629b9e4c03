"""Telling from the best score of each generation that a search has stalled."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from abcjax.operators.score import Score


class Trend(NamedTuple):
    """How the generations' best scores have moved since a search began."""

    record: Score
    since_record: Array
    latest: Score
    since_change: Array
    """Generations in a row whose best equalled the previous one, but for rounding."""

    @classmethod
    def blank(cls, like: Score) -> Self:
        """Before the first generation. ``like`` is any one score."""
        worst = like.masked(False)
        return cls(worst, jnp.int32(0), worst, jnp.int32(0))

    def after(self, best: Score) -> Self:
        """The trend after a generation with that best score."""
        improved = best < self.record
        return type(self)(
            best.where(improved, self.record),
            jnp.where(improved, 0, self.since_record + 1),
            best,
            jnp.where(alike(best, self.latest), self.since_change + 1, 0),
        )

    def stalled(self, dim: int, size: Array) -> Array:
        """Whether generations of ``size`` points have long been level, or longer set no record."""
        size = size.astype(self.record.value.dtype)
        level = self.since_change >= patience(dim, size)
        return level | (self.since_record >= 100 + 100 * dim**1.5 / size)


def patience(dim: int, size: Array) -> Array:
    """The generations of ``size`` points for which nothing may happen."""
    return 10 + 30 * dim / size


def has_gained(old: Score, new: Score, tolerance: ArrayLike) -> Array:
    """Whether ``new`` is better by a share of ``tolerance``, in value or in violation."""
    large = jax.tree.map(lambda was, now: was - now > tolerance * jnp.abs(now), old, new)
    return jnp.stack(jax.tree.leaves(large)).any()


def alike(some: Score, other: Score) -> Array:
    """Whether all of ``some`` equal ``other`` in four fifths of their digits."""

    def close(a: Array, b: Array) -> Array:
        tolerance = float(np.finfo(a.dtype).eps) ** 0.8
        return (a == b) | (abs(a - b) < tolerance * abs(a))

    return jnp.stack(jax.tree.leaves(jax.tree.map(close, some, other))).all()
