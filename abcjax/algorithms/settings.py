"""Declaring an algorithm's settings, and checking their values."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any

from abcjax.runtime import compat

_LARGEST_INTEGER = 2**31 - 1


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def setting(
    default: Any,
    *,
    low: float = -math.inf,
    high: float = math.inf,
    choices: Sequence[Any] | None = None,
    static: bool | None = None,
) -> Any:
    """Declare a setting with its valid range or choices.

    Args:
        default: The default value. None stands for a number.
        low: The least value allowed.
        high: The greatest value allowed.
        choices: The values allowed.
        static: Whether a change compiles again. By default, only numbers are not static. Mark one
            that fixes a shape or is used in a Python ``if``.

    Examples:
        >>> import abcjax
        >>> class Pulled(abcjax.ABC):
        ...     pull: float = abcjax.setting(1.5, low=0, high=4)
        >>> Pulled(pull=2.0).pull
        2.0
    """
    if static is None:
        static = not _is_number(default) and default is not None
    limits = {"low": low, "high": high, "choices": choices, "static": static}
    return dataclasses.field(default=default, metadata=limits)


def checked_setting(
    family: str, field: dataclasses.Field, value: Any, *, ranged: bool = True
) -> Any:
    """``value`` as the type of its field, or an error that names what is allowed."""
    if isinstance(value, compat.Tracer) or (value is None and field.default is None):
        return value
    if getattr(value, "shape", None) == ():
        value = value.item()
    value = tuple(value) if isinstance(value, list) else value

    def refuse(allowed: str) -> ValueError:
        return ValueError(f"{family}: {field.name} must be {allowed}, got {value!r}")

    choices = field.metadata.get("choices")
    if choices is not None:
        if not isinstance(field.default, tuple):
            if value not in choices:
                raise refuse("one of " + ", ".join(map(repr, choices)))
            return value
        chosen = value if isinstance(value, tuple) else (value,)
        if not chosen or len(set(chosen)) < len(chosen) or set(chosen) - set(choices):
            raise refuse("one or more of " + ", ".join(map(repr, choices)))
        return chosen
    kind = field.type if isinstance(field.type, str) else getattr(field.type, "__name__", None)
    kind = (kind or str(field.type)).removesuffix(" | None")
    if kind == "bool" and not isinstance(value, bool):
        raise refuse("True or False")
    if kind not in ("int", "float"):
        return value
    low, high = field.metadata.get("low", -math.inf), field.metadata.get("high", math.inf)
    if not ranged:
        low, high = -math.inf, math.inf
    elif kind == "int":
        high = min(high, _LARGEST_INTEGER)
    whole = kind == "int"
    valid = _is_number(value) and math.isfinite(value) and low <= value <= high
    if not valid or (whole and value != int(value)):
        span = f" from {low:g}" * math.isfinite(low) + f" up to {high:.10g}" * math.isfinite(high)
        raise refuse(("a whole number" if whole else "a finite number") + span)
    return int(value) if whole else float(value)
