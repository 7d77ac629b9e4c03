"""Colonies and contexts built by hand, for calling operators directly."""

import jax.numpy as jnp
import numpy as np

from abcjax.operators import Box, Colony, Context, Score, Stream


def stream(seed=0):
    return Stream(
        jnp.asarray(np.random.SeedSequence(seed).generate_state(2)), jnp.result_type(float)
    )


def colony_of(x, values, trials=None, memory=None):
    trials = np.zeros(len(x)) if trials is None else trials
    score = Score(jnp.asarray(values, float))
    return Colony(jnp.asarray(x, float), score, jnp.asarray(trials, np.int32), memory)


def context_for(colony, seed=0, bound=1e6):
    high = jnp.full(colony.dim, bound)
    box = Box(-high, high, -high, high, jnp.zeros(colony.dim, bool))
    best, zero, plenty = colony.score.argbest(), jnp.int32(0), jnp.int32(10**9)
    return Context(
        stream(seed), box, colony.x[best], colony.score[best], zero, zero, 0.0, plenty, plenty
    )
