"""Drawing F and CR about a centre, and learning that centre from the trials that succeed."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from abcjax.operators.random import Stream
from abcjax.operators.score import Score

SPREAD = 0.1


def cauchy_scale(rng: Stream, rows: int, centre: Array | float) -> Array:
    """F ~ Cauchy(centre, 0.1), as if redrawn until positive, and capped at 1."""
    angle = rng.uniform(rows, jnp.arctan(-centre / SPREAD), math.pi / 2)
    # Rounding can carry the angle past either end, where the tangent has the wrong sign.
    return jnp.minimum(jnp.abs(centre + SPREAD * jnp.tan(angle)), 1)


def cauchy_rate(rng: Stream, rows: int, centre: ArrayLike) -> Array:
    """CR ~ Cauchy(centre, 0.1), clipped to [0, 1]."""
    return jnp.clip(centre + SPREAD * jnp.tan(rng.uniform(rows, -math.pi / 2, math.pi / 2)), 0, 1)


def normal_rate(rng: Stream, rows: int, centre: ArrayLike) -> Array:
    """CR ~ N(centre, 0.1), clipped to [0, 1]."""
    return jnp.clip(centre + SPREAD * rng.normal(rows), 0, 1)


def truncated_rate(rng: Stream, rows: int, centre: Array) -> Array:
    """CR ~ N(centre, 0.1), as if redrawn until it lies in [0, 1]."""
    unit = math.sqrt(2) * SPREAD
    level = rng.uniform(rows, lax.erf(-centre / unit), lax.erf((1 - centre) / unit))
    return jnp.clip(centre + unit * lax.erf_inv(level), 0, 1)


def gains(parents: Score, trials: Score) -> Array:
    """By how much each trial beat its parent: 0 if it did not, or if the gap is not finite."""
    before, after = parents.join(trials).merit().reshape(2, -1)
    gap = before - after
    return jnp.where((trials < parents) & jnp.isfinite(gap), gap, 0)


def relative_gains(parents: Score, trials: Score) -> Array:
    """The gains as shares of the largest; or 1 for each success, if none can be measured."""
    gain = gains(parents, trials)
    largest = jnp.minimum(gain.max(), 1 / jnp.finfo(gain.dtype).tiny)
    return jnp.where(largest > 0, gain / largest, trials < parents)


def weighted_mean(values: Array, weights: Array, otherwise: ArrayLike) -> Array:
    """Σwv / Σw, or ``otherwise`` if there is no weight."""
    total = weights.sum(dtype=values.dtype)
    return jnp.where(total > 0, (weights * values).sum() / total, otherwise)


def lehmer_mean(values: Array, weights: Array, otherwise: ArrayLike) -> Array:
    """Σwv² / Σwv, which leans to the larger values, or ``otherwise`` if Σwv is 0."""
    return weighted_mean(values, weights * values, otherwise)


def follow_successes(
    centres: Array, scale: Array, rate: Array, succeeded: Array, speed: ArrayLike
) -> Array:
    """JADE's (μ_F, μ_CR), moved towards the Lehmer mean of good F and the mean of good CR."""
    means = lehmer_mean(scale, succeeded, centres[0]), weighted_mean(rate, succeeded, centres[1])
    return centres + speed * (jnp.stack(means) - centres)
