"""An optax optimizer, driven one evaluation at a time inside a box.

A line search calls the objective from a loop of its own, where no budget could stop it. So it is
never given the objective. It is given the points evaluated so far in this step, and is told that
any other point is perfect. It stops at the first such point and returns it as its step; that point
is evaluated, and the step is tried again from the same state. Once the search returns a point that
is already known, the step is the one it would have taken with the objective itself.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from abcjax.operators.phase import Box, Context
from abcjax.operators.score import Score, choose, pick

PATIENCE = 24
"""The most points in one line search, and in a row without a gain. optax's L-BFGS may take 20."""


class Samples(NamedTuple):
    """Evaluated points. Row 0 is where the current step begins."""

    x: Array
    height: Array
    gradient: Array


class Descent(NamedTuple):
    """The state of one optimizer's descent from one point, in the optimizer's own units."""

    going: Array
    converged: Array
    """Whether it ended because it could get no further."""
    wanted: Array
    """The point to evaluate next."""
    lower: Array
    upper: Array
    repairing: Array
    """Whether it began at an infeasible point, and so lowers the violation and not the value."""
    best: Score
    steps: Array
    futile: Array
    """Points since ``best`` last improved."""
    scale: Array
    """What heights are multiplied by."""
    samples: Samples
    filled: Array
    """The rows of ``samples`` in use."""
    state: Any


def height(score: Score) -> Array:
    """Return the quantity to lower: the violation if there is one, and else the value."""
    if score.violation is None:
        return score.value
    return jnp.where(score.violation > 0, score.violation, score.value)


def with_gradient(measure: Callable[[Score], Array]) -> Callable[..., Any]:
    """A transform for ``Context.objective``: it gives a measure's gradient, and the score."""

    def transform(score_of: Callable[[Array], Score]) -> Callable[[Array], tuple[Array, Score]]:
        def measured(x: Array) -> tuple[Array, Score]:
            score = score_of(x)
            return measure(score), score

        return jax.grad(measured, has_aux=True)

    return transform


def box_unit(box: Box) -> Array:
    """About a hundredth of each side: a power of two, so that changing units rounds nothing."""
    width = box.start_upper - box.start_lower
    width = jnp.where(width > 0, width, 1)
    return width / jnp.frexp(width)[0] / 128


