"""The compiled loop over a queue of problems.

A fixed number of slots advance together. A problem that ends leaves its outcome, and its slot
takes the next problem, so a solved problem stops costing at once.
"""

from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from abcjax.compiling.programs import Recipe
from abcjax.core.stepper import in_place_if

FREE = -1


class Solver(Protocol):
    """A pytree of what all problems share. Its methods work on a batch of problems."""

    axis: ClassVar[int]
    """The axis of the state's arrays along which the problems lie."""

    def start(self, problems: Any) -> Any:
        """The state before the first step."""

    def step(self, problems: Any, state: Any, active: Array) -> Any:
        """The state a little further on. That of a slot that is not active is never read."""

    def is_running(self, problems: Any, state: Any) -> Array:
        """A flag for each problem."""

    def outcome(self, problems: Any, state: Any) -> Any:
        """What is kept of a problem that has ended: a pytree with a row for each."""


class Numbered(NamedTuple):
    """Rows of a pytree, and the number of the problem in each. Those that are ``FREE`` are last."""

    number: Any
    rows: Any


class Slots(NamedTuple):
    """The problems under way."""

    number: Array
    problems: Any
    state: Any


class Progress(NamedTuple):
    """What one call of the loop has done."""

    taken: Array
    """How many problems have left the queue."""
    steps: Array
    ended: Numbered


def recipe(solver: Solver, queue: Numbered, width: int) -> Recipe:
    """``advance`` for ``width`` slots, which may all start as zeros that are ``FREE``."""
    kinds = jax.tree.map(jax.typeof, queue)  # in JAX's precision, which the data may exceed
    slots = jax.tree.map(lambda x: jax.ShapeDtypeStruct((width, *x.shape[1:]), x.dtype), kinds)
    state = jax.eval_shape(lambda solver, rows: solver.start(rows), solver, slots.rows)
    zero = np.int32(0)
    return Recipe(
        advance, (solver, queue, zero, zero, np.False_), (Slots(slots.number, slots.rows, state),)
    )


def advance(
    solver: Solver, queue: Numbered, taken: Array, most_steps: Array, drain: Array, slots: Slots
) -> tuple[Progress, Slots]:
    """Step until the queue is empty or, with ``drain``, until the slots are too."""
    count, room = (queue.number != FREE).sum(dtype=np.int32), len(queue.number) + len(slots.number)
    outcome = jax.jit(lambda solver, *slots: solver.outcome(*slots))  # traced once, and used twice

    def exchange(carry: tuple[Progress, Slots], running: Array) -> tuple[Progress, Slots]:
        (taken, steps, ended), old = carry
        leaves = (old.number != FREE) & ~running
        first = (ended.number != FREE).sum(dtype=np.int32)
        places = jnp.where(leaves, first + leaves.cumsum(dtype=np.int32) - 1, room)
        outcomes = Numbered(old.number, outcome(solver, old.problems, old.state))
        ended = jax.tree.map(lambda x, new: x.at[places].set(new, mode="drop"), ended, outcomes)

        # A slot that stays free copies the last problem, so that it computes nothing absurd.
        rows = taken + (~running).cumsum(dtype=np.int32) - 1
        number, problems = jax.tree.map(lambda x: x[rows.clip(0, count - 1)], queue)
        new = Slots(
            jnp.where(running, old.number, jnp.where(rows < count, number, FREE)),
            _choose(running, old.problems, problems, 0),
            _choose(running, old.state, solver.start(problems), solver.axis),
        )
        return Progress(jnp.minimum(rows[-1] + 1, count), steps, ended), new

    def iterate(carry: tuple[Progress, Slots]) -> tuple[Progress, Slots]:
        progress, slots = carry
        busy = slots.number != FREE
        running = busy & solver.is_running(slots.problems, slots.state)
        due = (~running & (busy | (progress.taken < count))).any()
        progress, slots = in_place_if(due, exchange, carry, (running,))
        state = solver.step(slots.problems, slots.state, slots.number != FREE)
        return progress._replace(steps=progress.steps + 1), slots._replace(state=state)

    def goes_on(carry: tuple[Progress, Slots]) -> Array:
        progress, slots = carry
        has_work = (progress.taken < count) | (drain & (slots.number != FREE).any())
        return has_work & (progress.steps < most_steps)

    likes = outcome.eval_shape(solver, slots.problems, slots.state)
    blank = jax.tree.map(lambda like: jnp.zeros((room, *like.shape[1:]), like.dtype), likes)
    nothing = Progress(taken, jnp.int32(0), Numbered(jnp.full(room, FREE, np.int32), blank))
    return lax.while_loop(goes_on, iterate, (nothing, slots))


def _choose(flags: Array, chosen: Any, other: Any, axis: int) -> Any:
    def choose(one: Array, another: Array) -> Array:
        spread = lax.broadcast_in_dim(flags, one.shape, (axis % one.ndim,))
        return jnp.where(spread, one, another).astype(one.dtype)

    return jax.tree.map(choose, chosen, other)
