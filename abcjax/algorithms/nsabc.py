"""NSABC: every search starts from the best neighbour on a ring."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from abcjax.algorithms.base import BeeColony
from abcjax.algorithms.settings import setting
from abcjax.operators import (
    Colony,
    Context,
    Phase,
    Proposal,
    Score,
    Stage,
    basic_move,
    everyone,
    partners,
    pick,
    replace_sources,
)
from abcjax.operators.moves import neighbour_move
from abcjax.operators.opposition import midrange
from abcjax.operators.score import invert
from abcjax.operators.topology import best_linked_rank, ring_links


class NSABC(BeeColony):
    """ABC with neighbourhood selection on a ring.

    With b the best of the sources i − k … i + k:

    1. Employed: a copy of x_i takes v_j = x_bj + φ(x_bj − x_rj), and competes with x_i.
    2. Onlookers, one for each i, with no roulette: x_b makes the basic move.
    3. Scout: the source with most failed trials, once they reach ``limit``, becomes the best of a
       uniform point, x_b + r(x_r1 − x_r2), and the opposite lo + hi − x_b.

    A reconstruction: the moves and the defaults are recalled from the literature or taken from a
    third party's implementation. The doubtful parts are settings. Reading: r is one number for all
    coordinates.
    """

    source = "Wang, Wang, Xiao, Cui, Xu, Zhou, Information Sciences 527, 2020"
    reconstruction = True
    fewest_sources = 3

    sources: int = setting(50, static=True)
    radius: int = setting(10, low=1, static=True)
    """k."""
    onlooker_rival: str = setting("neighbour", choices=("neighbour", "own"))
    """Whether an onlooker's candidate is a copy of x_b and competes with it, or is as in step 1."""
    opposite_in: str = setting("colony", choices=("colony", "box"))
    """Whose extremes lo and hi are."""

    def cycle(self, dim: int) -> Sequence[Stage]:
        def neighbours(colony: Colony, context: Context) -> Array:
            return self._guide(colony, everyone(colony, context), context)

        move = neighbour_move(self._guide, onlooker=True)
        on_own = self.onlooker_rival == "own"
        return [
            *self.forage(move),
            *(self.forage(move) if on_own else self.forage(basic_move, neighbours)),
            Phase(3, self._scout, _take_best, lambda colony, _: colony.trials.max() >= self.limit),
        ]

    def _guide(self, colony: Colony, bees: Array, context: Context) -> Array:
        ranks, links = colony.score.ranks(), jnp.asarray(ring_links(self.sources, self.radius))
        return pick(invert(ranks), best_linked_rank(pick(links, bees), ranks))

    def _scout(self, colony: Colony, context: Context) -> Proposal:
        x, rng, box = colony.x, context.rng, context.box
        exhausted = lax.argmax(colony.trials, 0, np.int32)[None]
        b = self._guide(colony, exhausted, context)
        r1, r2 = partners(rng, colony.size, [b], 2)
        extent = (
            x if self.opposite_in == "colony" else jnp.stack([box.start_lower, box.start_upper])
        )
        points = [
            box.sample(rng, 1),
            pick(x, b) + rng.uniform() * (pick(x, r1) - pick(x, r2)),
            2 * midrange(extent) - pick(x, b),
        ]
        return Proposal(jnp.concatenate(points), memo=exhausted)


def _take_best(colony: Colony, proposal: Proposal, score: Score, context: Context) -> Colony:
    best = score.argbest()[None]
    return replace_sources(colony, proposal.memo, proposal.x[best], score[best])
