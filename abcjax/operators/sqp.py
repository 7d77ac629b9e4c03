"""Sequential quadratic programming, driven one evaluation at a time.

It is Han and Powell's method: a damped BFGS model of the Lagrangian, and a line search on the value
plus weighted violations. Each point is followed by one of three moves:

- a step, which minimises the model under the linearised constraints, if the point was accepted;
- a correction, which projects the point on them, if only their curvature kept it from that;
- a shorter step from the last accepted point.

Iterates may be infeasible, so a descent ends with corrections until one is not.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from abcjax.operators import quadratic
from abcjax.operators.constraints import Constraints, ConstraintsAt, no_constraints, with_jacobian
from abcjax.operators.descent import Descender, Descent, Samples, box_unit, with_gradient
from abcjax.operators.phase import Box, Context
from abcjax.operators.quadratic import times
from abcjax.operators.score import Score, choose

MOST_DIMENSIONS = 1000
"""The model and the quadratic program are dense."""

_SUFFICIENT = 1e-4  # Armijo's constant
_FIRST_STEP = 8  # in ``box_unit``
_SHORTEST = 1e-10
_MOST_LEVEL_STEPS = 3
_MOST_SECOND_ORDER_CORRECTIONS = 2
_MOST_CORRECTIONS = 8
_LAST_POINTS = 4  # of a descent that is cut short: they seek feasibility
_RELAXATIONS = (1, 0.3, 0.03, 0.001, 0)
"""The shares of the violations that a move tries to remove, until that is possible."""


class Linearisation(NamedTuple):
    """The problem at one point. Its D bounds follow its M constraints, as further rows."""

    x: Array
    value: Array
    gradient: Array
    rows: Constraints
    normals: Array

    @classmethod
    def of(
        cls, descent: Descent, value: Array, gradient: Array, constraints_at: ConstraintsAt
    ) -> "Linearisation":
        x = descent.wanted
        constraints, jacobian = with_jacobian(constraints_at, x)
        # A coordinate without a finite slope is left alone.
        free = jnp.isfinite(gradient) & jnp.isfinite(jacobian).all(0)
        lower, upper = jnp.where(free, descent.lower, x), jnp.where(free, descent.upper, x)
        rows = constraints.join(Constraints(x, lower, upper, lower == upper))
        normals = jnp.vstack([jnp.where(free, jacobian, 0), jnp.eye(len(x), dtype=x.dtype)])
        return cls(x, value, jnp.where(free, gradient, 0), rows, normals)

    @property
    def has_failed(self) -> Array:
        return ~jnp.isfinite(self.value) | jnp.isnan(self.rows.value).any()

    @property
    def is_ruled_out(self) -> Array:
        """Whether ``keep_feasible`` left the point with constraints and no value."""
        return self.value == np.finfo(self.x.dtype).max

    @property
    def rounding(self) -> Array:
        """The rounding error to expect in each row's value."""
        terms = times(abs(self.normals), abs(self.x)) + abs(self.rows.value)
        return np.finfo(self.x.dtype).eps * jnp.where(jnp.isfinite(terms), terms, 0)

    def merit(self, weights: Array) -> Array:
        return self.value + (weights * self.rows.violation()).sum()

    def lagrangian(self, multipliers: Array) -> Array:
        value, low, high, _ = self.rows
        excess = jnp.where(multipliers == 0, 0, value - jnp.where(multipliers > 0, high, low))
        return self.value + (multipliers * excess).sum()

    def lagrangian_gradient(self, multipliers: Array) -> Array:
        return self.gradient + times(self.normals.T, multipliers)


class Duals(NamedTuple):
    """What the last step knew of each row."""

    sides: Array
    multipliers: Array
    weights: Array
    """Of the violations in the merit."""


