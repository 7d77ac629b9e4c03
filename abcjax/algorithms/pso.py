"""Particle swarm optimization, and what all swarms share."""

from collections.abc import Sequence

from jax import Array

from abcjax.algorithms.base import Algorithm
from abcjax.algorithms.settings import setting
from abcjax.operators import Colony, Context, Phase, Proposal, Stage, Update, pick
from abcjax.operators.swarm import SwarmState, attraction, fly, land, launch, top_speed


class Swarm(Algorithm):
    """An algorithm whose particles all fly one step in a cycle. The sources are their bests."""

    sources: int = setting(40, static=True)
    speed: float = setting(0.5, low=0)
    """v_max, as a share of each side of the box."""
    leave: int = setting(0, low=0, high=1000, static=True)
    """The generations in a row that a particle may fly outside the box, unevaluated."""

    def velocity(self, colony: Colony, context: Context) -> Array:
        """``[SN, D]``: the particles' next velocities, before v_max limits them."""
        raise NotImplementedError(f"{type(self).__name__} must define velocity")

    def guidance(self, dim: int) -> list[Stage]:
        """The stages that renew ``colony.memory.guides`` before a flight."""
        return []

    def start(self, colony: Colony, context: Context) -> Colony:
        return colony._replace(memory=SwarmState.grounded(colony))

    def cycle(self, dim: int) -> Sequence[Stage]:
        return [
            Update(self._launch, lambda _, context: context.cycle == 0),
            *self.guidance(dim),
            Phase(self.sources, self._fly, land, obeys_mask=True, clips=True),
        ]

    def _launch(self, colony: Colony, context: Context) -> Colony:
        return launch(colony, context, top_speed(context.box, self.speed))

    def _fly(self, colony: Colony, context: Context) -> Proposal:
        limit = top_speed(context.box, self.speed)
        return fly(colony.memory, self.velocity(colony, context), context.box, limit, self.leave)


class PSO(Swarm):
    """Particle swarm optimization with an inertia weight and one global best.

    With p_i a particle's best point, g the best of these, and r ~ U(0, 1) for each coordinate,
    v ← w·v + c1·r(p_i − x) + c2·r(g − x), and then x ← x + v.

    As commonly cited; the constants are those of Clerc and Kennedy's constriction. Readings: all
    particles fly at once; first velocities are uniform within v_max; a wall stops a particle.
    """

    source = "Kennedy, Eberhart, IEEE International Conference on Neural Networks, 1995"

    inertia: float = setting(0.7298, low=0, high=1)
    """w."""
    cognitive: float = setting(1.49618, low=0)
    """c1."""
    social: float = setting(1.49618, low=0)
    """c2."""

    def velocity(self, colony: Colony, context: Context) -> Array:
        pulled = own_and_best(colony, context, self.cognitive, self.social)
        return self.inertia * colony.memory.velocity + pulled


def own_and_best(
    colony: Colony, context: Context, cognitive: Array | float, social: Array | float
) -> Array:
    """c1·r(p_i − x) + c2·r(g − x)."""
    rng, x, best = context.rng, colony.memory.position, pick(colony.x, colony.score.argbest())
    return attraction(rng, cognitive, colony.x, x) + attraction(rng, social, best, x)
