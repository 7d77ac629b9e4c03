"""The search space: bounds, integer variables, starting points and the shape of the parameters."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from abcjax.inputs.notices import notice
from abcjax.operators import Box
from abcjax.runtime import compat

MOST_DIMENSIONS = 100_000

_AS_ENDS = "to give (lower, upper) at D = 2, pass scipy.optimize.Bounds(lower, upper)"


@dataclass(frozen=True)
class Layout:
    """How a flat point maps to the user's parameters."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def flat(cls, dim: int) -> "Layout":
        return cls(jax.tree.structure(0), ((dim,),))

    @property
    def dim(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unravel(self, x: Any) -> Any:
        """Parameters from ``[..., D]``; every leaf keeps the leading axes."""
        leaves, start = [], 0
        for shape in self.shapes:
            end = start + math.prod(shape)
            whole = (start, end) == (0, x.shape[-1])
            leaves.append((x if whole else x[..., start:end]).reshape(x.shape[:-1] + shape))
            start = end
        return jax.tree.unflatten(self.structure, leaves)

    def ravel(self, parameters: Any, xp: Any = np) -> Any:
        """``[..., D]`` from parameters whose leaves share any leading axes."""
        parts = []
        for leaf, shape in zip(self.structure.flatten_up_to(parameters), self.shapes, strict=True):
            leaf = xp.asarray(leaf)
            leading = leaf.shape[: max(leaf.ndim - len(shape), 0)]
            if leaf.shape != leading + shape:
                raise ValueError(f"expected shape {shape}, got {leaf.shape}")
            parts.append(leaf.reshape((*leading, math.prod(shape))))
        return xp.concatenate(parts, axis=-1)


def read_bounds(bounds: Any, xp: Any = np) -> tuple[Any, Any, Layout]:
    """Flat lower and upper bounds, and the parameters' layout. Their values are not checked."""
    if bounds is None:
        raise ValueError("bounds are required, as a (low, high) pair for each coordinate")
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = np.stack(np.broadcast_arrays(np.atleast_1d(bounds.lb), bounds.ub), axis=-1)
    elif hasattr(bounds, "__next__"):
        bounds = list(bounds)
    try:
        pairs = xp.asarray(bounds, dtype=float)
    except (TypeError, ValueError):
        pairs = None
    is_pair = isinstance(bounds, tuple | list) and len(bounds) == 2
    if pairs is not None and pairs.ndim == 2 and pairs.shape[1] == 2:
        if is_pair and isinstance(bounds, tuple) and all(hasattr(b, "shape") for b in bounds):
            raise ValueError(
                "bounds of two arrays of length 2 could be (lower, upper) or two pairs; "
                "write them as [(low, high), (low, high)]"
            )
        return pairs[:, 0], pairs[:, 1], Layout.flat(len(pairs))
    if is_pair and pairs is None:
        return _read_trees(bounds[0], bounds[1], xp)
    if is_pair and pairs is not None and pairs.ndim >= 2:
        return _read_trees(pairs[0], pairs[1], xp)
    got = type(bounds).__name__ if pairs is None else f"shape {pairs.shape}"
    raise ValueError(
        "bounds must be a (low, high) pair for each coordinate, such as [(-5, 5)] * 3, "
        f"scipy.optimize.Bounds, or a pair of pytrees; got {got}"
    )


def _read_trees(lower: Any, upper: Any, xp: Any) -> tuple[Any, Any, Layout]:
    structure: Any
    (lows, structure), (highs, other) = jax.tree.flatten(lower), jax.tree.flatten(upper)
    if structure != other or not lows:
        raise ValueError(f"bounds as pytrees need one structure, got {structure} and {other}")
    try:
        ends = [
            xp.broadcast_arrays(xp.asarray(low, dtype=float), xp.asarray(high, dtype=float))
            for low, high in zip(lows, highs, strict=True)
        ]
    except (TypeError, ValueError) as error:
        raise ValueError(f"bounds must hold numbers of matching shapes: {error}") from None
    low, high = (xp.concatenate([pair[side].ravel() for pair in ends]) for side in range(2))
    return low, high, Layout(structure, tuple(pair[0].shape for pair in ends))


def largest_bound(dtype: Any) -> float:
    """The largest bound for which a sum of several points stays finite."""
    return 1e300 if np.dtype(dtype) == np.float64 else 1e36


def check_bounds(lower: np.ndarray, upper: np.ndarray, dtype: Any) -> None:
    """Refuse bounds that no search can use."""
    if not 1 <= len(lower) <= MOST_DIMENSIONS:
        raise ValueError(f"bounds must have 1 to {MOST_DIMENSIONS} coordinates, got {len(lower)}")
    limit = largest_bound(dtype)
    for wrong, problem in (
        (np.isnan(lower) | np.isnan(upper), "NaN or None"),
        (np.isinf(lower) | np.isinf(upper), "infinite; give a finite box"),
        (lower > upper, "reversed; give (low, high)"),
        (np.maximum(-lower, upper) > limit, f"beyond ±{limit:g}, the limit in {np.dtype(dtype)}"),
    ):
        if wrong.any():
            j = int(wrong.argmax())
            raise ValueError(f"bounds[{j}] = ({lower[j]:g}, {upper[j]:g}) is {problem}")


@dataclass(frozen=True, eq=False)
class Space:
    """A checked search space."""

    box: Box
    layout: Layout
    lower: np.ndarray
    """The user's own bounds, where ``box`` is rounded to the dtype and widened for integers."""
    upper: np.ndarray

    @classmethod
    def read(
        cls, bounds: Any, dtype: Any, integrality: Any = None, bounded: bool = True
    ) -> "Space":
        lower, upper, layout = read_bounds(bounds)
        if layout == Layout.flat(2) and not hasattr(bounds, "lb"):
            _question_pairs(lower, upper)
        check_bounds(lower, upper, dtype)
        integer = _read_integrality(integrality, layout)
        low, high = _round_inward(lower, upper, dtype)
        if integer.any():
            first, last = np.ceil(lower), np.floor(upper)
            _check_integers(integer, first, last, dtype)
            # Each whole number gets an interval of the same length, which rounds to it.
            below, above = (first - 0.5).astype(dtype), (last + 0.5).astype(dtype)
            tiny = np.finfo(dtype).eps
            low = np.where(integer, below + tiny * np.abs(below), low)
            high = np.where(integer, above - tiny * np.abs(above), high)
        if bounded:
            return cls(Box(low, high, low, high, integer), layout, lower, upper)  # type: ignore[arg-type]
        far: Any = np.full_like(low, largest_bound(dtype))
        return cls(Box(-far, far, low, high, integer), layout, -far, far)  # type: ignore[arg-type]

    def first_colony(self, x0: Any, sources: int) -> np.ndarray:
        """``[sources, D]``: the given points, then rows of NaN for those to be drawn."""
        dim, dtype = self.layout.dim, self.box.lower.dtype
        if x0 is None:
            return np.broadcast_to(np.array(np.nan, dtype), (sources, dim))
        try:
            points = np.atleast_2d(self.layout.ravel(x0)).astype(float)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"x0 must be a point, or one per row, like the bounds: {error}"
            ) from None
        if points.ndim != 2 or not 1 <= len(points) <= sources:
            raise ValueError(f"x0 must hold 1 to {sources} points, got shape {points.shape}")
        outside = ~((points >= self.lower) & (points <= self.upper))
        if outside.any():
            i, j = np.argwhere(outside)[0]
            raise ValueError(
                f"x0 has {points[i, j]:g} at coordinate {j}, outside its bounds "
                f"({self.lower[j]:g}, {self.upper[j]:g})"
            )
        colony = np.full((sources, dim), np.nan, dtype)
        colony[: len(points)] = points
        return colony


