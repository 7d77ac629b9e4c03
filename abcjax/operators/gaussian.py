"""A normal distribution that learns its mean, shape and size from ranked samples, as in CMA-ES.

A sample is ``mean + unit · A z`` for a standard normal z, where A is the Cholesky factor of σ²C.
Everything is learned in terms of z, where the new covariance is a matrix M near the identity, and
then A ← A chol(M). That is the usual update of C, but it needs no eigenvectors, and it keeps its
digits at any condition number.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.typing import ArrayLike

from abcjax.operators.folding import widths
from abcjax.operators.phase import Box
from abcjax.operators.random import Stream
from abcjax.operators.rates import Rates
from abcjax.problems.elementary import log, unsigned_sinpi

# Limits on a deviation, in widths of the box.
WIDEST = 1 / 3
COLLAPSED = 1e-15


class Moments(NamedTuple):
    """The weighted moments of ranked samples. Those of a generation's parts add up to its own."""

    shift: Array
    """``[D]``: Σ w z over the better half."""
    scatter: Array
    """Σ ŵ z zᵀ over all, or its diagonal."""


class Gaussian(NamedTuple):
    """The distribution of one run. Its lengths are in a ``unit`` per coordinate."""

    mean: Array
    """``[D]``, in the problem's own coordinates."""
    factor: Array
    """A: ``[D, D]`` and lower triangular, or ``[D]`` if the covariance is diagonal."""
    shape_path: Array
    """p_c, in terms of z."""
    step_path: Array
    """p_σ."""
    age: Array
    """The generations it has learned from."""

    @classmethod
    def around(cls, mean: Array, step: ArrayLike, *, diagonal: bool) -> Self:
        """A round distribution with the deviation ``step``."""
        ones, still = jnp.ones_like(mean), jnp.zeros_like(mean)
        return cls(mean, (ones if diagonal else jnp.diag(ones)) * step, still, still, jnp.int32(0))

    @property
    def diagonal(self) -> bool:
        return self.factor.ndim == 1

    def deviations(self) -> Array:
        """``[D]``: the standard deviation of each coordinate."""
        return self.factor if self.diagonal else jnp.sqrt((self.factor**2).sum(-1))

    def points(self, z: Array, unit: Array) -> Array:
        """The samples that standard normal vectors ``[..., D]`` stand for."""
        return self.mean + unit * (z * self.factor if self.diagonal else _times(z, self.factor.T))

    def moments(self, z: Array, weights: Array) -> Moments:
        """The moments of the samples from ``z [N, D]``; see ``Rates.weights``."""
        squares = z * z
        # A bad sample counts as if it had the usual length, so it cannot remove too much.
        bounded = jnp.where(weights < 0, weights * len(self.mean) / squares.sum(-1), weights)
        scatter = _times(bounded, squares) if self.diagonal else _times(z.T, bounded[:, None] * z)
        return Moments(_times(jnp.maximum(weights, 0), z), scatter)

    def learn(self, moments: Moments, rates: Rates, unit: Array) -> Self:
        """The distribution after a generation."""
        drift = jnp.sqrt(rates.selected) * moments.shift  # standard normal if ranks are random
        age = self.age + 1
        step_path, growth, steady = control_step(self.step_path, drift, age, rates)
        factor, shape_path = self._reshaped(moments.scatter, drift, steady, rates)
        mean = self.points(moments.shift, unit)
        return type(self)(mean, growth * factor, shape_path, step_path, age)

    def confined(self, box: Box, rates: Rates) -> Self:
        """Limit the spread to the box, but keep enough for integers to reach their neighbours."""
        least = jnp.minimum(0.2, rates.selected / len(box.integer))
        return self.limited(jnp.where(box.integer, least / jnp.maximum(widths(box), 1), 0), WIDEST)

    def is_within(self, box: Box, deviation: ArrayLike = COLLAPSED) -> Array:
        """Whether every coordinate that can move has less than this deviation."""
        return ((self.deviations() < deviation) | (widths(box) == 0)).all()

    def limited(self, least: Array, most: ArrayLike) -> Self:
        """Cap the deviations at ``most``, and keep independent ones of at least ``least [D]``.

        Stretching a coordinate to ``least`` instead would let its correlations grow to 1.
        """
        if self.diagonal:
            return self._replace(factor=jnp.clip(self.factor, least, most))
        factor = self.factor * jnp.minimum(1, most / self.deviations())[:, None]
        raised = jnp.maximum(factor, least)
        return self._replace(factor=jnp.where(np.eye(len(least), dtype=bool), raised, factor))

    def _reshaped(
        self, scatter: Array, drift: Array, steady: Array, rates: Rates
    ) -> tuple[Array, Array]:
        """The new factor, and p_c in its terms. The path pauses unless the step is ``steady``."""
        rate = rates.shape_path
        path = _followed(self.shape_path, jnp.where(steady, drift, 0), rate)
        kept = rates.kept + jnp.where(steady, 0, rates.rank_one * rate * (2 - rate))
        if self.diagonal:
            root = jnp.sqrt(kept + rates.rank_one * path**2 + rates.rank_mu * scatter)
            return self.factor * root, path / root
        learned = rates.rank_one * jnp.outer(path, path) + rates.rank_mu * scatter
        identity = np.eye(len(path), dtype=path.dtype)
        # On a CPU, LAPACK shares a batch among the threads, which other groups of runs are using.
        root, path = lax.platform_dependent(
            kept * identity + learned, path, cpu=sequential_vmap(_factorised), default=_factorised
        )
        return _times(self.factor, root), path


def standard_normals(rng: Stream, shape: tuple[int, ...]) -> Array:
    """By Box and Muller's method, which a CPU vectorises, unlike ``rng.normal``. None is 0."""
    return jnp.sqrt(-2 * log(rng.uniform(shape))) * unsigned_sinpi(rng.uniform(shape))


def control_step(path: Array, drift: Array, age: Array, rates: Rates) -> tuple[Array, Array, Array]:
    """Cumulative step-size adaptation: steps grow if their path is longer than a random one.

    Returns the new p_σ, the factor on σ, and whether σ is steady, that is, not far too small.
    """
    dim, rate = len(path), rates.step_path
    path = _followed(path, drift, rate)
    square = (path * path).sum()
    usual = math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))
    growth = jnp.exp(jnp.clip(rate / rates.damping * (jnp.sqrt(square) / usual - 1), -1, 1))
    filled = 1 - (1 - rate) ** (2 * age.astype(path.dtype))
    return path, growth, square < filled * dim * (2 + 4 / (dim + 1))


def _factorised(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """The Cholesky factor L of the matrix, and L⁻¹ times the vector."""
    root = lax.linalg.cholesky(matrix, symmetrize_input=False)
    solved = lax.linalg.triangular_solve(root, vector[:, None], left_side=True, lower=True)
    return root, solved[:, 0]


def _followed(path: Array, drift: Array, rate: Array) -> Array:
    """A fading sum of drifts, which is standard normal if they are."""
    return (1 - rate) * path + jnp.sqrt(rate * (2 - rate)) * drift


def _times(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)
