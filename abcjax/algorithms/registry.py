"""Algorithms by name."""

import dataclasses
import difflib
from typing import Any, TypeVar

from abcjax.algorithms.base import Algorithm

Family = TypeVar("Family", bound=type[Algorithm])

_FAMILIES: dict[str, type[Algorithm]] = {}


def register(family: Family) -> Family:
    """Make an algorithm class and its variants available by name. Works as a decorator."""
    names = [family.family, *family.variants]
    for name in names:
        owner = _FAMILIES.get(name, family)
        # A notebook cell that is run again defines the same class anew.
        if (owner.__module__, owner.__qualname__) != (family.__module__, family.__qualname__):
            raise ValueError(f"the name {name!r} is taken by {owner.__module__}.{owner.__name__}")
    _FAMILIES.update(dict.fromkeys(names, family))
    return family


def list_algorithms() -> list[str]:
    """The names of all algorithms."""
    return sorted(_FAMILIES)


def algorithm(name: str | Algorithm, /, **settings: Any) -> Algorithm:
    """The algorithm of that name, with any settings changed: ``algorithm("rlabc", limit=50)``."""
    if isinstance(name, Algorithm):
        family, given = type(name), name.settings()
    elif isinstance(name, type) and issubclass(name, Algorithm):
        family, given = name, {}
    elif not isinstance(name, str):
        raise TypeError(f"algorithm must be a name or settings such as RLABC(), got {name!r}")
    else:
        key = name.strip().lower()
        if key not in _FAMILIES and key.endswith(("+lbfgs", "+adam")):
            from abcjax.algorithms.refined import Refined  # which itself looks up names

            base, _, optimizer = key.rpartition("+")
            return Refined(base=algorithm(base, **settings), refine=optimizer)
        if key not in _FAMILIES:
            close = difflib.get_close_matches(key, _FAMILIES, n=1)
            hint = f" (did you mean {close[0]!r}?)" if close else ""
            choices = ", ".join(list_algorithms())
            raise ValueError(f"unknown algorithm {name!r}{hint}; choose from {choices}")
        family = _FAMILIES[key]
        given = dict(family.variants.get(key, {}))
    known = [field.name for field in dataclasses.fields(family)]
    for key in settings:
        if key not in known:
            raise ValueError(f"{family.family} has no setting {key!r}; it has {', '.join(known)}")
    return family(**{**given, **settings})