class SparseDuals(NamedTuple):
    """The duals of 2·D rows, since a run's state is shaped without knowing M.

    At most D rows are active. The rest of the room goes to those that were so lately.
    """

    rows: Array
    duals: Duals

    @classmethod
    def of(cls, duals: Duals, normals: Array) -> "SparseDuals":
        count, room = len(normals), 2 * normals.shape[1]
        if count <= room:
            padded = jax.tree.map(lambda part: jnp.pad(part, (0, room - count)), duals)
            return cls(jnp.arange(room, dtype=np.int32), padded)
        need = jnp.where(duals.sides != 0, np.inf, duals.weights * abs(normals).max(-1))
        rows = jnp.argsort(-need)[:room].astype(np.int32)
        return cls(rows, jax.tree.map(lambda part: part[rows], duals))

    def dense(self, count: int) -> Duals:
        blank = jnp.zeros(count, self.duals.weights.dtype)
        return jax.tree.map(lambda part: blank.at[self.rows].add(part, mode="drop"), self.duals)


class Line(NamedTuple):
    """The search from ``Descent.samples``: a point, its merit and its Lagrangian's gradient."""

    end: Array
    direction: Array
    """The step to ``end``, in the model's coordinates."""
    slope: Array
    """The merit's predicted change along all of it."""
    length: Array
    """The share of the step that is being tried."""
    duals: SparseDuals

    def shortened(self, rise: Array) -> "Line":
        """The line after a point that failed; it next tries the minimum of a parabola."""
        fall = self.length * self.slope
        share = jnp.clip(jnp.nan_to_num(fall / (2 * (fall - rise))), 0.1, 0.5)
        return self._replace(length=share * self.length)


class Search(NamedTuple):
    """The state of a descent."""

    factor: Array
    """Z. The model's inverse Hessian is ZZᵀ, and its coordinates u stand for a step of Zu."""
    line: Line
    accepted: Array
    corrections: Array
    """How many in a row have led to the wanted point."""
    level_steps: Array
    """Steps in a row that were accepted although the merit did not fall."""
    ending: Array
    """Whether all that is left is to become feasible."""


