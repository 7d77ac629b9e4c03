"""A dense quadratic program, by Goldfarb and Idnani's dual active-set method.

It updates the pseudo-inverse of the active normals by rank one and factorises nothing, so a batch
of programs makes no LAPACK call.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from abcjax.operators.score import choose, pick

_ITERATIONS_PER_COORDINATE = 10


class Solution(NamedTuple):
    """The minimiser, and for each constraint what holds it there."""

    u: Array
    sides: Array
    """1 if the upper limit is active, −1 if the lower, or 0. Active normals are independent."""
    multipliers: Array
    """λ, such that u + slope + λ·normals = 0."""
    found: Array
    """False if the constraints contradict one another."""


class _ActiveSet(NamedTuple):
    """A slot for each of up to D constraints ``normal·u ≤ limit``. An empty slot is all zeros."""

    rows: Array
    sides: Array
    multipliers: Array
    limits: Array
    normals: Array
    inverse: Array
    """The pseudo-inverse of ``normals``, transposed."""

    def split(self, normal: Array) -> tuple[Array, Array]:
        """A normal's coefficients in the active ones, and the rest, which is orthogonal to them."""
        shares, rest = jnp.zeros_like(normal), normal
        for _ in range(2):  # the second pass removes the rounding of the first
            more = times(self.inverse, rest)
            shares, rest = shares + more, rest - times(self.normals.T, more)
        return shares, rest

    def written(
        self, slot: Array, entry: "_ActiveSet", change: tuple[Array, Array]
    ) -> "_ActiveSet":
        """The set with ``entry`` in a slot, and an outer product taken from its inverse."""
        here = jnp.arange(len(self.rows)) == slot
        rest = self._replace(inverse=self.inverse - change[0][:, None] * change[1])
        return _ActiveSet(
            *(
                jnp.where(here if old.ndim == 1 else here[:, None], new, old).astype(old.dtype)
                for new, old in zip(entry, rest, strict=True)
            )
        )

    def by_row(self, entries: Array, count: int) -> Array:
        """A number for each slot, as one for each of ``count`` constraints."""
        return jnp.zeros(count, entries.dtype).at[self.rows].add(entries)


class _Iterate(NamedTuple):
    u: Array
    active: _ActiveSet
    ignored: Array
    """The constraints that the active ones imply, and those without a normal."""
    row: Array
    """The constraint that is entering."""
    multiplier: Array
    """What it has gathered while others were dropped."""
    going: Array
    found: Array
    iterations: Array


def times(matrix: Array, other: Array) -> Array:
    """A product in full precision, which an accelerator would otherwise lower."""
    if other.ndim == 1:  # XLA's own product with a vector rounds differently in a batch of one
        return (matrix * other).sum(-1)
    return jnp.matmul(matrix, other, precision="highest")


def solve(
    slope: Array, normals: Array, low: Array, high: Array, rounding: Array, wanted: Array
) -> Solution:
    """Minimise ½ u·u + slope·u subject to low ≤ normals·u ≤ high, unless it is not ``wanted``.

    A constraint with equal limits is always active, unless it depends on others of that kind. One
    that depends on the active ones may be missed by its ``rounding``. A zero normal is ignored.
    """
    (count, dim), eps = normals.shape, np.finfo(slope.dtype).eps
    lengths = lengths_of(normals)
    void, is_equality = lengths == 0, low == high
    lengths = jnp.where(void, 1, lengths)
    normals, low, high = normals / lengths[:, None], low / lengths, high / lengths
    rounding = rounding / lengths + 16 * eps * lengths_of(slope)

    def entering(old: _Iterate) -> _Iterate:
        """Choose an equality, or else the most violated constraint. Without one, it is solved."""
        value = times(normals, old.u)
        excess = jnp.where(is_equality, np.inf, jnp.maximum(value - high, low - value))
        excess = jnp.where(
            old.ignored | (old.active.by_row(old.active.sides, count) != 0), 0, excess
        )
        is_between = old.multiplier == 0
        found = is_between & (excess <= 0).all()
        row = jnp.where(is_between, excess.argmax().astype(np.int32), old.row)
        return old._replace(row=row, found=found, going=old.going & ~found)

    def advance(old: _Iterate) -> _Iterate:
        """Move until the entering constraint is met, or an active one's multiplier is zero."""
        active, row, normal = old.active, old.row, pick(normals, old.row)
        value = (normal * old.u).sum()
        side = jnp.where(2 * value > pick(low + high, row), 1, -1).astype(value.dtype)
        limit = jnp.where(side > 0, pick(high, row), -pick(low, row))
        normal, excess = side * normal, side * value - limit
        shares, rest = active.split(normal)
        square, is_empty = (rest * rest).sum(), active.sides == 0
        independent = (square > eps ** (4 / 3)) & is_empty.any()
        implied = ~independent & (excess <= pick(rounding, row)) & (old.multiplier == 0)

        can_leave = ~is_empty & ~pick(is_equality, active.rows) & (shares > eps ** (2 / 3))
        to_leave = jnp.where(can_leave, jnp.maximum(active.multipliers, 0) / shares, np.inf)
        to_enter = jnp.where(independent, excess / square, np.inf)
        length, enters = jnp.minimum(to_enter, to_leave.min()), to_enter <= to_leave.min()
        moves = ~implied & jnp.isfinite(length)

        slot = jnp.where(enters, is_empty.argmax(), to_leave.argmin())
        leaving = pick(active.inverse, slot)
        entry = _ActiveSet(row, side, old.multiplier + length, limit, normal, rest / square)
        entry = _ActiveSet(*(jnp.where(enters, part, 0) for part in entry))
        change = choose(
            enters,
            (shares, rest / square),
            (times(active.inverse, leaving), leaving / (leaving * leaving).sum()),
        )
        active = active._replace(multipliers=active.multipliers - length * shares)
        new = old._replace(
            u=old.u - jnp.where(independent, length * rest, 0),
            active=active.written(slot, entry, change),
            multiplier=jnp.where(enters, 0, old.multiplier + length),
        )
        return entering(
            choose(moves, new, old)._replace(
                ignored=old.ignored | (implied & (jnp.arange(count) == row)),
                going=(moves | implied)
                & (old.iterations < _ITERATIONS_PER_COORDINATE * dim + count),
                iterations=old.iterations + 1,
            )
        )

    zeros, none = jnp.zeros_like(slope), jnp.int32(0)
    empty = _ActiveSet(jnp.zeros(dim, np.int32), zeros, zeros, zeros, *[jnp.diag(zeros)] * 2)
    start = _Iterate(-slope, empty, void, none, zeros[0], wanted, wanted, none)
    u, active, *_, found, _ = lax.while_loop(lambda one: one.going, advance, entering(start))
    # The steps cancel most of the slope, whose rounding must not stay in the constraints.
    u -= times(active.inverse.T, times(active.normals, u) - active.limits)
    multipliers = active.by_row(active.sides * active.multipliers, count) / lengths
    return Solution(u, active.by_row(active.sides, count), multipliers, found)


def lengths_of(vectors: Array) -> Array:
    """Euclidean lengths along the last axis, without overflow in the squares."""
    most = abs(vectors).max(-1)
    return most * jnp.linalg.norm(vectors / jnp.where(most > 0, most, 1)[..., None], axis=-1)
