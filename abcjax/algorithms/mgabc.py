"""MGABC: a group of elite sources guides the search."""

from collections.abc import Sequence

from jax import Array

from abcjax.algorithms.base import BeeColony
from abcjax.algorithms.settings import setting
from abcjax.operators import (
    Colony,
    Context,
    Edit,
    Stage,
    binomial_crossover,
    by_fitness,
    partners,
    pick,
    scout,
)
from abcjax.operators.moves import simplex_weights
from abcjax.operators.retries import retry


class MGABC(BeeColony):
    """ABC with multi-elite guidance.

    With e, e1, e2 and e3 random members of the best tenth:

    1. Employed: v_j = x_r1,j + φ(x_r1,j − x_r2,j).
    2. Onlookers, drawn by fitness: each coordinate, with probability MR, becomes
       x_ej + φ(x_ej − x_ij).
    3. The scout is ABC's.
    4. Each source, with probability p, tries w1·x_i + w2·x_e1 + w3(x_e2 − x_e3).

    A reconstruction: the moves and the defaults are recalled from the literature. Readings: an
    onlooker changes at least one coordinate, each with its own φ; the weights are uniform draws
    scaled to sum to 1; the elite has at least three members. In step 4 the weights of the two
    points sum to less than 1, which draws the candidate towards the origin.
    """

    source = "Zhou, Lu, Huang, Zhong, Wang, Information Sciences 543, 2021"
    reconstruction = True
    fewest_sources = 3

    sources: int = setting(75, static=True)
    elite_share: float = setting(0.1, low=0, high=1, static=True)
    crossover: float = setting(0.5, low=0, high=1)
    """MR."""
    blending: float = setting(0.1, low=0, high=1)
    """p."""
    employed_base: str = setting("random", choices=("random", "elite"))
    """Where r1 of step 1 comes from."""

    def cycle(self, dim: int) -> Sequence[Stage]:
        def blends(colony: Colony, context: Context) -> Array:
            return context.rng.bernoulli(self.sources, self.blending)

        return [
            *self.forage(self._employed),
            *self.forage(self._onlooker, by_fitness),
            scout(self.limit),
            retry(self.sources, self._blend, blends),
        ]

    def _elites(self, colony: Colony, bees: Array, context: Context, count: int) -> list[Array]:
        """``count`` distinct elite sources for each bee."""
        size, order = max(3, round(self.elite_share * self.sources)), colony.score.order()
        first = context.rng.integers(bees.shape, size)
        others = partners(context.rng, size, [first], count - 1)
        return [pick(order, rank) for rank in (first, *others)]

    def _employed(self, colony: Colony, bees: Array, context: Context) -> Edit:
        rng = context.rng
        if self.employed_base == "elite":
            (r1,) = self._elites(colony, bees, context, 1)
        else:
            (r1,) = partners(rng, colony.size, [bees], 1)
        (r2,) = partners(rng, colony.size, [bees, r1], 1)
        j = rng.integers(bees.shape, colony.dim)
        base = pick(colony.x, r1, j)
        return Edit(j, base + rng.uniform(bees.shape, -1.0, 1.0) * (base - pick(colony.x, r2, j)))

    def _onlooker(self, colony: Colony, bees: Array, context: Context) -> Array:
        (e,) = self._elites(colony, bees, context, 1)
        own, elite = pick(colony.x, bees), pick(colony.x, e)
        donor = elite + context.rng.uniform(own.shape, -1.0, 1.0) * (elite - own)
        return binomial_crossover(context.rng, own, donor, self.crossover)

    def _blend(self, colony: Colony, bees: Array, context: Context) -> Array:
        e1, e2, e3 = (pick(colony.x, e) for e in self._elites(colony, bees, context, 3))
        w1, w2, w3 = simplex_weights(context.rng, len(bees), 3)
        return w1 * pick(colony.x, bees) + w2 * e1 + w3 * (e2 - e3)
