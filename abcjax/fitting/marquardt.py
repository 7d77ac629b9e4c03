"""Levenberg–Marquardt descents in a box, one evaluation at a time.

The descents lie along the last axes of every array. With a handful of parameters, their linear
algebra is then a few vectorised operations, far cheaper than a LAPACK call for each. Derivatives
are per width of the box, so that no choice of units overflows them.
"""

import os
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from abcjax.operators.score import choose
from abcjax.problems.elementary import stored

KNOBS: dict = {}
E = lambda k, v: KNOBS.get(k, float(os.environ.get(k, v)))
_MOST_UNROLLED = 12


class Quadratic(NamedTuple):
    """The Gauss–Newton model of the sum of squares: value + 2 gradient·s + s·curvature·s."""

    value: Array
    gradient: Array
    """Jᵀr, ``[D, ...]``."""
    curvature: Array
    """JᵀJ, ``[D, D, ...]``."""


class Descent(NamedTuple):
    """Each descent's best point, and the point that it tries next."""

    x: Array
    model: Quadratic
    scale: Array
    """Each coordinate's recent curvature, which the damping multiplies."""
    damping: Array
    steps: Array
    trial: Array
    predicted: Array
    """The gain that the model expects at the trial point."""
    remaining: Array
    """An estimate of all that the descent can still gain."""

    @classmethod
    def at(cls, x: Array) -> "Descent":
        """Descents that have yet to evaluate ``x``."""
        zero, worst = jnp.zeros_like(x), jnp.full_like(x[0], jnp.inf)
        model, steps = Quadratic(worst, zero, zero[:, None] * zero), zero[0].astype(np.int32)
        return cls(x, model, zero, zero[0] + E("L0", 0.1), steps, x, worst, worst)


def advance(old: Descent, found: Quadratic, lower: Array, upper: Array) -> Descent:
    """Take in the model at the trial point, and choose the next."""
    gain, first = old.model.value - found.value, old.steps == 0
    taken, ratio = gain > 0, gain / old.predicted
    factor = jnp.where(ratio > 0.75, E("DN", 0.15), jnp.where(ratio > 0.25, E("DM", 0.6), 2))
    factor = jnp.where(first, 1, jnp.where(taken, factor, E("UP", 6)))
    damping = jnp.maximum(old.damping * factor, np.finfo(old.x.dtype).eps)
    x, model = stored(choose(taken, (old.trial, found), (old.x, old.model)))
    scale = jnp.maximum(old.scale * E("FG", 0.5), diagonal(model.curvature))
    scale = jnp.maximum(scale, E("FL", 0) * model.value)

    held = ((x <= lower) & (model.gradient >= 0)) | ((x >= upper) & (model.gradient <= 0))
    unit = stored(jnp.where(held | ~(scale > 0), 0, lax.rsqrt(scale)))
    identity = np.eye(len(x), dtype=x.dtype).reshape(len(x), len(x), *[1] * (x.ndim - 1))
    slope = model.gradient * unit
    step = _solve(model.curvature * unit * unit[:, None] + damping * identity, -slope)
    width = upper - lower
    trial = stored(_short_of_bounds(x, jnp.nan_to_num(step * unit * width), lower, upper))
    move = stored(jnp.where(held, 0, (trial - x) / width))
    predicted = -(move * (2 * model.gradient + stored((model.curvature * move).sum(1)))).sum(0)

    # While steps succeed, the damping holds back gain, by its share of the step's curvature.
    damped = -(step * slope).sum(0)
    undamped = damped**2 / jnp.maximum(damped - damping * (step**2).sum(0), 1e-4 * damped)
    remaining = jnp.where(first | (taken & (ratio > 0.25)), undamped, damped)
    remaining = jnp.where(damped == 0, 0, jnp.where(damped > 0, remaining, jnp.inf))
    return Descent(x, model, scale, damping, old.steps + 1, trial, predicted, remaining)


def diagonal(matrix: Array) -> Array:
    return matrix.reshape(-1, *matrix.shape[2:])[:: len(matrix) + 1]


def _short_of_bounds(x: Array, move: Array, lower: Array, upper: Array) -> Array:
    """A point lands on a bound only from close by: an amplitude of 0 would hide other slopes."""
    near = E("NEAR", 0.01) * (upper - lower)
    low = jnp.where(x - lower > near, x - E("FR", 0.9) * (x - lower), lower)
    high = jnp.where(upper - x > near, x + E("FR", 0.9) * (upper - x), upper)
    return jnp.clip(x + move, low, high)


def _solve(matrix: Array, vector: Array) -> Array:
    """Gauss–Jordan elimination, which a positive definite matrix allows without pivoting."""
    rows = lax.broadcasted_iota(np.int32, (len(vector), 1, *vector.shape[1:]), 0)

    def eliminate(j: Array, system: Array) -> Array:
        column, row = (lax.dynamic_index_in_dim(system, j, axis) for axis in (1, 0))
        row = stored(row / lax.dynamic_index_in_dim(column, j, 0))
        return stored(jnp.where(rows == j, row, system - column * row))

    system, dim = stored(jnp.concatenate([matrix, vector[:, None]], 1)), np.int32(len(vector))
    return lax.fori_loop(np.int32(0), dim, eliminate, system, unroll=bool(dim <= _MOST_UNROLLED))[
        :, -1
    ]
