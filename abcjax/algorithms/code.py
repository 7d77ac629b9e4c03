"""CoDE: three trials per member, each by another strategy."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from abcjax.algorithms.evolution import Evolution
from abcjax.algorithms.settings import setting
from abcjax.operators import Colony, Context, Proposal, Score, binomial_crossover, pick
from abcjax.operators.differential import donors, mutate, reflected, survive

_SCALES, _RATES = (1.0, 1.0, 0.8), (0.1, 0.9, 0.2)


class CoDE(Evolution):
    """Composite differential evolution: the best of three trials competes with its parent.

    Each trial draws (F, CR) from (1, 0.1), (1, 0.9) and (0.8, 0.2). With r ~ U(0, 1):

    1. x_r1 + F(x_r2 − x_r3), with binomial crossover.
    2. x_i + r(x_r1 − x_i) + F(x_r2 − x_r3), without crossover; these members may repeat.
    3. x_r1 + r(x_r2 − x_r3) + F(x_r4 − x_r5), with binomial crossover.

    Coordinates outside the box are reflected. The best trial replaces x_i unless it is worse.
    From the code of EDEV's authors; the paper was not consulted.
    """

    source = "Wang, Cai, Zhang, IEEE Trans. Evol. Comput. 15(1), 2011"
    fewest_sources = 6
    brood = 3

    sources: int = setting(30, static=True)
    """NP."""

    def breed(self, colony: Colony, context: Context, size: ArrayLike) -> Proposal:
        x, rng, rows = colony.x, context.rng, colony.size
        pair = rng.integers((3, rows), 3)
        scale = pick(jnp.array(_SCALES, rng.dtype), pair)[..., None]
        rate = pick(jnp.array(_RATES, rng.dtype), pair)
        first = mutate("rand/1", x, donors(rng, x, size, 3), scale[0])
        anyone = list(pick(x, rng.integers((3, rows), size)))
        second = mutate("current-to-rand/1", x, anyone, scale[1], pull=rng.uniform((rows, 1)))
        r1, r2, r3, r4, r5 = donors(rng, x, size, 5)
        third = r1 + rng.uniform((rows, 1)) * (r2 - r3) + scale[2] * (r4 - r5)
        trials = [
            binomial_crossover(rng, x, first, rate[0]),
            second,
            binomial_crossover(rng, x, third, rate[2]),
        ]
        return Proposal(reflected(context.box, jnp.concatenate(trials)))

    def select(self, colony: Colony, proposal: Proposal, score: Score, context: Context) -> Colony:
        assert proposal.mask is not None
        by_member = jax.tree.map(lambda part: part.reshape(3, -1).T, score)
        rows = colony.size * by_member.argbest() + jnp.arange(colony.size, dtype=jnp.int32)
        best = Proposal(pick(proposal.x, rows), proposal.mask[: colony.size])
        return survive(colony, best, score[rows])
