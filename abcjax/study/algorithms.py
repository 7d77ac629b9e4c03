"""The algorithms of a study: their labels, sweeps over their settings, and their text form."""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from abcjax.algorithms import Algorithm, algorithm
from abcjax.algorithms.refined import Refined, unrefined
from abcjax.study.outside.optimizer import Outside
from abcjax.study.usercode import import_object

MOST_COMBINATIONS = 10_000

AlgorithmLike = str | Algorithm | type[Algorithm] | Callable[..., Any]
Algorithms = (
    AlgorithmLike
    | Mapping[str, AlgorithmLike]
    | Iterable[AlgorithmLike | Mapping[str, AlgorithmLike]]
)


def label_of(chosen: Algorithm, always: Iterable[str] = ()) -> str:
    """The name, with the settings that it does not imply: ``rlabc(sources=30)``."""
    defaults, always = chosen.defaults(), set(always)
    shown = [
        k for k, value in chosen.settings().items() if k in always or _differs(value, defaults[k])
    ]
    return chosen.name + settings_text(chosen, shown)


def _differs(value: Any, default: Any) -> bool:
    return value is not default and bool(np.any(value != default))


def settings_text(chosen: Algorithm, keys: Iterable[str]) -> str:
    """Some settings in the form that ``parse`` reads: ``(sources=30,limit=50)``."""

    def text(value: Any) -> str:
        if isinstance(value, tuple):
            return "+".join(map(text, value))
        return getattr(value, "__name__", None) or str(value)

    keys = set(keys)
    listed = ",".join(f"{k}={text(value)}" for k, value in chosen.settings().items() if k in keys)
    return f"({listed})" if listed else ""


def code_of(chosen: Algorithm) -> list[Any]:
    """List an algorithm's class and the functions among its settings."""
    code = [type(unrefined(chosen)), *filter(callable, chosen.settings().values())]
    if isinstance(chosen, Outside):
        code.append(chosen.function)
    if isinstance(chosen, Refined):
        code.append(chosen.refine.optimizer)
    return code


def sweep(base: AlgorithmLike, /, **values: Iterable[Any]) -> dict[str, Algorithm]:
    """Make an algorithm for every combination of the values, by label.

    Args:
        base: The algorithm to vary.
        **values: For each setting, the values to try.

    Examples:
        >>> from abcjax.study import sweep
        >>> list(sweep("abc", limit=[20, 50]))
        ['abc(limit=20)', 'abc(limit=50)']
    """
    axes = {}
    for key, given in values.items():
        if isinstance(given, str) or not isinstance(given, Iterable):
            raise TypeError(f"a sweep needs a list of values for {key}, got {given!r}")
        axes[key] = list(itertools.islice(given, MOST_COMBINATIONS + 1))
        if not axes[key]:
            raise ValueError(f"a sweep needs at least one value for {key}")
    if math.prod(map(len, axes.values())) > MOST_COMBINATIONS:
        raise ValueError(f"a sweep may have at most {MOST_COMBINATIONS} combinations")
    start = resolve(base)
    variants: dict[str, Algorithm] = {}
    for combination in itertools.product(*axes.values()):
        variant = algorithm(start, **dict(zip(axes, combination, strict=True)))
        label = label_of(variant, always=axes)
        if code_of(variants.setdefault(label, variant)) != code_of(variant):
            raise ValueError(f"{label} is listed twice, differently; give each its own name")
    return variants


def labelled(algorithms: Algorithms) -> list[tuple[str, Algorithm]]:
    """Each algorithm with its label, which is its key if it comes in a mapping."""
    if isinstance(algorithms, Mapping):
        return [(label, resolve(one)) for label, one in algorithms.items()]
    if isinstance(algorithms, str) or not isinstance(algorithms, Iterable):
        chosen = resolve(algorithms)
        return [(label_of(chosen), chosen)]
    return [pair for one in algorithms for pair in labelled(one)]


def resolve(given: AlgorithmLike, folder: Path = Path()) -> Algorithm:
    """An algorithm from itself or from ``rlabc``, ``rlabc(limit=50)`` or ``module:name``."""
    found: Any = given
    settings: dict[str, Any] = {}
    if isinstance(given, str):
        name, settings = parse(given)
        found = import_object(name, folder) if ":" in name else name
    is_ours = issubclass(found if isinstance(found, type) else type(found), Algorithm)
    return algorithm(Outside.of(found) if callable(found) and not is_ours else found, **settings)


def parse(text: str) -> tuple[str, dict[str, Any]]:
    """The name and the settings in ``rlabc(sources=30,limit=50)``."""
    parts = re.fullmatch(r"([^()]*)(?:\((.*)\))?", text.strip())
    if parts is None:
        raise ValueError(f"expected an algorithm such as rlabc(limit=50), got {text!r}")
    name, listed = parts.groups("")
    return name.strip(), {key: parse_value(value) for key, value in map(assignment, split(listed))}


def split(text: str) -> list[str]:
    """The items of a list separated by commas, leaving what is in parentheses whole."""
    return [item.strip() for item in re.split(r"[,;](?![^()]*\))", text) if item.strip()]


def assignment(text: str) -> tuple[str, str]:
    """The two sides of ``setting=value``."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip() or not value.strip():
        raise ValueError(f"expected setting=value, such as limit=50 or crossover=0.5, got {text!r}")
    return key.strip().lower().replace("-", "_"), value.strip()


def parse_value(text: str) -> Any:
    """A number, a truth value, none, a word, or several of them joined by ``+``."""
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            pass
    if "+" in text:
        return tuple(parse_value(part) for part in text.split("+"))
    word = text.strip().strip("'\"")
    return {"true": True, "false": False, "none": None}.get(word.lower(), word)
