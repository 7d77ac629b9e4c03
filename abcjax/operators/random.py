"""Random numbers for use inside the loop.

``jax.random`` seeds a run but does not serve its loop: on a CPU each call site compiles a loop of
its own and costs more than a cheap objective. Here word ``n`` of a stream is a keyed hash of ``n``,
which XLA fuses into whatever uses it. Nothing is carried from draw to draw, so a run's numbers
cannot depend on the runs beside it.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

Shape = int | tuple[int, ...]


def _mix(word: Array) -> Array:
    """A 32-bit permutation with full avalanche; the constants are Wellons's ``lowbias32``."""
    for shift, factor in ((16, 0x7FEB352D), (15, 0x846CA68B)):
        word = lax.mul(word ^ (word >> np.uint32(shift)), np.uint32(factor))
    return word ^ (word >> np.uint32(16))


@jax.jit
def hash_words(key: Array, counters: Array) -> Array:
    """The words at ``counters`` of the stream that two ``uint32`` name."""
    return _mix(_mix(counters + key[0]) ^ key[1])


class Stream:
    """The random numbers of one phase of one run. Every call gives fresh, independent draws.

    The position in the stream is counted while tracing, so draw outside ``lax`` loops: a draw in
    a loop's body would repeat. Draw a row per iteration beforehand instead.
    """

    def __init__(self, key: Array, dtype: DTypeLike, start: int = 0) -> None:
        self._key = key
        self._position = start
        self.dtype = np.dtype(dtype)

    def bits(self, shape: Shape = ()) -> Array:
        """Uniform ``uint32`` words."""
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        count = math.prod(shape)
        counters = lax.iota(np.uint32, count).reshape(shape) + np.uint32(self._position)
        self._position += count
        return hash_words(self._key, counters)

    def uniform(
        self, shape: Shape = (), low: Array | float = 0.0, high: Array | float = 1.0
    ) -> Array:
        """U(low, high), on a grid of 2³¹ points (2²³ in float32) that excludes both ends."""
        kept = min(31, np.finfo(self.dtype).nmant)
        # Signed integers convert to floats in one vector instruction; unsigned ones do not.
        whole = (self.bits(shape) >> np.uint32(32 - kept)).astype(np.int32)
        return low + (high - low) * ((whole.astype(self.dtype) + 0.5) * 2.0**-kept)

    def integers(self, shape: Shape, count: ArrayLike) -> Array:
        """Uniform on 0 … count − 1."""
        return (self.uniform(shape) * jnp.asarray(count, self.dtype)).astype(np.int32)

    def bernoulli(self, shape: Shape, probability: ArrayLike) -> Array:
        """True with the given probability."""
        return self.uniform(shape) < probability

    def normal(self, shape: Shape = ()) -> Array:
        """Standard normal."""
        return math.sqrt(2) * lax.erf_inv(self.uniform(shape, -1.0, 1.0))
