"""FIPS: a particle is drawn to all its neighbours."""

import jax.numpy as jnp
from jax import Array

from abcjax.algorithms.pso import Swarm
from abcjax.algorithms.settings import setting
from abcjax.operators import Colony, Context
from abcjax.operators.swarm import attraction


class FIPS(Swarm):
    """The fully informed particle swarm, on a ring.

    With p_k the best points of a particle's two neighbours, and r ~ U(0, 1) for each neighbour and
    coordinate, v ← χ(v + Σ_k (φ/2)·r(p_k − x)). Its own best point does not draw it.

    From a third party's code; the paper was not consulted. The readings are those of ``pso``.
    """

    source = "Mendes, Kennedy, Neves, IEEE Trans. Evol. Comput. 8(3), 2004"
    fewest_sources = 3

    constriction: float = setting(0.7298, low=0, high=1)
    """χ."""
    acceleration: float = setting(4.1, low=0)
    """φ."""

    def velocity(self, colony: Colony, context: Context) -> Array:
        swarm, share = colony.memory, self.acceleration / 2
        left, right = (
            attraction(context.rng, share, jnp.roll(colony.x, side, 0), swarm.position)
            for side in (1, -1)
        )
        return self.constriction * (swarm.velocity + left + right)
