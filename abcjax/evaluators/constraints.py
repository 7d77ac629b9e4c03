"""Constraints in any accepted form, as one function whose outputs must be ≤ 0."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from abcjax.operators.constraints import Constraints


class WrongOutputError(ValueError):
    """A user's function ran, but returned the wrong kind of thing."""


def as_numbers(value: Any, xp: Any = np) -> Any:
    """Convert to an array, with NaN for masked entries in place of their hidden data."""
    if isinstance(value, list | tuple) and any(np.ma.isMaskedArray(part) for part in value):
        value = [as_numbers(part, xp) for part in value]
    elif np.ma.is_masked(value):
        value = np.ma.filled(value.astype(float), np.nan)
    return xp.asarray(value)


@dataclass(frozen=True, eq=False)
class Interval:
    """``low ≤ function(x) ≤ high``."""

    function: Callable[..., Any] | None
    """None stands for x itself, or its product with ``matrix``."""
    low: np.ndarray
    high: np.ndarray
    matrix: np.ndarray | None = None
    takes_args: bool = False
    keep_feasible: tuple[bool, ...] = (False,)
    """For each output, or for all: whether the objective is called only where it is met."""
    is_equality: tuple[bool, ...] = (False,)
    """For each limit: whether ``low`` and ``high`` are one number, widened by the tolerance."""

    def value(self, flat: Any, parameters: Any, args: tuple, xp: Any) -> Any:
        if self.function is None:
            value = flat if self.matrix is None else (xp.asarray(self.matrix) * flat).sum(-1)
        else:
            value = self.function(parameters, *(args if self.takes_args else ()))
        parts = value if isinstance(value, list | tuple) else [value]
        value = xp.concatenate([xp.ravel(as_numbers(part, xp)) for part in parts])
        if value.dtype == bool:
            raise WrongOutputError(
                "constraints must return numbers that are ≤ 0 where met, not booleans"
            )
        for name, given in (("limits", self.low), ("keep_feasible", self.keep_feasible)):
            if len(given) not in (1, len(value)):
                raise WrongOutputError(
                    f"constraints: {len(value)} values, but {name} for {len(given)}"
                )
        return value

    def excess(self, value: Any, xp: Any) -> Any:
        """How far each value is beyond its limits. It is negative within them, and not smooth."""
        low, high = self.low, self.high
        over = xp.where(np.isfinite(high), value - high, -1)
        under = xp.where(np.isfinite(low), low - value, -1)
        return xp.maximum(over, under)

    def with_limits(self, value: Any) -> Constraints:
        limits = (self.low, self.high, self.is_equality)
        return Constraints(value, *(np.broadcast_to(part, len(value)) for part in limits))  # type: ignore[arg-type]


def read_constraints(constraints: Any, tolerance: float, arg_count: int) -> tuple[Interval, ...]:
    """The constraints as intervals; equalities are widened by ``tolerance`` on each side."""
    if not 0 <= tolerance < np.inf:
        raise ValueError(f"equality_tolerance must be a finite number ≥ 0, got {tolerance!r}")
    if constraints is None:
        return ()
    several = constraints if isinstance(constraints, list | tuple) else [constraints]
    return tuple(_read_one(one, tolerance, arg_count) for one in several)


def _read_one(one: Any, tolerance: float, arg_count: int) -> Interval:
    matrix, takes_args = None, False
    function: Any
    if isinstance(one, Mapping):
        if one.get("type") not in ("eq", "ineq") or not callable(one.get("fun")):
            raise ValueError('constraints: a dict needs "fun", and "type" of "eq" or "ineq"')
        function, extra = one["fun"], tuple(one.get("args", ()))
        if extra:
            function = lambda x: one["fun"](x, *extra)  # noqa: E731
        low, high = 0.0, 0.0 if one["type"] == "eq" else np.inf  # SciPy's "ineq" means ≥ 0
    elif hasattr(one, "lb") and hasattr(one, "ub"):
        function, low, high = getattr(one, "fun", None), one.lb, one.ub
        if hasattr(one, "A"):
            dense = one.A.toarray() if hasattr(one.A, "toarray") else one.A
            matrix = np.array(dense, float, ndmin=2)
    elif callable(one):
        function, low, high = one, -np.inf, 0.0
        takes_args = arg_count > 0 and _needs_more_than_x(one)
    else:
        raise TypeError(
            "constraints must be a function whose outputs are ≤ 0 where met, one of SciPy's "
            f"constraint objects, or a list of these; got {type(one).__name__}"
        )
    lows, highs = (np.ravel(end).astype(float) for end in np.broadcast_arrays(low, high))
    if not (lows <= highs).all():
        raise ValueError(f"constraints: the limits {low} and {high} are reversed or NaN")
    slack = np.where(lows == highs, tolerance, 0.0)
    keep: Any = (
        one.get("keep_feasible") if isinstance(one, Mapping) else getattr(one, "keep_feasible", 0)
    )
    guards = tuple(map(bool, np.ravel(keep)))
    equal = tuple(map(bool, lows == highs))
    return Interval(function, lows - slack, highs + slack, matrix, takes_args, guards, equal)


def _needs_more_than_x(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return True
    except ValueError:  # some built-in functions have no signature
        pass
    return False
