"""How the CEC suites assemble base functions: shifted, rotated, hybrid and composed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from abcjax.problems.definition import Problem, cube
from abcjax.problems.elementary import linear
from abcjax.problems.functions import lunacek, sphere

Base = Callable[[Array], Array]
Form = Callable[[Any, Array], Array]
"""``form(matrices, y)``: the values ``[N]`` at offsets ``y = x − o`` of shape ``[D, N]``."""


class Part(NamedTuple):
    """A form with its matrices, into which all constant scales and permutations are folded."""

    form: Form
    matrices: Any


def compact(matrix: np.ndarray) -> np.ndarray:
    """A copy of ``matrix``, or just its diagonal if it has nothing else."""
    diagonal = np.diag(matrix)
    return np.array(diagonal if np.array_equal(matrix, np.diag(diagonal)) else matrix, order="C")


@dataclass(frozen=True)
class Linear:
    """base(M y)."""

    base: Base

    def __call__(self, matrix: Array, y: Array) -> Array:
        return self.base(linear(matrix, y))


def linear_part(base: Base, matrix: np.ndarray) -> Part:
    return Part(Linear(base), compact(matrix))


@dataclass(frozen=True)
class TwoFunnels:
    """lunacek(A y, B y)."""

    def __call__(self, matrices: Any, y: Array) -> Array:
        funnels, ripples = matrices
        return lunacek(linear(funnels, y), linear(ripples, y))


@dataclass(frozen=True)
class Hybrid:
    """The sum of base functions over consecutive slices of M y."""

    bases: tuple[Base, ...]
    sizes: tuple[int, ...]

    def __call__(self, matrix: Array, y: Array) -> Array:
        slices = jnp.split(linear(matrix, y), np.cumsum(self.sizes[:-1]))
        values = [base(z) for base, z in zip(self.bases, slices, strict=True)]
        return sum(values[1:], values[0])


@dataclass(frozen=True)
class Single:
    """The kernel of one form around one centre."""

    form: Form

    def __call__(self, data: Any, x: Array, keys: Array | None) -> Array:
        centre, matrices = data
        return self.form(matrices, (x - centre).T)


@dataclass(frozen=True)
class Composition:
    """The kernel that blends forms by the distance to their centres, as from CEC2013 on."""

    forms: tuple[Form, ...]
    widths: tuple[float, ...]
    factors: tuple[float, ...]

    def __call__(self, data: Any, x: Array, keys: Array | None) -> Array:
        centres, matrices = data
        weighted, weights, plain = [], [], []
        on_centre = jnp.zeros(len(x), bool)
        exact = jnp.zeros(len(x), x.dtype)
        for k, form in enumerate(self.forms):
            y = x.T - centres[k][:, None]
            value = self.factors[k] * form(matrices[k], y) + 100 * k
            distance = sphere(y)
            hit = distance == 0
            on_centre, exact = on_centre | hit, jnp.where(hit, value, exact)
            distance = jnp.where(hit, 1, distance)
            weight = jnp.exp(distance * (-0.5 / len(y) / self.widths[k] ** 2)) / jnp.sqrt(distance)
            weights.append(weight)
            weighted.append(weight * value)
            plain.append(value)
        return jnp.where(on_centre, exact, blend(sum(weighted), sum(weights), plain))


def blend(weighted: Any, weight: Any, values: Sequence[Array]) -> Array:
    """``weighted / weight``, or the mean of ``values`` where all weights have underflowed."""
    none = weight == 0
    return jnp.where(none, sum(values), weighted) / jnp.where(none, len(values), weight)


def single(part: Part, centre: np.ndarray) -> dict[str, Any]:
    """The fields of a problem that is ``part`` around ``centre``."""
    return {"kernel": Single(part.form), "data": (centre, part.matrices), "minimizer": centre}


def composition(
    parts: Sequence[Part], centres: np.ndarray, widths: Sequence[float], factors: Sequence[float]
) -> dict[str, Any]:
    """The fields of a problem that blends ``parts`` around the first of ``centres``."""
    forms, matrices = zip(*parts, strict=True)
    return {
        "kernel": Composition(forms, tuple(widths), tuple(factors)),
        "data": (centres[: len(parts)], matrices),
        "minimizer": centres[0],
    }


def cec_problem(year: int, number: int, optimum: float, fields: dict[str, Any]) -> Problem:
    """A CEC problem; its box is ±100 unless ``fields`` has another."""
    fields = {"bounds": cube(-100, 100, len(fields["minimizer"])), **fields}
    optimum = float(optimum)
    return Problem(
        suite=f"cec{year}", function=f"F{number}", optimum=optimum, bias=optimum, **fields
    )


def signs(centre: np.ndarray) -> np.ndarray:
    return np.where(centre < 0, -1.0, 1.0)
