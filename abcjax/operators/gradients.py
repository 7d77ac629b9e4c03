"""The gradient at a point: automatic if JAX can give it, and else by differences.

Either way it arrives an evaluation at a time, so the budget can stop it anywhere.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from abcjax.operators.descent import box_unit, height, with_gradient
from abcjax.operators.phase import Box
from abcjax.operators.score import Score, choose

NO_REVERSE_MODE = (ValueError, TypeError, NotImplementedError)
"""What JAX raises for a loop of unknown length, a callback or a primitive without a derivative."""

_CENTRE = -1


class Automatic(NamedTuple):
    """A gradient from JAX, if there is one."""

    exists: Array
    gradient: Array

    @classmethod
    def none(cls, x: Array) -> "Automatic":
        return cls(jnp.zeros(x.shape[:-1], bool), jnp.zeros_like(x))


def with_automatic_gradient(
    score_of: Callable[[Array], Score],
) -> Callable[[Array], tuple[Score, Automatic]]:
    """A transform for ``Context.objective``, which adds the gradient of the score's ``height``."""

    def evaluate(x: Array) -> tuple[Score, Automatic]:
        try:
            gradient, score = with_gradient(height)(score_of)(x)
        except NO_REVERSE_MODE:
            return score_of(x), Automatic.none(x)
        return score, Automatic(jnp.bool_(True), gradient)

    return evaluate


class Gradient(NamedTuple):
    """A point's score and the gradient of its ``height``, complete or under way."""

    x: Array
    score: Score
    slopes: Array
    coordinate: Array
    """That of the next forward difference."""

    @classmethod
    def blank(cls, x: Array, score: Score) -> "Gradient":
        return cls(x, score, jnp.zeros_like(x), jnp.int32(_CENTRE))

    @property
    def is_complete(self) -> Array:
        return self.coordinate == _CENTRE

    def point(self, following: Array, box: Box) -> Array:
        """The point to evaluate: the next probe or, if there is none, the ``following`` point."""
        x, unit = self.x, box_unit(box)
        step = jnp.sqrt(np.finfo(x.dtype).eps * jnp.maximum(abs(x) / unit, 1)) * unit
        probes = box.clip(jnp.where(x + step <= box.upper, x + step, x - step))
        probe = jnp.where(lax.iota(np.int32, len(x)) == self.coordinate, probes, x)
        return jnp.where(self.is_complete, following, probe)

    def told(
        self, x: Array, score: Score, automatic: Automatic, box: Box, ceiling: Score
    ) -> "Gradient":
        """Take in the score of ``point``. One that is not below ``ceiling`` is not probed."""
        new = choose(self.is_complete, Gradient.blank(x, score), self)
        rise = score.value - new.score.value
        if score.violation is not None and new.score.violation is not None:
            rise = jnp.where(new.score.violation > 0, score.violation - new.score.violation, rise)
        index = lax.iota(np.int32, len(x))
        slopes = jnp.where(index == new.coordinate, rise / (x - new.x), new.slopes)

        is_left = (index > new.coordinate) & (box.lower < box.upper) & ~box.integer
        coordinate = jnp.where(is_left, index, len(x)).min()
        goes_on = (coordinate < len(x)) & (new.score < ceiling) & ~automatic.exists
        return new._replace(
            slopes=jnp.where(automatic.exists, automatic.gradient, slopes),
            coordinate=jnp.where(goes_on, coordinate, _CENTRE),
        )
