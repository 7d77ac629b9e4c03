"""Objectives that JAX cannot trace, called from Python on exactly the points that need it."""

import contextlib
import functools
import multiprocessing
import numbers
import os
import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from abcjax.inputs.constraints import WrongOutputError
from abcjax.inputs.function import Call, as_scalar

Answer = tuple[float, np.ndarray | None]
Evaluate = Callable[[np.ndarray, np.ndarray | None], Iterator[Answer]]


@dataclass(frozen=True, eq=False)
class HostObjective:
    """A function to call point by point, on whole batches, or through ``workers``."""

    call: Call
    args: tuple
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
        if counted and workers != 1:
            try:
                pickle.dumps((self.call, self.args))
            except (pickle.PicklingError, AttributeError, TypeError) as error:
                raise ValueError(
                    f"workers={workers} needs an objective defined at the top of a module "
                    f"({error}); a map such as ThreadPoolExecutor().map takes any function"
                ) from None

    @property
    def noisy(self) -> bool:
        return self.call.key_passing is not None

    @property
    def constrained(self) -> bool:
        return bool(self.call.intervals)

    @contextlib.contextmanager
    def opened(self) -> Iterator[Evaluate]:
        """A function from points and their key data to each one's value and constraints."""
        if self.vectorized:
            yield self._all_at_once
        elif callable(self.workers) or self.workers == 1:
            yield functools.partial(self._one_by_one, map if self.workers == 1 else self.workers)
        else:
            count = os.cpu_count() if self.workers == -1 else self.workers
            # JAX has threads running, which makes forking unsafe.
            pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))
            try:
                yield functools.partial(self._one_by_one, pool.map)
            finally:
                pool.shutdown(cancel_futures=True)

    def _one_by_one(self, mapper: Any, x: np.ndarray, keys: np.ndarray | None) -> Iterator[Answer]:
        rows = list(zip(x, [None] * len(x) if keys is None else keys, strict=True))
        return iter(mapper(functools.partial(_answer, self.call, self.args), rows))

    def _all_at_once(self, x: np.ndarray, keys: np.ndarray | None) -> Iterator[Answer]:
        values = np.asarray(self.call.output(x.copy(), _wrap(keys), self.args))
        if values.shape != (len(x),):
            raise WrongOutputError(
                f"a vectorized objective must return one scalar per row of its {x.shape} input, "
                f"got shape {values.shape}"
            )
        for point, value in zip(x, values, strict=True):
            yield float(value), _excess(self.call, self.args, point)


def _wrap(key_data: Any) -> Any:
    return None if key_data is None else jax.random.wrap_key_data(key_data, impl="threefry2x32")


def _excess(call: Call, args: tuple, x: np.ndarray) -> np.ndarray | None:
    return call.excess(x.copy(), args, np) if call.intervals else None


def _answer(call: Call, args: tuple, row: tuple[np.ndarray, np.ndarray | None]) -> Answer:
    x, key_data = row
    # The setting is per thread, and a worker's function may use jax.numpy.
    with jax.enable_x64(x.dtype == np.float64):
        value = as_scalar(call.output(x.copy(), _wrap(key_data), args), np)
        return float(value), _excess(call, args, x)
