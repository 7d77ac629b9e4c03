"""BFGS inside a box, driven one evaluation at a time.

Every point that it asks for ends or continues a backtracking line search. Up to ``MOST_DENSE``
coordinates it forgets no curvature, which is what finishes an ill-conditioned problem.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from abcjax.operators.descent import PATIENCE, Descender, Descent, Samples, downhill, held
from abcjax.operators.phase import Box
from abcjax.operators.score import Score, choose
from abcjax.problems.elementary import stored

MOST_DENSE = 128

_SUFFICIENT = 1e-4  # Armijo's constant
_MOST_LEVEL_STEPS = 4
_PAIRS = 10
_REACH_GROWTH = 2


class Curvature(NamedTuple):
    """The inverse Hessian H: a matrix, or the latest steps s and changes of gradient y."""

    known: Array
    """Whether anything has been learned."""
    scale: Array
    """γ = s·y / y·y of the latest pair; H starts from γI."""
    matrix: Array | None
    pairs: Array | None
    """``[m, 2, D]``, newest first; zero where there is none."""

    @classmethod
    def blank(cls, like: Array) -> "Curvature":
        dim, dense = len(like), len(like) <= MOST_DENSE
        room = jnp.zeros((dim, dim) if dense else (_PAIRS, 2, dim), like.dtype)
        return cls(
            jnp.bool_(False), jnp.ones((), like.dtype), *((room, None) if dense else (None, room))
        )

    def times(self, vector: Array) -> Array:
        if self.matrix is not None:
            product = jnp.matmul(self.matrix, vector, precision="highest")
        else:
            product = _two_loops(self.pairs, self.scale, vector)
        return jnp.where(self.known, product, self.scale * vector)

    def learn(self, s: Array, y: Array, usable: Array) -> "Curvature":
        """H after a step, so that Hy = s; unchanged unless the pair is usable and convex."""
        sy, yy = (s * y).sum(), (y * y).sum()
        usable &= (sy > 0) & jnp.isfinite(1 / sy) & jnp.isfinite(sy / yy)
        new = self._replace(known=self.known | usable, scale=jnp.where(usable, sy / yy, self.scale))
        if self.matrix is None:
            assert self.pairs is not None
            pairs = jnp.concatenate([jnp.stack([s, y])[None], self.pairs[:-1] * self.known])
            return new._replace(pairs=jnp.where(usable, pairs, self.pairs))
        hy = self._replace(scale=new.scale).times(y)
        # BFGS is quick to shrink an H that is too large and slow to grow one, so that is helped.
        growth = jnp.clip(sy / (y * hy).sum(), 1, 2)
        growth = jnp.where(usable & jnp.isfinite(growth), growth, 1)
        hy *= growth
        other = ((1 + (y * hy).sum() / sy) / 2 * s - hy) / sy
        s, other = stored((jnp.where(usable, s, 0), jnp.where(usable, other, 0)))
        old = jnp.where(self.known, growth * self.matrix, new.scale * np.eye(len(s), dtype=s.dtype))
        return new._replace(matrix=old + s[:, None] * other + other[:, None] * s)


def _two_loops(pairs: Any, scale: Array, vector: Array) -> Array:
    """Nocedal's recursion for H times a vector."""
    products = pairs.prod(1).sum(-1)
    weights = jnp.where(products > 0, 1 / products, 0)

    def back(vector: Array, pair: tuple) -> tuple[Array, Array]:
        (s, y), weight = pair
        share = weight * (s * vector).sum()
        return vector - share * y, share

    def forth(vector: Array, pair: tuple) -> tuple[Array, None]:
        (s, y), weight, share = pair
        return vector + (share - weight * (y * vector).sum()) * s, None

    vector, shares = jax.lax.scan(back, vector, (pairs, weights))
    return jax.lax.scan(forth, scale * vector, (pairs, weights, shares), reverse=True)[0]


