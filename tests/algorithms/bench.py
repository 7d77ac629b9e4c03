"""A bench on which operators run alone, in float32, without the engine."""

import jax
import jax.numpy as jnp
import numpy as np

from abcjax.operators import Box, Colony, Context, Score, Stream

QUICK = {"xla_backend_optimization_level": 0}
KEY = np.array([1, 2], np.uint32)


def computed(function, draws=None):
    """``function(rng)`` as one compiled program, for one stream or for many."""

    def one(key):
        return function(Stream(key, np.float32))

    keys = KEY if draws is None else np.random.default_rng(0).integers(2**32, size=(draws, 2))
    program = jax.jit(one if draws is None else jax.vmap(one), compiler_options=QUICK)
    return jax.tree.map(np.asarray, program(keys.astype(np.uint32)))


def floats(*values):
    return jnp.array(values, np.float32)


def context(rng, dim=1, cycle=0, progress=0.0, reach=1e6):
    upper = jnp.full(dim, reach, np.float32)
    box = Box(-upper, upper, -upper, upper, jnp.zeros(dim, bool))
    cycle, progress = jnp.int32(cycle), jnp.float32(progress)
    return Context(rng, box, upper, Score(upper[0]), cycle, cycle, progress, cycle, cycle)


def started(algorithm, rng, values):
    """A colony in one dimension whose points equal their values."""
    colony = Colony(values[:, None], Score(values), jnp.zeros(len(values), np.int32))
    return algorithm.start(colony, context(rng))