class SQP(Descender):
    """Descents that follow the active constraints."""

    def __init__(self, box: Box) -> None:
        super().__init__(None, box, normalized=False)

    def start(self, x: Array, score: Score, going: Array) -> Descent:
        return super().start(x, score, going)._replace(repairing=jnp.bool_(False))

    def _first_factor(self) -> Array:
        box = self._box
        return jnp.diag(jnp.where(box.integer | (box.lower == box.upper), 0, box_unit(box)))

    def _memory(self, x: Array) -> tuple[Samples, Any]:
        zeros, zero, none = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.int32(0)
        duals = SparseDuals.of(Duals(zeros, zeros, zeros), jnp.diag(zeros))
        line = Line(x, zeros, zero, zero + 1, duals)
        search = Search(self._first_factor(), line, none, none, none, jnp.bool_(False))
        return Samples(x, zero + np.inf, zeros), search

    def evaluate(self, descent: Descent, context: Context, points_left: Array) -> tuple[Any, Score]:
        """The next descent, and the score. Only here can the constraints' M rows be seen."""
        assert context.objective is not None
        gradient, score = context.objective(descent.wanted, with_gradient(lambda one: one.value))

        def following(constraints_at: ConstraintsAt) -> Descent:
            here = Linearisation.of(descent, score.value, gradient, constraints_at)
            return self._following(descent, here, score, points_left)

        if score.violation is None or context.constraints is None:
            return following(no_constraints), score
        return context.constraints(following), score

    def advance(self, descent: Descent, score: Score, memo: Any) -> Descent:
        return memo

    def descend(
        self,
        value_at: Callable[[Array], Array],
        constraints_at: ConstraintsAt,
        x: Array,
        steps: int,
    ) -> Descent:
        """A whole descent outside any budget. It may end infeasible by rounding."""

        def following(descent: Descent) -> Descent:
            value, gradient = jax.value_and_grad(value_at)(descent.wanted)
            here = Linearisation.of(descent, value, gradient, constraints_at)
            return self._following(descent, here, Score(value), steps - descent.steps)

        start = self.start(x, Score(jnp.array(np.inf, x.dtype)), jnp.bool_(True))
        return lax.while_loop(lambda one: one.going & (one.steps < steps), following, start)

    def _following(
        self, descent: Descent, here: Linearisation, score: Score, points_left: Array
    ) -> Descent:
        base, search, line = descent.samples, descent.state, descent.state.line
        duals = line.duals.dense(len(here.normals))
        infeasible = jnp.bool_(False) if score.violation is None else score.violation > 0
        trial = _Trial.of(here, descent, duals)
        level_steps = jnp.where(trial.gains, 0, search.level_steps + trial.passes)
        ending = search.ending | (level_steps >= _MOST_LEVEL_STEPS) | (line.length < _SHORTEST)

        finishing = ending | (infeasible & (points_left <= _LAST_POINTS))
        accepts, must_be_feasible = trial.passes & ~finishing, finishing | here.is_ruled_out
        promising = trial.would_pass & (search.corrections < _MOST_SECOND_ORDER_CORRECTIONS)
        corrects = ~accepts & ~here.has_failed & (must_be_feasible | promising)
        corrects &= search.corrections < _MOST_CORRECTIONS

        change = here.lagrangian_gradient(duals.multipliers) - base.gradient
        factor = jnp.where(accepts, _learned(search, here.gradient, change), search.factor)
        move, end = _move(
            here,
            # In the model's metric, a correction would run far along any flat direction.
            jnp.where(accepts, factor, self._first_factor()),
            slope=jnp.where(accepts, here.gradient, 0),
            pinned=jnp.where(corrects & ~finishing & (line.length == 1), duals.sides, 0),
            attempts=jnp.where(must_be_feasible, search.corrections, 0),
            wanted=descent.going & (accepts | corrects),
        )
        corrects &= (end != here.x).any()

        line = choose(corrects, line, line.shortened(trial.rise))
        base, line = choose(accepts, _line_from(here, move, end, duals.weights), (base, line))
        shorter = jnp.clip(base.x + line.length * (line.end - base.x), descent.lower, descent.upper)
        wanted = jnp.where(accepts | corrects, end, shorter)

        accepted = search.accepted + accepts
        corrections = jnp.where(corrects, search.corrections + 1, 0)
        stuck = (wanted == here.x).all() & ~(accepts & infeasible)
        converged = jnp.where(ending | (accepted == 0), ~(infeasible & corrects), stuck)
        return descent._replace(
            going=~converged,
            converged=converged,
            wanted=wanted,
            best=score.where(score < descent.best, descent.best),
            steps=descent.steps + 1,
            samples=base,
            state=Search(factor, line, accepted, corrections, level_steps, ending),
        )


class _Trial(NamedTuple):
    """A point, compared with the last one accepted."""

    rise: Array
    """Of the merit."""
    passes: Array
    """Whether it meets Armijo's condition, but for rounding."""
    gains: Array
    """Whether it also lowers the merit by more than rounding."""
    would_pass: Array
    """Whether it should pass back on the active constraints, where the Lagrangian is its value."""

    @classmethod
    def of(cls, here: Linearisation, descent: Descent, duals: Duals) -> "_Trial":
        before, line, eps = descent.samples.height, descent.state.line, np.finfo(here.x.dtype).eps
        has_value = ~here.has_failed & ~here.is_ruled_out
        rise = jnp.where(has_value, here.merit(duals.weights) - before, np.inf)
        noise = 4 * (eps * abs(here.value) + (duals.weights * here.rounding).sum())
        enough = _SUFFICIENT * line.length * line.slope + noise
        passes = has_value & (rise <= enough)
        would_pass = here.lagrangian(duals.multipliers) - before <= enough
        return cls(rise, passes, passes & (rise < -noise), would_pass)


