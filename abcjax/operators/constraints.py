"""The constraints at one point, in the smooth form that derivatives need."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Constraints(NamedTuple):
    """``low ≤ value ≤ high``. Each field is ``[M]``, and a missing limit is infinite."""

    value: Array
    low: Array
    high: Array
    is_equality: Array
    """Whether the limits are one number, widened by the tolerance."""

    @classmethod
    def at_most_zero(cls, value: Array) -> "Constraints":
        zero = jnp.zeros_like(value)
        return cls(value, zero - np.inf, zero, zero > 0)

    def violation(self) -> Array:
        """How far each value lies outside its limits."""
        above = jnp.where(self.value > self.high, self.value - self.high, 0)
        return jnp.where(self.value < self.low, self.low - self.value, above)

    def without_tolerance(self) -> "Constraints":
        """The same constraints, with equalities that must hold exactly."""
        middle = (self.low + self.high) / 2
        low, high = (jnp.where(self.is_equality, middle, end) for end in (self.low, self.high))
        return self._replace(low=low, high=high)

    def join(self, *others: "Constraints") -> "Constraints":
        """These constraints followed by the others."""
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), self, *others)


ConstraintsAt = Callable[[Array], Constraints]


def no_constraints(x: Array) -> Constraints:
    return Constraints.at_most_zero(x[:0])


def with_jacobian(constraints_at: ConstraintsAt, x: Array) -> tuple[Constraints, Array]:
    """The constraints at ``x`` and their ``[M, D]`` Jacobian, in min(M, D) reverse passes."""

    def values(x: Array) -> tuple[Array, Any]:
        constraints = constraints_at(x)
        return constraints.value, constraints

    value, pull_back, constraints = jax.vjp(values, x, has_aux=True)
    if len(value) <= len(x):
        return constraints, jax.vmap(pull_back)(jnp.eye(len(value), dtype=value.dtype))[0]
    return constraints, jax.jacrev(pull_back)(jnp.zeros_like(value))[0].T
