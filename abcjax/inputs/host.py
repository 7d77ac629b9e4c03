"""Objectives that JAX cannot trace, called from Python on exactly the points that need it."""

import contextlib
import functools
import numbers
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from abcjax.engine.objective import as_key, uncalled
from abcjax.inputs.constraints import WrongOutputError, as_numbers
from abcjax.inputs.function import Call, as_scalar
from abcjax.inputs.workers import packed, processes

Answer = tuple[float, np.ndarray | None]


class Answers(NamedTuple):
    """Values and constraints as they come in, which is until the deadline."""

    values: list[float]
    excesses: list[Any]
    deadline: float

    def whole(self, constrained: bool) -> tuple[np.ndarray, np.ndarray | None] | None:
        """Those of the points that have both; None if there are none."""
        count = min(len(self.values), len(self.excesses)) if constrained else len(self.values)
        excesses = np.array(self.excesses[:count], float) if constrained else None
        return (np.array(self.values[:count], float), excesses) if count else None


Evaluate = Callable[[np.ndarray, np.ndarray | None, Answers], None]
"""Fills in the answers for points and their key data."""


@dataclass(frozen=True, eq=False)
class HostObjective:
    """A function to call point by point, on whole batches, or through ``workers``."""

    call: Call
    args: tuple
    sign: float = 1.0
    vectorized: bool = False
    workers: Any = 1

    def __post_init__(self) -> None:
        workers = self.workers
        counted = isinstance(workers, numbers.Integral) and (workers == -1 or int(workers) >= 1)
        if not (counted or callable(workers)):
            raise ValueError(
                f"workers must be a count, -1 for all cores, or a map; got {workers!r}"
            )
        if workers != 1 and self.vectorized:
            raise ValueError("choose vectorized or workers, not both")

    @property
    def noisy(self) -> bool:
        return self.call.key_passing is not None

    @property
    def constrained(self) -> bool:
        return bool(self.call.intervals)

    @contextlib.contextmanager
    def opened(self) -> Iterator[Evaluate]:
        answer = functools.partial(_answer, self.call, self.args, self.sign)
        if self.vectorized:
            yield self._all_at_once
        elif self.workers == 1 and self.call.is_plain:
            yield self._plainly
        elif callable(self.workers) or self.workers == 1:
            mapper = map if self.workers == 1 else self.workers
            yield functools.partial(_through, functools.partial(mapper, answer))
        else:
            with processes(self.workers, packed(answer)) as pool:
                yield functools.partial(_through, pool.map)

    def _plainly(self, x: np.ndarray, keys: Any, answers: Answers) -> None:
        """The usual case, with as little as can be between two calls."""
        fun, args, (values, _, deadline) = self.call.fun, self.args, answers
        with jax.enable_x64(x.dtype == np.float64):
            for point in x:
                value = fun(point, *args)
                values.append(value if isinstance(value, float) else float(as_scalar(value, np)))
                if time.perf_counter() > deadline:
                    return

    def _all_at_once(self, x: np.ndarray, keys: np.ndarray | None, answers: Answers) -> None:
        call, args, rows = self.call, self.args, np.arange(len(x))
        values = np.full(len(x), self.sign * float(uncalled(x.dtype)))
        with jax.enable_x64(x.dtype == np.float64):
            if call.guarded:
                excesses, allowed = zip(*(call.excess(point, args, np) for point in x), strict=True)
                answers.excesses.extend(excesses)
                rows = np.flatnonzero(allowed)
            if len(rows):
                key = None if keys is None else as_key(keys[rows])
                found = as_numbers(call.output(x[rows], key, args))
                if found.shape != rows.shape:
                    raise WrongOutputError(
                        "a vectorized objective must return one scalar per row of its "
                        f"{x[rows].shape} input, got shape {found.shape}"
                    )
                values[rows] = found
            answers.values.extend(values.tolist())
            if call.intervals and not call.guarded:
                answers.excesses.extend(call.excess(point, args, np)[0] for point in x)


def _through(mapper: Any, x: np.ndarray, keys: np.ndarray | None, answers: Answers) -> None:
    for value, excess in mapper(
        list(zip(x, [None] * len(x) if keys is None else keys, strict=True))
    ):
        answers.excesses.append(excess)
        answers.values.append(value)
        if time.perf_counter() > answers.deadline:
            return


def _answer(call: Call, args: tuple, sign: float, row: tuple[np.ndarray, Any]) -> Answer:
    x, key_data = row

    def value() -> float:
        return float(as_scalar(call.output(x, as_key(key_data), args), np))

    # The setting is per thread, and a worker's function may use jax.numpy.
    with jax.enable_x64(x.dtype == np.float64):
        if not call.guarded:  # constraints may read what the objective has just computed
            return value(), call.excess(x, args, np)[0] if call.intervals else None
        excess, allowed = call.excess(x, args, np)
        return value() if allowed else sign * float(uncalled(x.dtype)), excess
