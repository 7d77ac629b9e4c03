"""Search equations that are drawn towards good points."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from abcjax.operators.moves import Edit, Move
from abcjax.operators.phase import Colony, Context
from abcjax.operators.random import Stream
from abcjax.operators.score import pick
from abcjax.operators.selection import partners

Attractor = Callable[[Colony, Array, Context], Array]
"""Given each bee's coordinate j, that coordinate of the point it is drawn towards."""


def best_point(colony: Colony, j: Array, context: Context) -> Array:
    """The best point ever evaluated, as an attractor."""
    return pick(context.best_x, j)


def guided_step(
    rng: Stream, base: Array, partner: Array, gap: Array, pull: Array | float = 1.5
) -> Array:
    """base + φ(base − partner) + ψ·gap, with φ ~ U(−1, 1) and ψ ~ U(0, ``pull``)."""
    phi, psi = rng.uniform(base.shape, -1.0, 1.0), rng.uniform(base.shape, 0.0, pull)
    return base + phi * (base - partner) + psi * gap


def guided_move(
    pull: Array | float = 1.5, towards: Attractor = best_point, *, from_partner: bool = False
) -> Move:
    """Make the move v_j = x_ij + φ(x_ij − x_kj) + ψ(g_j − x_ij).

    Args:
        pull: ψ is uniform from 0 to this.
        towards: Gives g, by default the best point.
        from_partner: Whether the last term is ψ(g_j − x_kj).

    Examples:
        >>> from abcjax.operators import forage, guided_move
        >>> employed = forage(20, guided_move(pull=1.5))
    """

    def move(colony: Colony, bees: Array, context: Context) -> Edit:
        j = context.rng.integers(bees.shape, colony.dim)
        (k,) = partners(context.rng, colony.size, [bees], 1)
        own, partner = pick(colony.x, bees, j), pick(colony.x, k, j)
        gap = towards(colony, j, context) - (partner if from_partner else own)
        return Edit(j, guided_step(context.rng, own, partner, gap, pull))

    return move


def best_source(colony: Colony, bees: Array, context: Context) -> Array:
    """The index of the colony's best source, once per bee: a guide for ``neighbour_move``."""
    return jnp.broadcast_to(colony.score.argbest(), bees.shape)
