"""The code from which commit ef974ef computed the study beside this file."""

import numpy as np

from abcjax import BeeColony
from abcjax.operators import basic_move, scout

CENTRE, WEIGHTS, OPTIONS, LOG = 0.25, np.ones(3), {"shift": 1.0}, []


def traced(x):
    return (WEIGHTS * (x - CENTRE) ** 2).sum()


def hosted(x):
    return float(traced(x))


def noisy(x):
    LOG.append(x)
    return hosted(x) + OPTIONS["shift"] + np.random.normal(0, 1e-3)


class Cautious(BeeColony):
    def cycle(self, dim):
        return [*self.forage(basic_move), scout(self.limit)]


def sampler(fun, bounds, max_evals, seed):
    fun(np.random.default_rng(seed).uniform(*bounds.T, (max_evals, len(bounds))))
