"""ABC-ANT: the landscape chooses the colony's neighbourhood topology."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from abcjax.algorithms.base import BeeColony
from abcjax.algorithms.settings import setting
from abcjax.landscape import fdc
from abcjax.operators import (
    Colony,
    Context,
    Stage,
    Update,
    by_inverse_rank,
    dual_elite_point,
    scout,
)
from abcjax.operators.moves import neighbour_move
from abcjax.operators.topology import CELLULAR, RANDOM, RING, neighbourhood_best


class ABCANT(BeeColony):
    """ABC whose neighbourhood topology follows the fitness–distance correlation.

    Every ``period`` cycles the colony's FDC chooses one topology for all: random if it is high,
    cellular if it is low, and otherwise the ring. With b the best source in a neighbourhood:

    1. Employed: v_j = x_bj + φ(x_r1,j − x_r2,j).
    2. Onlookers, drawn in proportion to 1/rank: v_j = x_bj + φ(x_bj − x_r1,j).
    3. Every source with ``limit`` failures is replaced by a dual-elite point.

    A reconstruction: only the three topologies, the use of FDC and the scout are known. The
    thresholds and the period are guesses; the moves, the roulette, the neighbourhoods' sizes and
    the defaults are borrowed from ``rlabc``.
    """

    family = "abc-ant"
    source = "Zhou, Wu, Zhong, Wang, Information Sciences 610, 2022"
    reconstruction = True
    fewest_sources = 4

    high_fdc: float = setting(0.75, low=-1, high=1)
    low_fdc: float = setting(0.15, low=-1, high=1)
    period: int = setting(1, low=1)
    crossover: float = setting(0.5, low=0, high=1)
    """CR of the scout."""

    def start(self, colony: Colony, context: Context) -> Colony:
        return colony._replace(memory=jnp.int32(RING))

    def cycle(self, dim: int) -> Sequence[Stage]:
        return [
            Update(self._choose_topology),
            *self.forage(neighbour_move(_guide, onlooker=False)),
            *self.forage(neighbour_move(_guide, onlooker=True), by_inverse_rank),
            scout(self.limit, dual_elite_point(self.crossover), every=True),
        ]

    def observe(self, colony: Colony) -> dict[str, Array]:
        return {"topology_use": colony.memory == np.arange(4, dtype=np.int32)}

    def _choose_topology(self, colony: Colony, context: Context) -> Colony:
        correlation = fdc(colony.x, colony.score.merit())
        narrow = jnp.where(correlation < self.low_fdc, CELLULAR, RING)
        topology = jnp.where(correlation > self.high_fdc, RANDOM, narrow).astype(np.int32)
        due = context.cycle % self.period == 0
        return colony._replace(memory=jnp.where(due, topology, colony.memory))


def _guide(colony: Colony, bees: Array, context: Context) -> Array:
    topology = jnp.broadcast_to(colony.memory, bees.shape)
    return neighbourhood_best(context.rng, colony.score, bees, topology, None)
