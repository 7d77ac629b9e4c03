"""The values of a block of points, as they come in."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from abcjax.core.values import checked_score
from abcjax.operators import Score

Answer = tuple[float, np.ndarray | None]
"""A point's value, and how far it exceeds each constraint."""

_SECONDS_TO_START = 10
"""How long the ``first`` block may wait past the deadline, so that the search has a result."""


class Answers:
    """Has a place for each point of a block, so calls may finish in any order and on any thread."""

    def __init__(self, count: int, deadline: float = math.inf, *, first: bool = False) -> None:
        self.values, self.finished = np.full(count, np.nan), np.zeros(count, bool)
        self.excesses: list[Any] = [()] * count
        self.deadline = deadline
        """When to start no further call, on the clock of ``time.perf_counter``."""
        self._deadline_without_values = deadline
        if first:
            self._deadline_without_values = max(deadline, time.perf_counter() + _SECONDS_TO_START)

    def put(self, row: int, answer: Answer) -> None:
        self.values[row], self.excesses[row] = answer
        self.finished[row] = True

    def is_late(self) -> bool:
        now = time.perf_counter()
        return now > self.deadline and (now > self._deadline_without_values or any(self.finished))

    def scores(self, sign: float, dtype: Any, constrained: bool) -> tuple[np.ndarray, Score]:
        """The rows that have finished, and their scores."""
        rows, excesses = np.flatnonzero(self.finished), None
        if constrained:
            parts = [self.excesses[row] for row in rows]
            excesses = np.zeros((len(rows), max(map(len, parts), default=0)))
            for padded, part in zip(excesses, parts, strict=True):
                padded[: len(part)] = part
        return rows, host_scores(sign * self.values[rows], excesses, dtype)


Evaluate = Callable[[np.ndarray, np.ndarray | None, Answers], None]
"""Fills in the answers for points and their key data."""


def host_scores(values: np.ndarray, excesses: np.ndarray | None, dtype: Any) -> Score:
    """Scores in the runs' precision, from values ``[N]`` and constraints ``[N, M]``."""
    with np.errstate(over="ignore", invalid="ignore"):
        excesses = None if excesses is None else excesses.astype(dtype)
        return checked_score(values.astype(dtype), excesses, np)
