"""L-SRTDE: differential evolution from two shrinking populations, steered by its success rate."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from abcjax.algorithms.base import MOST_SOURCES, Algorithm
from abcjax.algorithms.settings import setting
from abcjax.operators import Colony, Context, Proposal, Score, Stage, Stream, Update, partners, pick
from abcjax.operators.adaptation import lehmer_mean, relative_gains
from abcjax.operators.differential import mutate, rearranged, redrawn, shrinking_phases
from abcjax.operators.moves import crossover_mask
from abcjax.operators.score import count_true, invert
from abcjax.operators.success import FIRST_SUCCESS_RATE, leader_count, usual_scale
from abcjax.problems.elementary import stored


class Recent(NamedTuple):
    """X, a ring of the latest successes, and what is learned from them."""

    x: Array
    score: Score
    ranks: Array
    cursor: Array
    size: Array
    """The members of both populations are their first ``size`` rows."""
    success_rate: Array
    rates: Array
    """``[H]``: the remembered centres of CR."""
    slot: Array


class LSRTDE(Algorithm):
    """Success-rate adaptive differential evolution with linear population reduction.

    X is a ring of the latest successful trials, and T, the colony, holds the best of all time. With
    s the last generation's success rate, each of N trials crosses a random X_i with
    v = X_i + F(T_a − X_i) + F(X_b − T_d), where F is near 0.4 + 0.25 tanh 5s, a is among the best
    0.7N exp(−7s), b is drawn in proportion to exp(−3 rank/N), and d uniformly. A trial no worse
    than X_i overwrites the oldest of X. CR follows a history of the shares that successes took from
    v. N falls linearly from ``sources`` to 4 over the budget.

    From a description of its authors' code. A generation's trials are bred at once, where that code
    breeds one at a time; its accidents with the cursor and the last slots are left out. Resumed
    with a longer budget, the populations do not grow back.
    """

    source = "Stanovov, Semenkin, IEEE Congress on Evolutionary Computation, 2024"
    fewest_sources = 4

    sources: int | None = setting(None, static=True)  # type: ignore[assignment]
    """The first N; by default 20·D."""
    history: int = setting(5, low=1, high=10_000, static=True)
    """H."""

    def for_dimension(self, dim: int) -> Self:
        if self.sources is not None:
            return self
        return dataclasses.replace(self, sources=min(20 * dim, MOST_SOURCES))

    def start(self, colony: Colony, context: Context) -> Colony:
        dtype, zero = context.rng.dtype, jnp.int32(0)
        recent = Recent(
            x=colony.x,
            score=colony.score,
            ranks=jnp.arange(colony.size, dtype=np.int32),
            cursor=zero,
            size=jnp.int32(colony.size),
            success_rate=jnp.asarray(FIRST_SUCCESS_RATE, dtype),
            rates=jnp.ones(self.history, dtype),
            slot=zero,
        )
        return colony._replace(memory=recent)

    def cycle(self, dim: int) -> Sequence[Stage]:
        widest = self.for_dimension(dim).sources
        assert widest is not None
        return [
            Update(_sort_first_colony, lambda _, context: context.cycle == 0),
            *shrinking_phases(widest, _breed, self._select, obeys_mask=False),
        ]

    def member_mask(self, colony: Colony) -> Array:
        return colony.memory.size[..., None] > np.arange(colony.size, dtype=np.int32)

    def observe(self, colony: Colony) -> dict[str, Array]:
        recent = colony.memory
        return {
            "population": recent.size,
            "success_rate": recent.success_rate,
            "crossover": recent.rates.mean(),
        }

    def _select(self, colony: Colony, proposal: Proposal, score: Score, context: Context) -> Colony:
        assert proposal.mask is not None
        (parents, shares), old, rows = proposal.memo, colony.memory, len(proposal.x)
        won = (score <= parents) & proposal.mask
        count = count_true(won)
        planned = colony.size + (self.fewest_sources - colony.size) * context.progress
        size = jnp.clip(planned.astype(np.int32), self.fewest_sources, old.size)

        # The j-th success overwrites the j-th slot from the cursor on.
        slots = jnp.arange(rows, dtype=np.int32)
        turn = (slots - old.cursor) % old.size
        fresh, trial = (turn < count) & (slots < old.size), pick(_first(won), turn)
        x = jnp.where(fresh[:, None], pick(proposal.x, trial), old.x[:rows])
        ring = score[trial].where(fresh, old.score[:rows])
        ranks = ring.ranks()
        elite_x, elite = _merged(colony.x[:rows], colony.score[:rows], x, ring, ranks, fresh)

        kept = _first(ranks < size)
        mean = lehmer_mean(shares, relative_gains(parents, score), 1)
        rate = jnp.where(count > 0, (old.rates[old.slot] + mean) / 2, old.rates[old.slot])
        recent = Recent(
            x=old.x.at[:rows].set(pick(x, kept)),
            score=old.score.put(slice(rows), ring[kept].masked(slots < size)),
            ranks=old.ranks.at[:rows].set(pick(ranks, kept)),
            cursor=(old.cursor + count) % old.size % size,
            size=size,
            success_rate=count.astype(x.dtype) / old.size.astype(x.dtype),
            rates=old.rates.at[old.slot].set(rate),
            slot=(old.slot + (count > 0)) % self.history,
        )
        return colony._replace(
            x=colony.x.at[:rows].set(elite_x),
            score=colony.score.put(slice(rows), elite.masked(slots < size)),
            memory=recent,
        )


def _sort_first_colony(colony: Colony, context: Context) -> Colony:
    colony = rearranged(colony, colony.score.order(), colony.size)
    return colony.remember(x=colony.x, score=colony.score)


def _breed(rows: int, colony: Colony, context: Context) -> Proposal:
    recent, rng, size = colony.memory, context.rng, colony.memory.size
    own = rng.integers(rows, size)
    leaders = leader_count(recent.success_rate, size)
    leader = rng.integers(rows, leaders - (own < leaders))
    leader += leader >= own
    rank = _falling_rank(rng, size, avoid=pick(recent.ranks, leader))
    head = pick(invert(recent.ranks[:rows]), rank)
    (tail,) = partners(rng, size, [leader, head], 1)

    scale = usual_scale(recent.success_rate) + 0.02 * rng.normal((rows, 1))
    rate = pick(recent.rates, rng.integers(rows, len(recent.rates))) + 0.05 * rng.normal(rows)
    x, others = pick(recent.x, own), [pick(recent.x, head), pick(colony.x, tail)]
    mutant = mutate("current-to-best/1", x, others, scale, best=pick(colony.x, leader))
    taken = stored(crossover_mask(rng, x.shape, rate))
    trial = redrawn(rng, context.box, jnp.where(taken, mutant, x))
    memo = recent.score[own], taken.mean(-1, dtype=x.dtype)
    return Proposal(trial, jnp.arange(rows, dtype=np.int32) < size, memo)


def _falling_rank(rng: Stream, size: Array, avoid: Array) -> Array:
    """Ranks other than ``avoid``, drawn in proportion to exp(−3 rank/N) by inverting their sum."""
    decay = 3 / size.astype(rng.dtype)
    start, end = (jnp.exp(-decay * rank.astype(rng.dtype)) for rank in (avoid, avoid + 1))
    level = rng.uniform(avoid.shape, float(np.exp(-3)) + start - end, 1.0)
    level = jnp.where(level <= start, level - (start - end), level)
    return jnp.minimum((-jnp.log(level) / decay).astype(np.int32), size - 1)


def _first(flags: Array) -> Array:
    """All indices: those where ``flags`` holds, and then the others, both in order."""
    before = jnp.cumsum(flags, dtype=np.int32)
    index = jnp.arange(len(flags), dtype=np.int32)
    return invert(jnp.where(flags, before - 1, before[-1] + index - before))


def _merged(
    x: Array, score: Score, ring_x: Array, ring: Score, ranks: Array, fresh: Array
) -> tuple[Array, Score]:
    """The best of a sorted population and the ``fresh`` members of the ring, sorted."""
    order, index = invert(ranks), jnp.arange(len(x), dtype=np.int32)
    newcomer = pick(fresh, order)
    ahead = count_true(score[None, :] <= ring[order][:, None])
    place = jnp.where(newcomer, ahead + jnp.cumsum(newcomer, dtype=np.int32) - 1, len(x))
    arrival = jnp.full(len(x), -1, np.int32).at[place].max(order, mode="drop")
    new = arrival >= 0
    member, arrival = (
        jnp.maximum(index - jnp.cumsum(new, dtype=np.int32), 0),
        jnp.maximum(arrival, 0),
    )
    points = jnp.where(new[:, None], pick(ring_x, arrival), pick(x, member))
    return points, ring[arrival].where(new, score[member])
