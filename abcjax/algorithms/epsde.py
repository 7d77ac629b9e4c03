"""EPSDE: an ensemble of strategies and of values for F and CR."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from abcjax.algorithms.evolution import Evolution
from abcjax.algorithms.settings import setting
from abcjax.operators import Colony, Context, Proposal, Score, binomial_crossover, pick, roulette
from abcjax.operators.differential import donors, mutate, redrawn, survive

_SETTINGS = (3, 6, 9)  # strategies, values of F, values of CR
_COUNT = int(np.prod(_SETTINGS))
_WINDOW = 11


class Experience(NamedTuple):
    successes: Array
    """How often each setting stands in the list of successes."""
    failure_rates: Array
    """Those of the last generations."""
    best_x: Array
    best: Score
    """The best it has seen, which in an ensemble may since have gone to another method."""


class EPSDE(Evolution):
    """Differential evolution with an ensemble of parameters and strategies.

    A setting is one of best/2/bin, rand/1/bin and current-to-rand/1 (no crossover, and a uniform
    pull per coordinate), an F from 0.4, 0.5, …, 0.9 and a CR from 0.1, 0.2, …, 0.9. F is jittered
    per coordinate by N(0, 0.001). In each generation every member takes a new setting: from the
    list of past successes, with the mean failure rate of the last 11 generations as probability,
    and otherwise uniformly. A better trial replaces its parent and its setting joins the list; if
    it came from the list, a random entry leaves.

    From the code of EDEV's authors; the paper was not consulted. Readings: coordinates outside the
    box are drawn anew, and the entries that leave in one generation are drawn with replacement.
    """

    source = "Mallipeddi, Suganthan, Pan, Tasgetiren, Applied Soft Computing 11(2), 2011"
    fewest_sources = 5

    sources: int = setting(50, static=True)
    """NP."""

    def start(self, colony: Colony, context: Context) -> Colony:
        rates = jnp.zeros(_WINDOW, context.rng.dtype)
        nothing = colony.score[0].masked(False)
        memory = Experience(jnp.zeros(_COUNT, np.int32), rates, context.box.start_lower, nothing)
        return colony._replace(memory=memory)

    def breed(self, colony: Colony, context: Context, size: ArrayLike) -> Proposal:
        x, rng, past, rows = colony.x, context.rng, colony.memory, colony.size
        failure_rate = past.failure_rates.sum() / jnp.clip(context.cycle, 1, _WINDOW)
        listed = rng.bernoulli(rows, failure_rate) & past.successes.any()
        proven = roulette(rng, past.successes.astype(rng.dtype), rows)
        chosen = jnp.where(listed, proven, rng.integers(rows, _COUNT))
        strategy, f, cr = jnp.unravel_index(chosen[:, None], _SETTINGS)
        scale = 0.4 + 0.1 * f.astype(rng.dtype) + 0.001 * rng.normal(x.shape)
        others = donors(rng, x, size, 4)
        mutant = jnp.where(
            strategy == 0,
            mutate("best/2", x, others, scale, best=_with_best(colony).best_x),
            mutate("rand/1", x, others, scale),
        )
        trial = jnp.where(
            strategy == 2,
            mutate("current-to-rand/1", x, others, scale, pull=rng.uniform(x.shape)),
            binomial_crossover(rng, x, mutant, 0.1 + 0.1 * cr[:, 0].astype(rng.dtype)),
        )
        return Proposal(redrawn(rng, context.box, trial), memo=(chosen, listed))

    def select(self, colony: Colony, proposal: Proposal, score: Score, context: Context) -> Colony:
        assert proposal.mask is not None
        (chosen, listed), won, rng = proposal.memo, score < colony.score, context.rng
        colony = survive(colony, proposal, score, ties=False)
        past = _with_best(colony)
        leaving = roulette(rng, past.successes.astype(rng.dtype), colony.size)
        kept = jnp.maximum(past.successes.at[leaving].subtract((won & listed).astype(np.int32)), 0)
        rate = 1 - won.sum(dtype=rng.dtype) / jnp.maximum(proposal.mask.sum(dtype=rng.dtype), 1)
        return colony._replace(memory=past).remember(
            successes=kept.at[chosen].add(won.astype(np.int32)),
            failure_rates=past.failure_rates.at[context.cycle % _WINDOW].set(rate),
        )


def _with_best(colony: Colony) -> Experience:
    past, index = colony.memory, colony.score.argbest()
    best = colony.score[index]
    newer = best <= past.best
    best_x = jnp.where(newer, pick(colony.x, index), past.best_x)
    return past._replace(best_x=best_x, best=best.where(newer, past.best))
