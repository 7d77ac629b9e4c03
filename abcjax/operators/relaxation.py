"""Relaxing a candidate: a descent that goes only as far as it takes to judge the candidate."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from abcjax.operators.descent import Descent
from abcjax.operators.gradients import Automatic, Gradient
from abcjax.operators.phase import Box
from abcjax.operators.quasinewton import QuasiNewton
from abcjax.operators.score import Score, choose

_MOST_DENSE = 32
_PAIRS = 4
_WINDOW = 4  # the steps over which a descent's gain is measured
_HOPE = 20  # the multiple of that gain that it may still make


class Relaxation(NamedTuple):
    """One bee's descent, an evaluation at a time. Once it has ended, the next point begins one."""

    x: Array
    """The best point of the descent."""
    descent: Descent
    gradient: Gradient
    values: Array
    """Its best value before each of the latest steps, oldest first."""

    @classmethod
    def idle(cls, x: Array, score: Score, box: Box) -> "Relaxation":
        descent = _descender(box).start(x, score, jnp.bool_(False))
        return cls(x, descent, Gradient.blank(x, score), jnp.full(_WINDOW, np.inf, x.dtype))

    @property
    def score(self) -> Score:
        return self.descent.best

    @property
    def has_ended(self) -> Array:
        return ~self.descent.going & self.gradient.is_complete

    def point(self, candidate: Array, box: Box) -> Array:
        """The point to evaluate, which is ``candidate`` if the descent has ended."""
        following = jnp.where(self.descent.going, _descender(box).point(self.descent), candidate)
        return self.gradient.point(following, box)

    def told(
        self, x: Array, score: Score, automatic: Automatic, box: Box, reach: Array
    ) -> "Relaxation":
        """Take in the score of ``point``, and take a step if that completes a gradient."""
        going, descender = self.descent.going, _descender(box, reach)
        gradient = self.gradient.told(x, score, automatic, box, self.score.masked(going))
        x, score = gradient.x, gradient.score

        # A descent that has removed its violation begins again, to lower the value.
        begins = ~going | (self.descent.repairing & (score.feasible_value() < np.inf))
        descent = choose(begins, descender.start(x, score, jnp.bool_(True)), self.descent)
        values = jnp.append(self.values[1:], descent.best.value)
        stepped = Relaxation(
            jnp.where(begins | (score < descent.best), x, self.x),
            descender.advance(descent, score, gradient.slopes),
            gradient,
            jnp.where(begins, np.inf, values),
        )
        return choose(gradient.is_complete, stepped, self._replace(gradient=gradient))

    def cut_short(self, threshold: Score, tolerance: Array, record: Score) -> "Relaxation":
        """End the descent if it gains less than ``tolerance``, or too little to pass ``threshold``.

        One that holds the ``record`` goes on until it converges, as does one that is infeasible.
        """
        gain = self.values[0] - self.score.value
        hoped = Score(self.score.value - _HOPE * gain, self.score.violation)
        is_judged = (gain <= tolerance) | (threshold < hoped)
        ends = is_judged & (record < self.score) & ~self.descent.repairing
        ends &= self.gradient.is_complete
        return self._replace(descent=self.descent._replace(going=self.descent.going & ~ends))


def _descender(box: Box, reach: Array | None = None) -> QuasiNewton:
    return QuasiNewton(box, None if len(box.lower) <= _MOST_DENSE else _PAIRS, reach)
