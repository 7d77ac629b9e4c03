"""MEABC, whose sources choose among three search equations, and MEABC-LM."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from abcjax.algorithms.base import Algorithm
from abcjax.algorithms.regimes import GuidedByLM
from abcjax.algorithms.settings import setting
from abcjax.operators import Colony, Context, Edit, Outcome, Stage, Update, forage, partners, pick
from abcjax.operators.guided import guided_step

_BASIC, _GUIDED, _FROM_BEST = _EQUATIONS = np.arange(3, dtype=np.int32)


class MEABC(Algorithm):
    """Multi-strategy ensemble ABC: each source keeps a search equation until it fails.

    With g the best point and ψ ~ U(0, ``pull``), every source makes one trial per cycle by

    1. v_j = x_ij + φ(x_ij − x_kj),
    2. v_j = x_ij + φ(x_ij − x_kj) + ψ(g_j − x_ij), or
    3. v_j = g_j + φ(g_j − x_kj).

    It starts with a random equation, and after a failure takes one of the other two. There are no
    onlookers and no scouts.

    A reconstruction: the equations and constants are recalled, and the paper was not consulted.
    """

    source = "Wang, Wu, Rahnamayan, Sun, Liu, Pan, Information Sciences 279, 2014"
    reconstruction = True

    sources: int = setting(50, static=True)
    pull: float = setting(1.5, low=0)
    """C."""
    update: str = setting("synchronous", choices=("synchronous", "sequential"))
    """Whether the bees move at once, or one at a time as in the paper."""

    def start(self, colony: Colony, context: Context) -> Colony:
        return colony._replace(memory=context.rng.integers(self.sources, 3))

    def cycle(self, dim: int) -> Sequence[Stage]:
        return forage(self.sources, self._move, update=self.update, learn=switch_after_failure)

    def observe(self, colony: Colony) -> dict[str, Array]:
        return {"equation_use": (colony.memory[:, None] == _EQUATIONS).mean(0, colony.x.dtype)}

    def _move(self, colony: Colony, bees: Array, context: Context) -> Edit:
        rng, equation = context.rng, pick(colony.memory, bees)
        j = rng.integers(bees.shape, colony.dim)
        (k,) = partners(rng, colony.size, [bees], 1)
        own, best = pick(colony.x, bees, j), pick(context.best_x, j)
        base = jnp.where(equation == _FROM_BEST, best, own)
        gap = jnp.where(equation == _GUIDED, best - own, 0)
        return Edit(j, guided_step(rng, base, pick(colony.x, k, j), gap, self.pull))


class MEABCLM(MEABC, GuidedByLM):
    """MEABC in which the landscape measure LM chooses the equation.

    In each cycle all sources take equation 3 if LM < ``smooth_below``, equation 1 if
    LM > ``rugged_above``, and equation 2 otherwise.

    A reconstruction: the thesis announces this variant and breaks off before it defines it, so the
    rule and its thresholds are guesses.
    """

    family = "meabc-lm"
    source = "The LM thesis, abstract"

    def cycle(self, dim: int) -> Sequence[Stage]:
        return [Update(self._choose), *forage(self.sources, self._move, update=self.update)]

    def _choose(self, colony: Colony, context: Context) -> Colony:
        return colony._replace(memory=jnp.full(self.sources, _FROM_BEST - self._regime(colony)))


def switch_after_failure(colony: Colony, outcome: Outcome, context: Context) -> Colony:
    """Give each source that tried and failed one of the other two equations."""
    (other,) = partners(context.rng, 3, [colony.memory], 1)
    failed = (outcome.visits > 0) & ~outcome.improved
    return colony._replace(memory=jnp.where(failed, other, colony.memory))
