"""The original artificial bee colony."""

from collections.abc import Sequence
from typing import Any, ClassVar

from abcjax.algorithms.base import BeeColony
from abcjax.algorithms.settings import setting
from abcjax.operators import Stage, basic_move, by_fitness, dual_elite_point, scout


class ABC(BeeColony):
    """The original artificial bee colony.

    1. Employed: every source tries v_j = x_ij + φ(x_ij − x_kj), φ ~ U(−1, 1), on one coordinate.
    2. Onlookers: SN sources, drawn in proportion to their fitness, try the same move.
    3. Scout: the source with most failed trials, once they reach ``limit``, is drawn anew.

    Reading: a candidate wins only if its value is strictly lower. Comparing fitness, as the
    original does, stalls near 1e-16. The defaults are those of the RLABC paper.
    """

    source = "Karaboga, technical report TR06, Erciyes University, 2005"
    variants: ClassVar[dict[str, dict[str, Any]]] = {"rlabc-9": {"scout": "dual-elite"}}

    scout: str = setting("uniform", choices=("uniform", "dual-elite"))
    """``"dual-elite"`` takes RLABC's scout instead."""
    crossover: float = setting(0.5, low=0, high=1)
    """CR of the dual-elite scout."""

    def cycle(self, dim: int) -> Sequence[Stage]:
        return [
            *self.forage(basic_move),
            *self.forage(basic_move, by_fitness),
            scout(self.limit)
            if self.scout == "uniform"
            else scout(self.limit, dual_elite_point(self.crossover), every=True),
        ]