class RecentCurvature(NamedTuple):
    """A ``Curvature`` of very few pairs. Each is an array of its own, which saves copying them."""

    known: Array
    scale: Array
    pairs: tuple[tuple[Array, Array, Array], ...]
    """s, y and 1 / s·y, newest first; the last is zero where there is no pair."""

    @classmethod
    def blank(cls, like: Array, pairs: int) -> "RecentCurvature":
        none = jnp.zeros_like(like), jnp.zeros_like(like), jnp.zeros((), like.dtype)
        return cls(jnp.bool_(False), jnp.ones((), like.dtype), (none,) * pairs)

    def times(self, vector: Array) -> Array:
        shares = []
        for s, y, weight in self.pairs:
            shares.append(self.known * weight * (s * vector).sum())
            vector = stored(vector - shares[-1] * y)
        vector *= self.scale
        for (s, y, weight), share in zip(self.pairs[::-1], shares[::-1], strict=True):
            vector = stored(vector + (share - self.known * weight * (y * vector).sum()) * s)
        return vector

    def learn(self, s: Array, y: Array, usable: Array) -> "RecentCurvature":
        sy, yy = (s * y).sum(), (y * y).sum()
        usable &= (sy > 0) & jnp.isfinite(1 / sy) & jnp.isfinite(sy / yy)
        older = ((s, y, self.known * weight) for s, y, weight in self.pairs[:-1])
        new = RecentCurvature(jnp.bool_(True), sy / yy, ((s, y, 1 / sy), *older))
        return stored(choose(usable, new, self))


class Line(NamedTuple):
    """The search from ``Descent.samples``, which is one point here."""

    length: Array
    """The multiple of the quasi-Newton step that is being tried."""
    level_steps: Array
    """Steps in a row that were taken although the value did not fall."""
    curvature: Curvature | RecentCurvature


class QuasiNewton(Descender):
    """Descents by BFGS, in ``box_unit``.

    Args:
        box: The bounds.
        pairs: If given, the few steps whose curvature is remembered.
        reach: How far a step may move a coordinate; or twice the last step, if that is further.
    """

    def __init__(self, box: Box, pairs: int | None = None, reach: Array | None = None) -> None:
        super().__init__(None, box, normalized=True)
        self._pairs, self._reach = pairs, reach

    def _memory(self, x: Array) -> tuple[Samples, Any]:
        curvature = RecentCurvature.blank(x, self._pairs) if self._pairs else Curvature.blank(x)
        line = Line(jnp.ones((), x.dtype), jnp.int32(0), curvature)
        return Samples(x, jnp.zeros((), x.dtype), jnp.zeros_like(x)), line

    def advance(self, descent: Descent, score: Score, gradient: Array) -> Descent:
        first, old, line = descent.steps == 0, descent.samples, descent.state
        descent, new = stored(self._measured(descent, score, gradient))
        step, rise = new.x - old.x, new.height - old.height
        before, after = (old.gradient * step).sum(), (new.gradient * step).sum()
        # Where values are too close to tell, the slopes still can.
        level = abs(rise) <= 4 * np.finfo(step.dtype).eps * abs(old.height)
        taken = jnp.where(level, after <= -0.8 * before, rise <= _SUFFICIENT * before)
        taken = first | (taken & (before < 0))

        # H learns nothing of coordinates that stay on a bound, and so fits the face they span.
        change = jnp.where(held(descent, old) & held(descent, new), 0, new.gradient - old.gradient)
        curvature = line.curvature.learn(step, change, taken & ~first)
        # A step that the box has bent uphill is followed by the steepest one.
        curvature = curvature._replace(known=curvature.known & (before < 0))

        # A step that left the slope as steep was too short; a parabola shortens one that failed.
        longer = jnp.where(~first & (after < 0.9 * before), jnp.maximum(4 * line.length, 1), 1)
        shorter = jnp.clip(jnp.nan_to_num(before / (2 * (before - rise))), 0.1, 0.5)
        length = jnp.where(taken, longer, shorter * line.length)
        base = stored(choose(taken, new, old))
        slope = downhill(descent, base)
        direction = jnp.where(held(descent, base), 0, -length * curvature.times(slope))
        if self._reach is not None:
            reach = jnp.maximum(self._reach / self._unit, _REACH_GROWTH * abs(step).max())
            share = 1 / jnp.maximum((abs(direction) / reach).max(), 1)
            direction, length = share * direction, share * length
        wanted = jnp.clip(base.x + jnp.nan_to_num(direction), descent.lower, descent.upper)

        level_steps = jnp.where(descent.futile == 0, 0, line.level_steps + taken)
        converged = (wanted == base.x).all() | ~jnp.isfinite(base.height)
        converged |= (descent.futile >= PATIENCE) | (level_steps >= _MOST_LEVEL_STEPS)
        return descent._replace(
            going=~converged,
            converged=converged,
            wanted=wanted,
            samples=base,
            state=Line(length, level_steps, curvature),
        )
