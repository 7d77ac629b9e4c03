"""Particle swarm moves. The colony holds each particle's best point, and counts its stalls."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from abcjax.operators.folding import widths
from abcjax.operators.phase import Box, Colony, Context, Proposal
from abcjax.operators.random import Stream
from abcjax.operators.score import Score


class SwarmState(NamedTuple):
    """A swarm's memory."""

    position: Array
    velocity: Array
    away: Array
    """``[SN]`` generations that each particle has now been outside the box."""
    guides: Any = None
    """Whatever tells each particle where to fly."""

    @classmethod
    def grounded(cls, colony: Colony, guides: Any = None) -> "SwarmState":
        """The memory before the first points are drawn, for an algorithm's ``start``."""
        blank = jnp.zeros_like(colony.x)
        return cls(blank, blank, jnp.zeros(colony.size, np.int32), guides)


def top_speed(box: Box, share: ArrayLike) -> Array:
    """``[D]``: that share of each side of the box."""
    return widths(box) * share


def over_the_run(context: Context, first: ArrayLike, last: ArrayLike) -> Array:
    """A value that goes linearly from ``first`` to ``last`` as the budget is spent."""
    return (1 - context.progress) * first + context.progress * last


def attraction(rng: Stream, strength: Array | float, target: Array, position: Array) -> Array:
    """c·r(target − x), with r ~ U(0, 1) for each coordinate."""
    return rng.uniform(position.shape, 0.0, strength) * (target - position)


def launch(colony: Colony, context: Context, limit: Array) -> Colony:
    """Put the particles at their first points, with uniform velocities within ``limit``."""
    velocity = context.rng.uniform(colony.x.shape, -limit, limit)
    return colony.remember(position=colony.x, velocity=velocity)


def fly(swarm: SwarmState, velocity: Array, box: Box, limit: Array, leave: int) -> Proposal:
    """The particles after one step, as a proposal for ``land``.

    A particle may stay outside the box, unevaluated, for ``leave`` generations in a row. After
    that the walls stop it: it is clipped, and loses its velocity in those coordinates.
    """
    velocity = jnp.clip(velocity, -limit, limit)
    position = swarm.position + velocity
    inside = box.clip(position)
    astray = position != inside
    roams = (astray.any(-1) & (swarm.away < leave))[:, None]
    moved = SwarmState(
        jnp.where(roams, position, inside),
        jnp.where(astray & ~roams, 0, velocity),
        jnp.where(roams[:, 0], swarm.away + 1, 0),
    )
    return Proposal(inside, ~roams[:, 0] if leave else None, moved)


def land(colony: Colony, proposal: Proposal, score: Score, context: Context) -> Colony:
    """Keep each particle's best point. An evaluation that does not improve it is a stall."""
    assert proposal.mask is not None
    improved = score < colony.score
    return colony._replace(
        x=jnp.where(improved[:, None], proposal.x, colony.x),
        score=score.where(improved, colony.score),
        trials=jnp.where(improved, 0, colony.trials + proposal.mask),
        memory=proposal.memo._replace(guides=colony.memory.guides),
    )
