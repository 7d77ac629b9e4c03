"""OLPSO-G: an orthogonal experiment tells each coordinate which best point to follow."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from abcjax.algorithms.clpso import LearningSwarm
from abcjax.algorithms.settings import setting
from abcjax.operators import Colony, Context, Phase, Proposal, Score, Stage, Update, partners, pick
from abcjax.operators.orthogonal import best_levels, orthogonal_array
from abcjax.operators.swarm import SwarmState

MOST_DIMENSIONS = 2000
"""An experiment is a block of up to 2·D points."""


class Guides(NamedTuple):
    """Each field has a row per particle. A mix flags the coordinates that follow the leader."""

    mix: Array
    score: Score
    """That of the best row of the particle's last experiment."""
    predicted: Array
    """The mix of each coordinate's better level."""
    deputy: Array
    """The particle that leads it while it is itself the best."""
    waiting: Array
    """Whether its experiment is still to be made."""
    unsure: Array
    """Whether its predicted mix is still to be tried."""


class OLPSOG(LearningSwarm):
    """The orthogonal learning particle swarm, with the global best.

    v_j ← w·v_j + c·r(e_j − x_j), where e_j is the coordinate either of the particle's best point or
    of the swarm's. At the start, and after ``gap`` evaluations in a row without improvement, the
    2^⌈log2(D + 1)⌉ mixes of a two-level orthogonal array are evaluated, and then the mix of each
    coordinate's better level. The best of all these is kept. w falls linearly over the run.

    From a third party's code; the paper was not consulted. Readings: the best particle mixes with
    a random other; the experiments count as evaluations but replace no particle's best point;
    flight and walls are those of ``clpso``.
    """

    family = "olpso-g"
    source = "Zhan, Zhang, Li, Shi, IEEE Trans. Evol. Comput. 15(6), 2011"

    acceleration: float = setting(2.0, low=0)
    """c."""
    gap: int = setting(5, low=1)
    """G."""

    def start(self, colony: Colony, context: Context) -> Colony:
        mix, no = jnp.zeros(colony.x.shape, bool), jnp.zeros(colony.size, bool)
        guides = Guides(mix, colony.score, mix, no.astype(np.int32), no, no)
        return colony._replace(memory=SwarmState.grounded(colony, guides))

    def guidance(self, dim: int) -> list[Stage]:
        if dim > MOST_DIMENSIONS:
            raise ValueError(f"olpso-g takes up to {MOST_DIMENSIONS} variables, got {dim}")
        array = orthogonal_array(2, dim)

        def experiment(colony: Colony, context: Context) -> Proposal:
            i = lax.argmax(colony.memory.guides.waiting, 0, np.int32)
            leader = pick(colony.x, pick(_leaders(colony), i))
            return Proposal(jnp.where(array == 1, leader, pick(colony.x, i)), memo=i)

        def analyse(colony: Colony, proposal: Proposal, score: Score, context: Context) -> Colony:
            guides, i, best = colony.memory.guides, proposal.memo, score.argbest()
            guides = guides._replace(
                mix=guides.mix.at[i].set(pick(jnp.asarray(array == 1), best)),
                score=guides.score.put(i, score[best]),
                predicted=guides.predicted.at[i].set(best_levels(array, score) == 1),
                waiting=guides.waiting.at[i].set(False),
            )
            return colony.remember(guides=guides)

        return [
            Update(self._enrol),
            Phase(len(array), experiment, analyse, _any_waiting, repeat=True, clips=True),
            Phase(self.sources, _predictions, _keep_better_mix, _any_unsure, clips=True),
        ]

    def exemplars(self, colony: Colony) -> Array:
        return _mixed(colony, colony.memory.guides.mix)

    def _enrol(self, colony: Colony, context: Context) -> Colony:
        guides, due = colony.memory.guides, (colony.trials >= self.gap) | (context.cycle == 0)
        (other,) = partners(context.rng, colony.size, [jnp.arange(colony.size, dtype=np.int32)], 1)
        deputy = jnp.where(due, other, guides.deputy)
        colony = colony.remember(guides=guides._replace(deputy=deputy, waiting=due, unsure=due))
        return colony._replace(trials=jnp.where(due, 0, colony.trials))


def _leaders(colony: Colony) -> Array:
    best = colony.score.argbest()
    return jnp.where(jnp.arange(colony.size) == best, colony.memory.guides.deputy, best)


def _mixed(colony: Colony, mix: Array) -> Array:
    return jnp.where(mix, pick(colony.x, _leaders(colony)), colony.x)


def _any_waiting(colony: Colony, context: Context) -> Array:
    return colony.memory.guides.waiting.any()


def _any_unsure(colony: Colony, context: Context) -> Array:
    return colony.memory.guides.unsure.any()


def _predictions(colony: Colony, context: Context) -> Proposal:
    guides = colony.memory.guides
    return Proposal(_mixed(colony, guides.predicted), guides.unsure)


def _keep_better_mix(colony: Colony, proposal: Proposal, score: Score, context: Context) -> Colony:
    guides = colony.memory.guides
    mix = jnp.where((score < guides.score)[:, None], guides.predicted, guides.mix)
    return colony.remember(guides=guides._replace(mix=mix, unsure=jnp.zeros_like(guides.unsure)))
