"""DEET, which picks its mutations by fitness-distance correlation, and DEET-LM."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from abcjax import landscape
from abcjax.algorithms.evolution import Evolution
from abcjax.algorithms.regimes import GuidedByLM, regime
from abcjax.algorithms.settings import setting
from abcjax.operators import Colony, Context, Proposal, Score, binomial_crossover, partners, pick
from abcjax.operators.adaptation import (
    cauchy_rate,
    cauchy_scale,
    follow_successes,
    relative_gains,
    weighted_mean,
)
from abcjax.operators.archive import Archive
from abcjax.operators.differential import among_best, members, midway, mutate, survive

_EXPLOIT, _BALANCE, _EXPLORE = range(3)


class Experience(NamedTuple):
    state: Array
    chances: Array
    """For each state, the probability of its first mutation."""
    centres: Array
    """μ_F and μ_CR."""
    archive: Archive
    archived: Score


class _Stateful(Evolution):
    """All of DEET but the rule that tells its state."""

    reconstruction = True
    revision = 2

    elite: float = setting(0.05, low=0, high=1)
    """p."""
    learning_rate: float = setting(0.1, low=0, high=1)
    """c1, for F and CR."""
    choice_rate: float = setting(0.1, low=0, high=1)
    """How fast the probabilities of the mutations follow their improvements."""
    patience: int = setting(32, low=0)
    """Q."""

    def start(self, colony: Colony, context: Context) -> Colony:
        chances, centres = (jnp.full(count, 0.5, context.rng.dtype) for count in (3, 2))
        archive, archived = Archive.empty(self.sources, colony.x), colony.score.masked(False)
        memory = Experience(jnp.int32(_BALANCE), chances, centres, archive, archived)
        return colony._replace(memory=memory)

    def breed(self, colony: Colony, context: Context, size: ArrayLike) -> Proposal:
        x, rng, past, rows = colony.x, context.rng, colony.memory, colony.size
        state, own = self._regime(colony), members(x, size)
        scale, rate = (
            cauchy_scale(rng, rows, past.centres[0]),
            cauchy_rate(rng, rows, past.centres[1]),
        )
        first = rng.bernoulli(rows, past.chances[state])
        r1, r2 = partners(rng, size, [own], 2)
        rank = jnp.where(state == _EXPLOIT, 0, among_best(rng, rows, size, self.elite))
        # All six mutations have the form a + F(b − a) + F(c − x̃).
        a = jnp.where(first != (state == _EXPLORE), own, r1)
        b = jnp.where(state == _EXPLORE, r1, pick(colony.score.order(), rank))
        c = jnp.where(first & (state != _EXPLORE), r1, r2)
        others = [pick(x, c), past.archive.donor(rng, x, size, r1, r2)]
        mutant = mutate("current-to-best/1", pick(x, a), others, scale[:, None], best=pick(x, b))
        trial = binomial_crossover(rng, x, midway(context.box, mutant, x), rate)
        return Proposal(trial, memo=(state, first, scale, rate))

    def select(self, colony: Colony, proposal: Proposal, score: Score, context: Context) -> Colony:
        assert proposal.mask is not None
        (state, first, scale, rate), past = proposal.memo, colony.memory
        won = (score <= colony.score) & proposal.mask
        improved = score < colony.score

        chance = past.chances[state]
        merited = weighted_mean(
            first.astype(scale.dtype), relative_gains(colony.score, score), chance
        )
        chance = jnp.clip(chance + self.choice_rate * (merited - chance), 0.1, 0.9)

        slots = past.archive.slots(context.rng, won, self.sources, fair=False)
        worthy = colony.score <= past.archived[jnp.minimum(slots, self.sources - 1)]
        archive, slots = past.archive.store(colony.x, jnp.where(worthy, slots, self.sources))
        memory = Experience(
            state,
            past.chances.at[state].set(chance),
            follow_successes(past.centres, scale, rate, improved, self.learning_rate),
            archive,
            past.archived.put(slots, colony.score),
        )

        colony = survive(colony, proposal, score)
        failures = jnp.where(won, 0, colony.trials + proposal.mask)
        stuck = (failures > self.patience) & proposal.mask
        stuck = stuck.at[colony.score.argbest()].set(False)
        return colony._replace(
            x=jnp.where(stuck[:, None], proposal.x, colony.x),
            score=score.where(stuck, colony.score),
            trials=jnp.where(stuck, 0, failures),
            memory=memory,
        )

    def observe(self, colony: Colony) -> dict[str, Array]:
        return {"state": colony.memory.state + 1}

    def _regime(self, colony: Colony) -> Array:
        raise NotImplementedError


class DEET(_Stateful):
    """Differential evolution that exploits or explores by fitness-distance correlation.

    With R that correlation and μ = ``correlation``, a generation is in state 1 if R > μ, state 3 if
    R < 1 − μ, and else state 2. Each member draws one of the state's two mutations, where x̃ comes
    from population and archive together:

    1. x_i + F(g − x_i) + F(x_r1 − x̃), or x_r1 + F(g − x_r1) + F(x_r2 − x̃).
    2. The same, with one of the best ``elite`` share in place of g.
    3. x_r1 + F(x_r2 − x̃), or x_i + F(x_r1 − x_i) + F(x_r2 − x̃).

    Their probabilities follow their shares of the improvement, within 0.1 and 0.9. F and CR adapt
    to the strict improvements as in JADE, but both are Cauchy, as the LM thesis prints them. A
    trial replaces its parent unless it is worse. The parent enters a full archive only in place of
    a random entry that is no better. After more than ``patience`` failures, any member but the
    best yields to its trial.

    A reconstruction from the LM thesis. The mutations of states 2 and 3, the probability update,
    the escape from stagnation, JADE's repair at the bounds, and all constants but μ are guesses.
    """

    source = "Li, Li, Soft Computing 24(15), 2020, as the LM thesis describes it"

    correlation: float = setting(0.85, low=0.5, high=1)
    """μ."""

    def _regime(self, colony: Colony) -> Array:
        correlation = landscape.fdc(colony.x, colony.score.merit())
        return regime(-correlation, -self.correlation, self.correlation - 1)


class DEETLM(GuidedByLM, _Stateful):
    """DEET in which the landscape measure LM tells the state.

    It is 1 (exploit) if LM < ``smooth_below``, 3 (explore) if LM > ``rugged_above``, and else 2.

    A reconstruction, as DEET is. The thesis says only that LM replaces the correlation, so the
    thresholds are guesses too.
    """

    family = "deet-lm"
    source = "The LM thesis, section 4.1"

    sources: int = setting(100, static=True)
    """NP."""
