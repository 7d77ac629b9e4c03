"""Races: candidates run side by side, and those that a rank test rules out are dropped."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from abcjax.algorithms import Algorithm
from abcjax.study.tuning.candidates import Candidates
from abcjax.study.tuning.rank_model import RankModel

ALPHA = 0.05
LEAST_STEPS = 8
"""A budget must pay for this many steps of one candidate: a race of four."""
_MOST_CANDIDATES = 500
_DRAWS_PER_PLACE = 6
_DEVIATIONS = 0.3, 0.1  # of the draws for the second race, and for the last

Step = Callable[[Sequence[Algorithm], int], np.ndarray]
"""For some candidates and a step's number, their ``[blocks, candidates]`` costs."""


def best_of(candidates: Candidates, step: Step, budget: int, seed: int) -> Algorithm:
    """The winner of the last of several races, each among the elites and others drawn near them.

    A model of all ranks so far chooses the draws that enter a race, and the elites among its
    survivors. ``budget`` counts the steps of single candidates. The first elite is the base itself.
    """
    rng, model, number = np.random.default_rng(seed), RankModel(candidates), 0
    elites, kept = [candidates.base], 2 + int(math.log2(len(candidates.space)))
    races = min(kept + 1, budget // LEAST_STEPS)
    for race, deviation in enumerate([1, *np.geomspace(*_DEVIATIONS, races - 1)]):
        share = budget // (races - race)
        count = min(share // 2, _MOST_CANDIDATES)  # half of the share goes to the first step
        elites = elites[: count - 1]
        drawn = candidates.drawn(elites, count * _DRAWS_PER_PLACE, deviation, rng)
        alive = [*elites, *model.best_first(drawn)][:count]
        costs = np.empty((0, len(alive)))
        while 1 < len(alive) <= share:
            new = step(alive, number)
            model.observe(alive, new, number)
            number, share, budget = number + 1, share - len(alive), budget - len(alive)
            costs = np.concatenate([costs, new])
            order = survivors(costs)
            alive, costs = [alive[n] for n in order], costs[:, order]
        elites = model.best_first(alive)[:kept]
    return elites[0]


def survivors(costs: np.ndarray) -> np.ndarray:
    """The columns that Friedman's test and Conover's leave level with the best, best first."""
    from scipy import stats

    from abcjax.report.stats import friedman  # reports load Matplotlib, which a study does not need

    ranks, (blocks, count) = stats.rankdata(costs, axis=1), costs.shape
    sums = ranks.sum(0)
    order = np.argsort(sums, kind="stable")
    if not friedman(ranks).p_value < ALPHA:
        return order
    freedom = (blocks - 1) * (count - 1)
    variance = 2 * (blocks * (ranks**2).sum() - (sums**2).sum()) / freedom
    return order[sums[order] - sums.min() <= stats.t.isf(ALPHA / 2, freedom) * math.sqrt(variance)]
