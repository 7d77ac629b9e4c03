"""Robust losses, which are SciPy's: each is a function ρ of a squared residual z."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

_LOSSES: dict[str, Callable[[Array], Array]] = {
    "linear": lambda z: z,
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(z) - 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


@jax.tree_util.register_static
@dataclass(frozen=True)
class Loss:
    """s² ρ(r²/s²) of a residual r, for a scale s."""

    name: str

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or self.name not in _LOSSES:
            raise ValueError(f"loss must be one of {', '.join(_LOSSES)}; got {self.name!r}")

    def of(self, residuals: Array, scale: Array) -> tuple[Array, Array]:
        """Each residual's loss, and ρ′: its weight in a step of reweighted least squares."""
        if self.name == "linear":
            return residuals**2, jnp.ones_like(residuals)
        value, slope = _with_slope(_LOSSES[self.name], (residuals / scale) ** 2)
        return scale**2 * value, slope

    def curvature(self, residuals: Array, scale: Array) -> Array:
        """ρ′ + 2zρ″, or next to nothing where that is negative: a weight in the covariance."""
        if self.name == "linear":
            return jnp.ones_like(residuals)
        z = (residuals / scale) ** 2
        slope, bend = _with_slope(lambda z: _with_slope(_LOSSES[self.name], z)[1], z)
        return jnp.maximum(slope + 2 * z * bend, jnp.finfo(z.dtype).eps)


def _with_slope(function: Callable[[Array], Array], z: Array) -> tuple[Array, Array]:
    return jax.jvp(function, (z,), (jnp.ones_like(z),))
