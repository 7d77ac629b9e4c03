"""The differential move of L-SRTDE, whose scale factor follows the share of trials that succeed."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

FIRST_SUCCESS_RATE = 0.5


def usual_scale(success_rate: Array) -> Array:
    """The centre of F, from 0.4 to 0.65: steps lengthen while they succeed."""
    return 0.4 + 0.25 * jnp.tanh(5 * success_rate)


def leader_count(success_rate: Array, size: ArrayLike) -> Array:
    """How many of the best may lead a trial: most of them in a stall, and two in a rush."""
    members = jnp.asarray(size, success_rate.dtype)
    return jnp.maximum(2, (0.7 * members * jnp.exp(-7 * success_rate)).astype(np.int32))
