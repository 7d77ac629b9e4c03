"""The settings that may be tried: checking their space, and drawing from it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from abcjax.algorithms import Algorithm
from abcjax.variables.discrete import Choice
from abcjax.variables.numeric import Integer, Real

MOST_SETTINGS = 50
LEVELS = 7
"""The values tried for a number that fixes a shape, since each needs a program of its own."""
_DIGITS = 4


class Candidates:
    """Copies of ``base`` whose settings lie in a space."""

    def __init__(self, base: Algorithm, space: Mapping[str, Any]) -> None:
        if not isinstance(space, Mapping) or not 1 <= len(space) <= MOST_SETTINGS:
            raise ValueError(
                f"the space must be a dict of 1 to {MOST_SETTINGS} settings, such as "
                f"{{'limit': abcjax.Integer(5, 2000, log=True)}}, got {space!r:.60}"
            )
        self.base, self.space = base, dict(space)
        self._levels: dict[str, list[float]] = {}
        for name, variable in space.items():
            if not isinstance(variable, Real | Integer | Choice) or variable.shape:
                raise TypeError(f"{name} needs one Real, Integer or Choice, got {variable!r:.60}")
            tried = [base.changed(**{name: value}) for value in _samples(variable)]
            if isinstance(variable, Choice):  # as the algorithm holds them: a list as a tuple
                self.space[name] = Choice([one.settings()[name] for one in tried])
            elif not isinstance(tried[0].settings()[name], int | float):
                raise TypeError(f"{name} is not one number, so it needs a Choice")
            elif len(set(map(jax.tree.structure, tried))) > 1:
                self._levels[name] = levels(variable, base.settings()[name])

    def drawn(
        self, elites: Sequence[Algorithm], count: int, deviation: float, rng: np.random.Generator
    ) -> list[Algorithm]:
        """Up to ``count`` other candidates near ``elites``, which come best first.

        ``deviation`` is in widths of a range, and is also the chance that a choice is drawn anew.
        From 1 on, all draws are uniform.
        """
        weights, known = np.arange(len(elites), 0, -1), [one.settings() for one in elites]
        found = {tuple(self.coordinates(one)): one for one in elites}
        for parent in rng.choice(len(elites), count, p=weights / weights.sum()):
            own = known[parent]
            near = {name: self._near(name, own[name], deviation, rng) for name in self.space}
            candidate = self.base.changed(**near)
            found.setdefault(tuple(self.coordinates(candidate)), candidate)
        return [one for one in found.values() if one not in elites]

    def coordinates(self, candidate: Algorithm) -> list[float]:
        """Numbers from 0 to 1 that are close for candidates that are alike."""
        own, numbers = candidate.settings(), []
        for name, variable in self.space.items():
            value = own[name]
            if isinstance(variable, Choice):
                numbers += [(value == option) / 2 for option in variable.options]
            elif value is None or not variable.low <= value <= variable.high:  # only the base's
                numbers += [0.5 if value is None else _place_of(variable, value), 0.5]
            else:
                numbers += [_place_of(variable, value), 0]
        return numbers

    def _near(self, name: str, value: Any, deviation: float, rng: np.random.Generator) -> Any:
        variable = self.space[name]
        if isinstance(variable, Choice):
            is_kept = rng.random() >= deviation and value in variable.options
            return value if is_kept else variable.options[rng.integers(len(variable.options))]
        place = rng.random()
        if deviation < 1 and value is not None:
            centre = _place_of(variable, value)
            place = abs((centre + deviation * rng.normal() + 1) % 2 - 1)  # reflected at the ends
        if name in self._levels:
            return self._levels[name][min(int(place * LEVELS), LEVELS - 1)]
        return _at(variable, place)


def levels(variable: Real | Integer, own: float | None) -> list[float]:
    """Evenly spaced values. ``own`` replaces the nearest, since its program is needed anyway."""
    values = [_at(variable, place) for place in np.linspace(0, 1, LEVELS)]
    if own is not None and variable.low <= own <= variable.high and own not in values:
        values[round(_place_of(variable, own) * (LEVELS - 1))] = own
    return values


def _samples(variable: Real | Integer | Choice) -> Sequence[Any]:
    """Values that show whether a setting takes the variable: a Real's are not all whole."""
    if isinstance(variable, Choice):
        return variable.options
    return [_at(variable, place) for place in (0, 1 / math.pi, 1)]


def _at(variable: Real | Integer, place: float) -> float:
    """The value at a place from 0 to 1."""
    low, high = _ends(variable)
    number = float(variable.numbers(np.asarray(low + place * (high - low))))
    if isinstance(variable, Integer):
        return int(number)
    step = (number if variable.log else high - low) or 1
    rounded = round(number, _DIGITS - 1 - math.floor(math.log10(step)))
    return float(np.clip(rounded, variable.low, variable.high))


def _place_of(variable: Real | Integer, value: float) -> float:
    low, high = _ends(variable)
    coordinate = variable.coordinates(np.clip(value, variable.low, variable.high), np)
    return float((coordinate - low) / (high - low or 1))


def _ends(variable: Real | Integer) -> tuple[float, float]:
    """Widened for whole numbers, so that the first and the last are as likely as the others."""
    low, high = variable.ends()
    return float(low - variable.is_rounded / 2), float(high + variable.is_rounded / 2)
