"""Hopping: a colony whose every candidate is relaxed by gradient descent before it is judged."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from abcjax.algorithms.base import Algorithm
from abcjax.algorithms.settings import setting
from abcjax.operators import Box, Colony, Context, Phase, Proposal, Score, Stage, partners, pick
from abcjax.operators.gradients import Automatic, with_automatic_gradient
from abcjax.operators.relaxation import Relaxation
from abcjax.operators.score import choose
from abcjax.problems.elementary import stored

_ALL, _FEW, _BLEND, _SCOUT, _STAY = range(5)  # a bee's moves
_DRAWN = np.array([_ALL, _ALL, _BLEND, _BLEND, _FEW], np.int32)

_TURNS = 16  # in a cycle
_MOST_OF_FEW = 3
_DIFFERENCE = 0.2  # the most of it that a blend adds
_COLDEST = 0.1  # of the temperature
_STEPS = (1e-6, 0.5)  # the least and the most
_RETURNS = 0.25  # the share of moves of all coordinates that should fall back to their source
_RATE = 0.1  # at which the step and the spread adapt, in logarithms

# Shares of the spread.
_TOLERANCE = 0.01
_SAME_VALUE = 0.03

_SAME_PLACE = 0.1  # of the step
_ROUNDINGS = 100  # by which two values of one minimum may differ


class Hop(NamedTuple):
    """Each bee's present attempt."""

    move: Array
    threshold: Score
    """What the relaxed candidate must beat."""


class HoppingMemory(NamedTuple):
    """A row for each bee in the first three, and what the colony shares."""

    hops: Hop
    relaxations: Relaxation
    lowest: Score
    """Each source's best score since it was drawn."""
    record: Score
    """The best score of any descent."""
    step: Array
    spread: Array
    """The typical change in value from a source to its relaxed candidate."""
    judged: Array


class Hopping(Algorithm):
    """A colony whose every candidate is relaxed by gradient descent before it is judged.

    Each source has a bee, which first relaxes the source itself, and then repeats these steps.

    1. Hop, with φ ~ U(−1, 1) per coordinate, u and v ~ U(0, 1), and w the width of the box. Two
       hops in five go to x + φ·step·w, two to x + u(mean source − x) + 0.2·v(x_a − x_b), and one
       adds φ·stepᵘ·w to up to three adjacent coordinates. The step adapts so that a quarter of the
       first kind fall back to their source.
    2. Descend by BFGS, until the value levels off or falls too slowly to be accepted. The
       descent that holds the best point goes on until it converges.
    3. Judge by the Metropolis rule, at ``temperature`` times the typical change in value. That
       is for the first source; the others are ever colder, down to a tenth of it.
    4. Scout: after ``limit`` hops without a new low, the source is drawn anew.

    In a turn each bee evaluates one point, so no descent waits for another. A cycle has 16 turns.
    """

    source = "abcjax, after basin hopping (Wales, Doye, Journal of Physical Chemistry A, 1997)"
    fewest_sources = 3

    sources: int = setting(4, static=True)
    """The number of sources, and of descents under way."""
    limit: int = setting(200, low=1)
    """The hops without a new low after which a source is abandoned."""
    temperature: float = setting(2.0, low=0)
    """How readily a worse minimum is accepted; at 0 it never is."""
    step: float = setting(0.1, low=_STEPS[0], high=_STEPS[1])
    """The first step, in widths of the box."""
    gradient: str = setting("automatic", choices=("automatic", "differences"))
    """Forward differences serve in any case where JAX cannot differentiate the objective."""
    gradient_cost: int = setting(2, low=0, high=200_000)
    """The evaluations charged for an automatic gradient, on top of one for its value."""

    @property
    def takes_gradients(self) -> bool:
        return self.gradient == "automatic"

    def start(self, colony: Colony, context: Context) -> Colony:
        worst, zero = colony.score.masked(False), jnp.zeros((), colony.x.dtype)
        x = jnp.broadcast_to(context.box.start_lower, colony.x.shape)
        memory = HoppingMemory(
            hops=Hop(jnp.full(colony.size, _STAY, np.int32), worst),
            relaxations=jax.vmap(Relaxation.idle, (0, 0, None))(x, worst, context.box),
            lowest=worst,
            record=worst[0],
            step=zero + self.step,
            spread=zero,
            judged=jnp.int32(0),
        )
        return colony._replace(memory=memory)

    def cycle(self, dim: int) -> Sequence[Stage]:
        def is_due(colony: Colony, context: Context) -> Array:
            return context.turn < _TURNS

        return [Phase(self.sources, self._propose, self._accept, is_due, repeat=True, clips=True)]

    def observe(self, colony: Colony) -> dict[str, Array]:
        return {"step": colony.memory.step}

    def conclude(self, colony: Colony) -> dict[str, Array]:
        return {"descents": colony.memory.judged}

    def _propose(self, colony: Colony, context: Context) -> Proposal:
        points = jax.vmap(Relaxation.point, (0, 0, None))
        # Stored, or XLA would draw the candidates again for each use of a coordinate.
        x = stored(points(colony.memory.relaxations, _candidates(colony, context), context.box))
        objective = context.objective
        if objective is None or not (context.is_traced and self.takes_gradients):
            return Proposal(x, memo=Automatic.none(x))
        score, automatic = jax.vmap(lambda x: objective(x, with_automatic_gradient))(x)
        # The budget may end within a gradient, which a longer one then pays off.
        cost = 1 + self.gradient_cost * automatic.exists
        return Proposal(x, memo=automatic, known=score, cost=cost)

    def _accept(self, colony: Colony, proposal: Proposal, score: Score, context: Context) -> Colony:
        memory, box = colony.memory, context.box
        told = jax.vmap(Relaxation.told, (0, 0, 0, 0, None, None))
        reach = memory.step * _width(box)
        relaxations = told(memory.relaxations, proposal.x, score, proposal.memo, box, reach)
        best = relaxations.score.picked(relaxations.score.argbest())
        record = choose(best < memory.record, best, memory.record)
        relaxations = jax.vmap(Relaxation.cut_short, (0, 0, None, None))(
            relaxations, memory.hops.threshold, _TOLERANCE * memory.spread, record
        )
        colony = _judge(colony.remember(relaxations=relaxations, record=record), box)
        return self._next_hops(colony, context)

    def _next_hops(self, colony: Colony, context: Context) -> Colony:
        """Give each bee whose descent has ended a move, and the threshold for its outcome."""
        memory, rng, score = colony.memory, context.rng, colony.score
        ended = memory.relaxations.has_ended
        scouts = ended & ((colony.trials >= self.limit) | (score.value == np.inf))
        # Drawing the Metropolis test beforehand lets a descent give up once it cannot pass.
        ladder = np.geomspace(1, _COLDEST, colony.size, dtype=rng.dtype)
        allowance = -self.temperature * ladder * memory.spread * jnp.log(rng.uniform(colony.size))
        moves = pick(jnp.asarray(_DRAWN), rng.integers(colony.size, len(_DRAWN)))
        hops = Hop(
            jnp.where(scouts, _SCOUT, moves),
            Score(score.value + allowance, score.violation).masked(~scouts),
        )
        return colony.remember(
            hops=choose(ended, hops, memory.hops), lowest=memory.lowest.masked(~scouts)
        )