def read_box(bounds: Any, dtype: Any, bounded: bool = True) -> tuple[Box, Layout]:
    """The box of bounds that may be traced, and then cannot be checked."""
    if not any(isinstance(leaf, compat.Tracer) for leaf in jax.tree.leaves(bounds)):
        space = Space.read(bounds, dtype, bounded=bounded)
        return space.box, space.layout
    lower, upper, layout = read_bounds(bounds, jnp)
    return Box(lower, upper, lower, upper, jnp.zeros(layout.dim, bool)), layout


def _question_pairs(lower: np.ndarray, upper: np.ndarray) -> None:
    """Two rows of two are read as pairs, although in any other dimension they are the two ends."""
    if not (lower[0] < lower[1] and upper[0] < upper[1]):
        return
    pairs = f"the pairs ({lower[0]:g}, {upper[0]:g}) and ({lower[1]:g}, {upper[1]:g})"
    if (lower > upper).any():
        j = int((lower > upper).argmax())
        raise ValueError(f"bounds[{j}] is reversed, if bounds are {pairs}; {_AS_ENDS}")
    if (lower == upper).any():
        fixed = "both coordinates" if (lower == upper).all() else "a coordinate"
        notice(f"bounds are read as {pairs}, which fixes {fixed}; {_AS_ENDS}")


def _round_inward(lower: np.ndarray, upper: np.ndarray, dtype: Any) -> tuple[Any, Any]:
    """Bounds in ``dtype`` that lie inside the given ones, wherever some number does."""
    low, high = lower.astype(dtype), upper.astype(dtype)
    inner_low = np.where(low < lower, np.nextafter(low, np.inf), low)
    inner_high = np.where(high > upper, np.nextafter(high, -np.inf), high)
    empty = inner_low > inner_high
    return np.where(empty, low, inner_low), np.where(empty, low, inner_high)


def _read_integrality(integrality: Any, layout: Layout) -> np.ndarray:
    dim = layout.dim
    remedy = "for indices, pass np.isin(range(D), indices)"
    wrong = ValueError(f"integrality must be True or False for each of {dim} coordinates; {remedy}")
    if integrality is None or isinstance(integrality, bool | np.bool_ | int):
        if integrality not in (None, 0, 1):
            raise wrong
        return np.full(dim, bool(integrality))
    try:
        leaves = list(map(np.asarray, layout.structure.flatten_up_to(integrality)))
        parts = list(map(np.broadcast_to, leaves, layout.shapes))
    except (TypeError, ValueError):
        raise wrong from None
    for leaf, part in zip(leaves, parts, strict=True):
        may_be_indices = leaf.ndim == 1 and leaf.dtype != bool
        if not np.isin(leaf, (0, 1)).all() or (may_be_indices and leaf.shape != part.shape[-1:]):
            raise wrong
        if may_be_indices and leaf.tolist() in ([0], [0, 1]):
            notice(
                f"integrality={leaf.tolist()} is read as flags; write True and False, or {remedy}"
            )
    return np.concatenate([part.ravel() for part in parts]).astype(bool)


def _check_integers(integer: np.ndarray, first: np.ndarray, last: np.ndarray, dtype: Any) -> None:
    limit = 2.0 ** (np.finfo(dtype).nmant - 2)
    for wrong, problem in (
        (first > last, "holds no whole number"),
        (np.maximum(-first, last) > limit, f"exceeds ±{limit:.0f}, the limit in {np.dtype(dtype)}"),
    ):
        if (wrong & integer).any():
            j = int((wrong & integer).argmax())
            raise ValueError(f"integrality: bounds[{j}] {problem}")
