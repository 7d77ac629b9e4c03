"""CLPSO: each coordinate of a particle learns from an exemplar of its own."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from abcjax.algorithms.pso import Swarm
from abcjax.algorithms.settings import setting
from abcjax.operators import Colony, Context, Stage, Update, partners, pick
from abcjax.operators.swarm import SwarmState, attraction, over_the_run


class LearningSwarm(Swarm):
    """What CLPSO and OLPSO share: v ← w·v + c·r(e − x), for an exemplar e made of best points."""

    speed: float = setting(0.2, low=0)
    """v_max, as a share of each side of the box."""
    leave: int = setting(50, low=0, high=1000, static=True)
    """The generations in a row that a particle may fly outside the box, unevaluated."""
    first_inertia: float = setting(0.9, low=0, high=1)
    last_inertia: float = setting(0.4, low=0, high=1)
    acceleration: float = setting(1.49445, low=0)
    """c."""

    def exemplars(self, colony: Colony) -> Array:
        """``[SN, D]``: the point that draws each particle."""
        raise NotImplementedError(f"{type(self).__name__} must define exemplars")

    def velocity(self, colony: Colony, context: Context) -> Array:
        swarm = colony.memory
        inertia = over_the_run(context, self.first_inertia, self.last_inertia)
        pulled = attraction(context.rng, self.acceleration, self.exemplars(colony), swarm.position)
        return inertia * swarm.velocity + pulled


class CLPSO(LearningSwarm):
    """The comprehensive learning particle swarm.

    v_j ← w·v_j + c·r(p_kj − x_j), where k is chosen per coordinate: with probability Pc_i the
    better of two other particles, and else i itself. One coordinate at least follows another
    particle. Pc_i rises exponentially with i, from ``least_chance`` to ``most_chance``. A particle
    chooses anew after ``gap`` evaluations in a row without improvement. w falls linearly over the
    run, and a particle outside the box is not evaluated.

    As published; its authors' code has ``gap=5``, ``least_chance=0`` and ``last_inertia=0.2``.
    Readings: all particles fly at once; one that has been outside for ``leave`` generations is
    clipped, or a run whose optimum lies in a corner might never end.
    """

    source = "Liang, Qin, Suganthan, Baskar, IEEE Trans. Evol. Comput. 10(3), 2006"
    fewest_sources = 3

    gap: int = setting(7, low=1)
    """m."""
    least_chance: float = setting(0.05, low=0, high=1)
    most_chance: float = setting(0.5, low=0, high=1)

    def start(self, colony: Colony, context: Context) -> Colony:
        return colony._replace(
            memory=SwarmState.grounded(colony, jnp.zeros(colony.x.shape, np.int32))
        )

    def guidance(self, dim: int) -> list[Stage]:
        return [Update(self._choose)]

    def exemplars(self, colony: Colony) -> Array:
        return pick(colony.x, colony.memory.guides, jnp.arange(colony.dim, dtype=np.int32))

    def _choose(self, colony: Colony, context: Context) -> Colony:
        rng, (size, dim) = context.rng, colony.x.shape
        rise = (np.expm1(np.linspace(0, 10, size)) / np.expm1(10)).astype(rng.dtype)[:, None]
        chance = self.least_chance + (self.most_chance - self.least_chance) * rise
        learns = rng.bernoulli((size, dim), chance)
        forced = np.arange(dim, dtype=np.int32) == rng.integers((size, 1), dim)
        learns |= forced & ~learns.any(-1, keepdims=True)
        own = jnp.broadcast_to(jnp.arange(size, dtype=np.int32)[:, None], (size, dim))
        one, other = partners(rng, size, [own], 2)
        ranks = colony.score.ranks()
        winner = jnp.where(pick(ranks, one) < pick(ranks, other), one, other)
        due = (colony.trials >= self.gap) | (context.cycle == 0)
        guides = jnp.where(due[:, None], jnp.where(learns, winner, own), colony.memory.guides)
        return colony.remember(guides=guides)._replace(trials=jnp.where(due, 0, colony.trials))