def _learned(search: Search, gradient: Array, change: Array) -> Array:
    """The model's factor after a step, over which the Lagrangian's gradient had this ``change``."""
    factor, line = search.factor, search.line
    s, y = line.length * line.direction, times(factor.T, change)
    # BFGS is quick to shrink an inverse Hessian that is too large, and slow to grow one.
    ratio = (s * y).sum() / (y * y).sum()
    growth = jnp.where(search.accepted == 1, ratio, jnp.clip(ratio, 1, 2))
    scale = jnp.sqrt(jnp.where(ratio > 0, growth, 1))
    s, y = s / scale, y * scale
    ss, sy = (s * s).sum(), (s * y).sum()
    # Powell's damping keeps the model convex where the Lagrangian is not.
    y += jnp.where(sy < 0.2 * ss, 1 - 0.8 * ss / (ss - sy), 0) * (s - y)
    sy = jnp.maximum(sy, 0.2 * ss)
    new = scale * (factor + times(factor, s)[:, None] * (s / jnp.sqrt(sy) / jnp.sqrt(ss) - y / sy))

    first = factor * jnp.sqrt(_FIRST_STEP / abs(times(factor.T, gradient)).max())
    new = jnp.where(search.accepted == 0, first, new)
    return jnp.where(jnp.isfinite(new).all(), new, factor)


def _move(
    here: Linearisation,
    factor: Array,
    *,
    slope: Array,
    pinned: Array,
    attempts: Array,
    wanted: Array,
) -> tuple[quadratic.Solution, Array]:
    """The model's minimiser under the linearised constraints, and the point that it stands for.

    Rows are held at the side that is ``pinned``. The move aims inside the constraints by their
    rounding, and further after ``attempts`` that fell short.
    """
    (value, low, high, _), dim, dtype = here.rows, len(here.x), here.x.dtype
    margin = 2 * here.rounding * (1 << attempts) + here.rows.violation() * attempts / 4
    margin = jnp.minimum(margin, (high - low) / 2).at[-dim:].set(0)
    low, high = low + margin, jnp.maximum(high - margin, low + margin)
    low, high = jnp.where(pinned > 0, high, low), jnp.where(pinned < 0, low, high)
    below, above = (jnp.where(jnp.isinf(end), end, end - value) for end in (low, high))
    normals = jnp.vstack([times(here.normals[:-dim], factor), factor])
    slope = times(factor.T, slope)

    def relax(carry: tuple) -> tuple:
        share = jnp.asarray(_RELAXATIONS, dtype)[carry[0]]
        least = jnp.where(below > 0, share * below, below)
        most = jnp.where(above < 0, share * above, above)
        return carry[0] + 1, quadratic.solve(slope, normals, least, most, 8 * here.rounding, wanted)

    def inconsistent(carry: tuple) -> Array:
        return wanted & ~carry[1].found & (carry[0] < len(_RELAXATIONS))

    zeros = jnp.zeros_like(value)
    none = quadratic.Solution(zeros[-dim:], zeros, zeros, jnp.bool_(False))
    move = lax.while_loop(inconsistent, relax, (0, none))[1]
    move = choose(move.found & jnp.isfinite(move.u).all(), move, none)
    end = jnp.clip(here.x + times(factor, move.u), low[-dim:], high[-dim:])
    sides = move.sides[-dim:]
    return move, jnp.where(sides == 0, end, jnp.where(sides > 0, high[-dim:], low[-dim:]))


def _line_from(
    here: Linearisation, move: quadratic.Solution, end: Array, weights: Array
) -> tuple[Samples, Line]:
    """The search along a step, under weights that make it lower the merit."""
    needed = 1.5 * abs(move.multipliers)
    weights = jnp.maximum(needed, (needed + weights) / 2)
    step = end - here.x
    predicted = here.rows._replace(value=here.rows.value + times(here.normals, step))
    removed = here.rows.violation() - predicted.violation()
    slope = jnp.minimum((here.gradient * step).sum() - (weights * removed).sum(), 0)
    gradient = here.lagrangian_gradient(move.multipliers)
    duals = SparseDuals.of(Duals(move.sides, move.multipliers, weights), here.normals)
    line = Line(end, move.u, slope, jnp.ones_like(slope), duals)
    return Samples(here.x, here.merit(weights), gradient), line