class Descender:
    """Starts and advances descents of one optimizer.

    With ``normalized``, the optimizer sees coordinates in ``box_unit`` and a first gradient of
    size 1, which makes it indifferent to the units of the problem. Otherwise it sees the user's.
    """

    def __init__(self, optimizer: Any, box: Box, *, normalized: bool) -> None:
        self._optimizer, self._box, self._normalized = optimizer, box, normalized
        self._unit = box_unit(box) if normalized else jnp.ones_like(box.lower)
        self._searches = optimizer is not None and _calls_objective(optimizer, box.lower)

    def point(self, descent: Descent) -> Array:
        """The point of the box that a descent wants evaluated."""
        return self._box.clip(descent.wanted * self._unit)

    def start(self, x: Array, score: Score, going: Array) -> Descent:
        """A descent that first wants the gradient at ``x``."""
        box, wanted, zero = self._box, x / self._unit, jnp.zeros((), np.int32)
        samples, state = self._memory(wanted)
        return Descent(
            going=going,
            converged=jnp.zeros((), bool),
            wanted=wanted,
            lower=jnp.where(box.integer, x, box.lower) / self._unit,
            upper=jnp.where(box.integer, x, box.upper) / self._unit,
            repairing=jnp.zeros((), bool) if score.violation is None else score.violation > 0,
            best=score,
            steps=zero,
            futile=zero,
            scale=jnp.ones((), x.dtype),
            samples=samples,
            filled=zero,
            state=state,
        )

    def _memory(self, x: Array) -> tuple[Samples, Any]:
        blank = jnp.zeros((PATIENCE + 1 if self._searches else 1, len(x)), x.dtype)
        return Samples(blank, blank[:, 0], blank), self._optimizer.init(x)

    def evaluate(self, descent: Descent, context: Context, points_left: Array) -> tuple[Any, Score]:
        """What ``advance`` needs of the wanted point, which is a gradient here, and its score."""
        assert context.objective is not None
        return context.objective(self.point(descent), with_gradient(height))

    def advance(self, descent: Descent, score: Score, gradient: Array) -> Descent:
        """Take in the wanted point's score and the gradient of its ``height``."""
        descent, sample = self._measured(descent, score, gradient)
        samples = _with_row(descent.samples, descent.filled, sample)
        descent = descent._replace(samples=samples, filled=descent.filled + 1)
        if self._searches:
            # The first pass may complete a step; the second then begins the next.
            descent = lax.fori_loop(0, 2, lambda _, descent: self._search(descent), descent)
            stuck = (descent.futile >= PATIENCE) | (descent.filled > PATIENCE)
        else:
            wanted, state = self._step(descent)
            descent = descent._replace(wanted=wanted, state=state, filled=0 * descent.filled)
            stuck = jnp.bool_(False)
        base = _row(descent.samples, 0)
        flat = ~downhill(descent, base).any()
        converged = descent.converged | stuck | flat | ~jnp.isfinite(base.height)
        return descent._replace(going=~converged, converged=converged)

    def _measured(self, descent: Descent, score: Score, gradient: Array) -> tuple[Descent, Samples]:
        """The descent with the wanted point counted, and that point in its own units."""
        gradient = gradient * self._unit
        level, usable = score.value, jnp.isfinite(score.value)
        if score.violation is not None:
            level = jnp.where(descent.repairing, score.violation, score.feasible_value())
            usable &= descent.repairing == (score.violation > 0)
        # A coordinate without a finite slope is left alone, as is one that cannot move.
        usable &= jnp.isfinite(gradient) & (descent.lower < descent.upper)
        gradient, scale = jnp.where(usable, gradient, 0), descent.scale
        if self._normalized:
            inverse = 1 / abs(gradient).max()
            scale = jnp.where((descent.steps == 0) & jnp.isfinite(inverse), inverse, scale)
        sample = Samples(descent.wanted, level * scale, gradient * scale)
        gained = score < descent.best
        descent = descent._replace(
            best=score.where(gained, descent.best),
            steps=descent.steps + 1,
            futile=jnp.where(gained, 0, descent.futile + 1),
            scale=scale,
        )
        return descent, sample

    def _step(self, descent: Descent) -> tuple[Array, Any]:
        """Compute the optimizer's next point and state from row 0, given the samples."""
        base = _row(descent.samples, 0)

        def pretend(x: Array) -> Array:
            at = lax.stop_gradient(x)
            known, row = _look_up(descent, _clip(descent, at))
            sample = _row(descent.samples, row)
            slope = jnp.where(known & (at == _clip(descent, at)), downhill(descent, sample), 0)
            perfect = np.finfo(x.dtype).min / 4
            return jnp.where(known, sample.height, perfect) + (slope * (x - at)).sum()

        gradient = downhill(descent, base)
        change, state = self._optimizer.update(
            gradient, descent.state, base.x, value=base.height, grad=gradient, value_fn=pretend
        )
        wanted = _clip(descent, base.x + jnp.where(jnp.isnan(change), 0, change))
        state = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), state, descent.state)
        return wanted.astype(base.x.dtype), state

    def _search(self, descent: Descent) -> Descent:
        wanted, state = self._step(descent)
        complete, row = _look_up(descent, wanted)
        old, new = _row(descent.samples, 0), _row(descent.samples, row)
        # Curvature learned with other coordinates on their bounds would mislead the search.
        same_face = (held(descent, old) == held(descent, new)).all()
        state = choose(same_face, state, self._optimizer.init(new.x))
        return descent._replace(
            converged=descent.converged | (complete & (row == 0)),
            wanted=wanted,
            samples=_with_row(descent.samples, 0, new),
            filled=jnp.where(complete, 1, descent.filled),
            state=choose(complete, state, descent.state),
        )


def _calls_objective(optimizer: Any, like: Array) -> bool:
    calls: list[None] = []

    def objective(x: Array) -> Array:
        calls.append(None)
        return x.sum()

    def step(x: Array) -> Any:
        return optimizer.update(x, optimizer.init(x), x, value=x[0], grad=x, value_fn=objective)

    jax.eval_shape(step, like)
    return bool(calls)


def _row(samples: Samples, row: Any) -> Samples:
    return jax.tree.map(lambda rows: pick(rows, row), samples)


def _with_row(samples: Samples, row: Any, sample: Samples) -> Samples:
    return jax.tree.map(lambda rows, new: rows.at[row].set(new, mode="drop"), samples, sample)


def _clip(descent: Descent, x: Array) -> Array:
    return jnp.clip(x, descent.lower, descent.upper)


def held(descent: Descent, sample: Samples) -> Array:
    """The coordinates that the slope presses against a bound."""
    below, above = sample.x <= descent.lower, sample.x >= descent.upper
    return (below & (sample.gradient > 0)) | (above & (sample.gradient < 0))


def downhill(descent: Descent, sample: Samples) -> Array:
    return jnp.where(held(descent, sample), 0, sample.gradient)


def _look_up(descent: Descent, x: Array) -> tuple[Array, Array]:
    """Whether ``x`` is among the samples, and its row, or else 0.

    A search and its caller may round the same sum differently, so equality is to a few roundings.
    """
    points = descent.samples.x
    rounding = 2 * np.finfo(x.dtype).eps * (abs(x) + abs(points[0]))
    rows = lax.iota(np.int32, len(points))
    matches = (abs(points - x) <= rounding).all(-1) & (rows < descent.filled)
    row = jnp.where(matches, rows, len(points)).min()
    return row < len(points), jnp.where(row < len(points), row, 0)