def _width(box: Box) -> Array:
    """That of each side, or 1 where it is fixed."""
    return jnp.where(box.lower < box.upper, box.start_upper - box.start_lower, 1)


def _candidates(colony: Colony, context: Context) -> Array:
    """The point at which each bee's move would begin a descent."""
    rng, box, x, memory = context.rng, context.box, colony.x, colony.memory
    column, move = (colony.size, 1), memory.hops.move[:, None]
    shift, u, v = rng.uniform(x.shape, -1.0, 1.0) * _width(box), *rng.uniform((2, *column))

    offset = lax.iota(np.int32, colony.dim) - rng.integers(column, colony.dim)
    few = jnp.where(offset < 0, offset + colony.dim, offset) <= rng.integers(column, _MOST_OF_FEW)
    (a,) = partners(rng, colony.size, [lax.iota(np.int32, colony.size)], 1)
    (b,) = partners(rng, colony.size, [a], 1)
    moves = {
        _ALL: x + memory.step * shift,
        _FEW: x + few * stored(memory.step**u) * shift,
        _BLEND: x + u * (x.mean(0) - x) + _DIFFERENCE * v * (pick(x, a) - pick(x, b)),
        _SCOUT: box.sample(rng, colony.size),
    }
    for kind, moved in moves.items():
        x = jnp.where(move == kind, moved, x)
    return box.clip(x)


def _judge(colony: Colony, box: Box) -> Colony:
    """Accept or refuse the candidates whose descents have ended, and adapt the step and spread.

    One that has returned to its source's minimum replaces the source only if it is lower.
    """
    memory = colony.memory
    x, score, ended = memory.relaxations.x, memory.relaxations.score, memory.relaxations.has_ended
    change, rounding = abs(score.value - colony.score.value), _ROUNDINGS * np.finfo(x.dtype).eps
    margin = _SAME_VALUE * memory.spread + rounding * abs(jnp.nan_to_num(score.value, posinf=0))
    is_near = (abs(x - colony.x) <= _SAME_PLACE * memory.step * _width(box)).all(-1)
    returned = (memory.hops.move < _SCOUT) & (is_near | (change <= margin))
    accepted = ended & (score < colony.score.where(returned, memory.hops.threshold))
    new_low = accepted & (Score(score.value + margin, score.violation) < memory.lowest)

    counted = ended & (memory.hops.move == _ALL)
    step = _adapted(memory.step, returned.astype(x.dtype) - _RETURNS, counted)
    counted &= jnp.isfinite(change)
    # A return changes next to nothing, which must not drag the spread down to rounding errors.
    excess = jnp.maximum(jnp.log(change) - jnp.log(memory.spread), -1)
    spread = _adapted(memory.spread, excess, counted)
    return colony._replace(
        x=jnp.where(accepted[:, None], x, colony.x),
        score=score.where(accepted, colony.score),
        trials=jnp.where(new_low, 0, colony.trials + ended),
    ).remember(
        lowest=score.where(new_low, memory.lowest),
        step=jnp.clip(step, *_STEPS),
        spread=jnp.where(
            memory.spread > 0, spread, jnp.where(counted & ~returned, change, 0).max()
        ),
        judged=memory.judged + ended.sum(dtype=np.int32),
    )


def _adapted(quantity: Array, votes: Array, counted: Array) -> Array:
    """The quantity, grown or shrunk by the mean of the votes that are counted."""
    count = jnp.maximum(counted.sum(dtype=votes.dtype), 1)
    return quantity * jnp.exp(_RATE * jnp.where(counted, votes, 0).sum() / count)
