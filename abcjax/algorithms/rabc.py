"""RABC: ABC with Rosenbrock's search from the best point."""

from collections.abc import Sequence
from typing import NamedTuple

from jax import Array

from abcjax.algorithms.base import BeeColony
from abcjax.algorithms.settings import setting
from abcjax.operators import Colony, Context, Stage, basic_move, roulette, scout
from abcjax.operators.rosenbrock import RosenbrockSearch, SearchState


class Memory(NamedTuple):
    search: SearchState


class SearchingColony(BeeColony):
    """The settings that RABC and ERABC share. ``RosenbrockSearch`` explains its own."""

    reconstruction = True

    sources: int = setting(50, static=True)
    limit: int = setting(200, low=1)
    period: int | None = setting(None, low=1)
    """n_c, the cycles from one search to the next; by default 5·D."""
    expansion: float = setting(2.0, low=1)
    contraction: float = setting(-0.5, low=-0.99, high=-0.01)
    sweeps: int = setting(15, low=1)
    tolerance: float = setting(1e-4, low=0)
    digits: float = setting(12.0, low=0)
    first_step: float = setting(0.1, low=0)
    fallback_step: float = setting(1e-12, low=0)

    def local_search(self, dim: int) -> list[Stage]:
        """A search before the first cycle, and then every ``period`` cycles."""
        period = 5 * dim if self.period is None else self.period
        search = RosenbrockSearch(*(getattr(self, name) for name in RosenbrockSearch._fields))
        return search.stages(lambda _, context: context.cycle % period == 0)


class RABC(SearchingColony):
    """ABC with Rosenbrock's rotating-directions search.

    1. At the start and every n_c cycles, Rosenbrock's search runs from the best point. If it
       finds a better one, that replaces the source of median rank.
    2. Employed bees and the scout are ABC's.
    3. Onlookers make ABC's move, and are drawn with weights that are linear in rank, from SP for
       the best source to 2 − SP for the worst.

    A reconstruction: the search follows the ERABC paper, which gives none of its constants, so
    every one is a guess and a setting. Readings: each search starts from the coordinate axes; its
    points are clipped; steps carry over a rotation; all its evaluations are counted. ``sources``
    and ``limit`` are the ERABC paper's. The CRABC paper's "RABC" is ``robl-abc``.
    """

    source = "Kang, Li, Ma, Information Sciences 181(16), 2011"

    pressure: float = setting(1.5, low=1, high=2)
    """SP."""

    def start(self, colony: Colony, context: Context) -> Colony:
        return colony._replace(memory=Memory(SearchState.idle(colony)))

    def cycle(self, dim: int) -> Sequence[Stage]:
        return [
            *self.local_search(dim),
            *self.forage(basic_move),
            *self.forage(basic_move, self._by_linear_rank),
            scout(self.limit),
        ]

    def _by_linear_rank(self, colony: Colony, context: Context) -> Array:
        place = colony.score.ranks().astype(colony.x.dtype) / (colony.size - 1)
        return roulette(context.rng, self.pressure - 2 * (self.pressure - 1) * place, colony.size)
