"""SaDE: strategies and crossover rates learnt from recent successes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from abcjax.algorithms.evolution import Evolution
from abcjax.algorithms.settings import setting
from abcjax.operators import Colony, Context, Proposal, Score, binomial_crossover, pick, roulette
from abcjax.operators.adaptation import truncated_rate
from abcjax.operators.differential import donors, mutate, redrawn, survive
from abcjax.operators.score import count_true

_CROSSED = ("rand/1", "current-to-best/2", "rand/2")
_STRATEGIES = len(_CROSSED) + 1
# Counting rates by the hundredth gives their median without a sort in every generation.
_BINS = 100


class Record(NamedTuple):
    """The trials of the last LP generations."""

    tally: Array
    """``[4, 101]``: each strategy's successes by CR, and then its failures."""
    cells: Array
    """``[LP, NP]``: where each trial is counted in the flattened tally."""


class SaDE(Evolution):
    """Self-adaptive differential evolution, which learns among four strategies.

    They are rand/1/bin, current-to-best/2/bin, rand/2/bin and current-to-rand/1, which has a
    uniform pull and no crossover. F ~ N(0.5, 0.3), and CR ~ N(m, 0.1) within [0, 1]. For the first
    ``window`` generations the strategies are equally likely and m = 0.5. After that each is drawn
    in proportion to 0.01 plus its success rate over the last ``window`` generations, and its m is
    the median of its successful CR. Coordinates outside the box are drawn anew.

    From its authors' code; the paper was not consulted. Readings: members draw their strategies
    independently; the median is taken to the nearest hundredth, and is 0.5 for a strategy without
    a recent success.
    """

    source = "Qin, Huang, Suganthan, IEEE Trans. Evol. Comput. 13(2), 2009"
    fewest_sources = 6

    sources: int = setting(50, static=True)
    """NP."""
    window: int = setting(50, low=1, high=1000, static=True)
    """LP."""

    def start(self, colony: Colony, context: Context) -> Colony:
        tally = jnp.zeros((_STRATEGIES, _BINS + 1), np.int32)
        nowhere = jnp.full((self.window, self.sources), tally.size, np.int32)
        return colony._replace(memory=Record(tally, nowhere))

    def breed(self, colony: Colony, context: Context, size: ArrayLike) -> Proposal:
        x, rng, rows = colony.x, context.rng, colony.size
        weights, medians = self._learned(colony)
        strategy = roulette(rng, weights, rows)
        rate = truncated_rate(rng, rows, medians, strategy)
        scale = 0.5 + 0.3 * rng.normal((rows, 1))
        others, best = donors(rng, x, size, 5), pick(x, colony.score.argbest())
        mutants = [mutate(name, x, others, scale, best=best) for name in _CROSSED]
        which = jnp.broadcast_to(strategy[:, None], x.shape)
        mutant = lax.select_n(jnp.minimum(which, len(mutants) - 1), *mutants)
        trial = jnp.where(
            which < len(mutants),
            binomial_crossover(rng, x, mutant, rate),
            mutate("current-to-rand/1", x, others, scale, pull=rng.uniform((rows, 1))),
        )
        return Proposal(redrawn(rng, context.box, trial), memo=(strategy, rate))

    def select(self, colony: Colony, proposal: Proposal, score: Score, context: Context) -> Colony:
        (tally, cells), (strategy, rate) = colony.memory, proposal.memo
        hundredth = jnp.minimum((rate * _BINS).astype(np.int32), _BINS - 1)
        new = strategy * (_BINS + 1) + jnp.where(score <= colony.score, hundredth, _BINS)
        oldest = context.cycle % self.window
        counts = tally.ravel().at[cells[oldest]].add(-1, mode="drop").at[new].add(1)
        return survive(colony, proposal, score).remember(
            tally=counts.reshape(tally.shape), cells=cells.at[oldest].set(new)
        )

    def observe(self, colony: Colony) -> dict[str, Array]:
        weights, medians = self._learned(colony)
        return {"strategy_use": weights / weights.sum(), "crossover": medians}

    def _learned(self, colony: Colony) -> tuple[Array, Array]:
        """Compute each strategy's weight and its centre m of CR."""
        tally, dtype = colony.memory.tally, colony.x.dtype
        learnt = tally.sum() == colony.memory.cells.size
        running = jnp.cumsum(tally, -1, np.int32)
        successes, tries = running[:, -2], running[:, -1]
        weights = 0.01 + successes.astype(dtype) / jnp.maximum(tries, 1)
        median = (count_true(2 * running < successes[:, None]).astype(dtype) + 0.5) / _BINS
        return jnp.where(learnt, weights, 1), jnp.where(learnt & (successes > 0), median, 0.5)
