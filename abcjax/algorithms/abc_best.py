"""ABC/best/1: every move starts from the best source."""

from collections.abc import Sequence

from abcjax.algorithms.base import BeeColony
from abcjax.operators import Stage, by_fitness, scout
from abcjax.operators.guided import best_source
from abcjax.operators.moves import neighbour_move


class ABCBest1(BeeColony):
    """ABC that searches around its best source, as DE/best/1 does.

    Employed bees and onlookers copy x_i and try v_j = x_bj + φ(x_r1,j − x_r2,j), with b the best
    source. All else is ABC.

    A reconstruction: only the search equation is the paper's. Its chaotic, opposition-based
    start is left out, and ``sources`` and ``limit`` default to those of ``abc``. Reading: the
    partners differ from each other, from i and from b.
    """

    family = "abc-best-1"
    source = "Gao, Liu, Huang, Journal of Computational and Applied Mathematics 236(11), 2012"
    reconstruction = True
    fewest_sources = 4

    def cycle(self, dim: int) -> Sequence[Stage]:
        move = neighbour_move(best_source, onlooker=False)
        return [*self.forage(move), *self.forage(move, by_fitness), scout(self.limit)]
