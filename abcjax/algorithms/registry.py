"""Algorithms by name."""

import difflib
from typing import Any, TypeVar

from abcjax.algorithms.base import Algorithm
from abcjax.algorithms.refined import OPTIMIZERS, Refined

Family = TypeVar("Family", bound=type[Algorithm])

_FAMILIES: dict[str, type[Algorithm]] = {}


def register(family: Family) -> Family:
    """Make an algorithm class and its variants available by name. Works as a decorator.

    Args:
        family: A subclass of ``Algorithm``. Its name is by default the class's, in lower case.

    Examples:
        >>> import abcjax
        >>> @abcjax.register
        ... class Patient(abcjax.ABC):
        ...     limit: int = abcjax.setting(500, low=1)
        >>> abcjax.algorithm("patient").limit
        500
    """
    names = [family.family, *family.variants]
    for name in names:
        owner = _FAMILIES.get(name, family)
        # A notebook cell that is run again defines the same class anew.
        if (owner.__module__, owner.__qualname__) != (family.__module__, family.__qualname__):
            raise ValueError(f"the name {name!r} is taken by {owner.__module__}.{owner.__name__}")
    _FAMILIES.update(dict.fromkeys(names, family))
    return family


def list_algorithms() -> list[str]:
    """List the names of all algorithms.

    Examples:
        >>> import abcjax
        >>> "rlabc" in abcjax.list_algorithms()
        True
    """
    return sorted(_FAMILIES)


def algorithm(name: str | Algorithm, /, **settings: Any) -> Algorithm:
    """Look up an algorithm by name, and change any of its settings.

    Args:
        name: One of ``list_algorithms()``, with any ``+lbfgs``, ``+adam`` or ``+sqp``; or an
            algorithm.
        **settings: New values for its settings.

    Examples:
        >>> import abcjax
        >>> abcjax.algorithm("rlabc", limit=50) == abcjax.RLABC(limit=50)
        True
    """
    if isinstance(name, Algorithm):
        return name.changed(**settings)
    if isinstance(name, type) and issubclass(name, Algorithm):
        return name().changed(**settings)
    if not isinstance(name, str):
        raise TypeError(f"algorithm must be a name or settings such as RLABC(), got {name!r}")
    key = name.strip().lower()
    if key not in _FAMILIES:  # a user's name may have capitals
        key = next((known for known in _FAMILIES if known.lower() == key), key)
    if key in _FAMILIES:
        family = _FAMILIES[key]
        return family(**family.variants.get(key, {})).changed(**settings)
    base, _, optimizer = key.rpartition("+")
    if base and optimizer in OPTIMIZERS:
        return Refined(base=algorithm(base), refine=optimizer).changed(**settings)
    close = difflib.get_close_matches(key, _FAMILIES, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    raise ValueError(
        f"unknown algorithm {name!r}{hint}; choose from {', '.join(list_algorithms())}"
    )
