"""What the differential evolutions share: a cycle is one generation of trials and selection."""

from collections.abc import Sequence
from typing import ClassVar

from jax.typing import ArrayLike

from abcjax.algorithms.base import Algorithm
from abcjax.algorithms.settings import setting
from abcjax.operators import Colony, Context, Phase, Proposal, Score, Stage
from abcjax.operators.differential import survive


class Evolution(Algorithm):
    """An algorithm in which every member breeds trials, and competes with its own only."""

    fewest_sources = 4
    brood: ClassVar[int] = 1
    """Trials per member."""

    sources: int = setting(100, static=True)
    """NP."""

    def breed(self, colony: Colony, context: Context, size: ArrayLike) -> Proposal:
        """``brood`` blocks with a trial per row, bred from the first ``size`` members."""
        raise NotImplementedError(f"{type(self).__name__} must define breed")

    def select(self, colony: Colony, proposal: Proposal, score: Score, context: Context) -> Colony:
        """The next generation. By default a trial replaces its parent unless it is worse."""
        return survive(colony, proposal, score)

    def cycle(self, dim: int) -> Sequence[Stage]:
        def propose(colony: Colony, context: Context) -> Proposal:
            return self.breed(colony, context, colony.size)

        return [Phase(self.brood * self.sources, propose, self.select, obeys_mask=True)]
