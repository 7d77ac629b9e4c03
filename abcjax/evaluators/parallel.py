"""Evaluating a block in worker processes, or through the user's own ``map``."""

import contextlib
import functools
import gc
import os
import pickle
import queue
import random
import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import numpy as np

from abcjax.evaluators.answers import Answer, Answers, Evaluate
from abcjax.evaluators.workers import packed, processes
from abcjax.runtime import signals
from abcjax.runtime.notices import notice
from abcjax.tracing.reach import GENERATORS, places

PointFunction = Callable[[np.ndarray, Any], Answer]
Item = tuple[int, np.ndarray, Any]
"""A point's row in its block, the point, and its key data."""

_LONGEST_WAIT = 0.25  # seconds; not every platform hears Ctrl-C while it waits


class _Outcome(NamedTuple):
    """How a call ended. It names its row, so a ``map`` need not keep the order."""

    row: int
    answer: Answer | None
    error: BaseException | None
    process: int

    def __reduce__(self) -> tuple:
        error = None if self.error is None else _sendable(self.error)
        return _received, (self.row, self.answer, error, self.process)


def _sendable(error: BaseException) -> tuple[bytes, str]:
    """An exception's class, arguments and attributes, and its traceback.

    Pickling the exception itself would call its ``__init__``, often with the wrong arguments.
    """
    import cloudpickle

    text = "".join(traceback.format_exception(error)).rstrip()
    parts: tuple = (type(error), error.args, vars(error)), (type(error), (str(error),), {})
    for candidate in (error, *parts):
        with contextlib.suppress(Exception):
            content = cloudpickle.dumps(candidate)
            if candidate is not error or pickle.loads(content).args == error.args:
                return content, text
    return pickle.dumps(RuntimeError(repr(error))), text


def _received(row: int, answer: Any, sent: tuple[bytes, str] | None, process: int) -> _Outcome:
    if sent is None:
        return _Outcome(row, answer, None, process)
    error = pickle.loads(sent[0])
    if isinstance(error, tuple):
        kind, arguments, attributes = error
        error = kind.__new__(kind)
        error.args = arguments
        vars(error).update(attributes)
    error.__cause__ = RuntimeError(f"in a worker:\n{sent[1]}")
    return _Outcome(row, answer, error, process)


def _outcome(function: PointFunction, item: Item) -> _Outcome:
    """An exception is returned: a ``map`` would drop the other values, or take it for its end."""
    try:
        return _Outcome(item[0], function(*item[1:]), None, os.getpid())
    except BaseException as error:
        return _Outcome(item[0], None, error, os.getpid())


class _Block:
    """Evaluates one block's items. In this process it files each outcome as soon as there is one.

    A copy in another process only returns them.
    """

    def __init__(self, function: PointFunction, answers: Answers) -> None:
        self._function, self._answers = function, answers
        self.errors: list[BaseException] = []
        self.is_closed = self.went_abroad = False

    def __reduce__(self) -> tuple:
        return functools.partial, (_outcome, self._function)

    def __call__(self, item: Item) -> _Outcome:
        if self.is_over():
            return _Outcome(item[0], None, None, os.getpid())
        return self.file(_outcome(self._function, item))

    def file(self, outcome: Any) -> _Outcome:
        if not isinstance(outcome, _Outcome):
            raise TypeError(
                "workers must be a map that gives what its function returns, got "
                f"{type(outcome).__name__}; if it gives futures, wait for their results"
            )
        self.went_abroad |= outcome.process != os.getpid()
        if outcome.error is not None:
            self.errors.append(outcome.error)
        elif outcome.answer is not None:
            self._answers.put(outcome.row, outcome.answer)
        return outcome

    def is_over(self) -> bool:
        return bool(self.is_closed or self.errors or self._answers.is_late())

    def finish(self) -> None:
        if self.errors:
            try:
                raise self.errors[0]
            finally:  # its traceback holds this block, and a cycle would keep the user's pool alive
                self.errors.clear()
        if not (self._answers.finished.all() or self._answers.is_late()):
            raise ValueError(
                f"workers gave {self._answers.finished.sum()} results for "
                f"{len(self._answers.finished)} points; it must be a map that gives one for each"
            )


def _items(x: np.ndarray, keys: np.ndarray | None) -> list[Item]:
    return [(row, point, None if keys is None else keys[row]) for row, point in enumerate(x)]


def _by_futures(submit: Callable[[Item], Future], block: _Block, items: list[Item]) -> None:
    """Wait for the calls, but not past an error or the deadline."""
    ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
    futures: list[Future] = []
    try:
        with signals.deferred():  # an executor that is interrupted may keep its locks
            for item in items:
                futures.append(submit(item))
                futures[-1].add_done_callback(ended.put)
        left = len(futures)
        while left and not block.is_over():
            with contextlib.suppress(queue.Empty):
                future = ended.get(timeout=_LONGEST_WAIT)
                left -= 1
                block.file(future.result())
    finally:
        for future in futures:
            if future.done() and not future.cancelled() and future.exception() is None:
                block.file(future.result())


def _file_all(outcomes: Iterable[Any], block: _Block) -> None:
    for outcome in outcomes:
        block.file(outcome)
        # A list is all there already; a lazy map has more calls to wait for.
        if block.is_over() and not isinstance(outcomes, list):
            return


def through_map(function: PointFunction, mapper: Callable[..., Any]) -> Evaluate:
    """Evaluate through a ``map``; or, if it is a standard executor's, through that executor."""
    owner = getattr(mapper, "__self__", None)
    is_standard = isinstance(owner, Executor) and mapper.__module__.startswith("concurrent.")
    warn_of_copies = functools.cache(functools.partial(_warn_of_copied_generators, function))

    def evaluate(x: np.ndarray, keys: np.ndarray | None, answers: Answers) -> None:
        block, futures = _Block(function, answers), []

        def submit(item: Item) -> Future:
            futures.append(owner.submit(block, item))  # type: ignore[union-attr]
            return futures[-1]

        try:
            if is_standard:
                _by_futures(submit, block, _items(x, keys))
            else:
                _file_all(mapper(block, _items(x, keys)), block)
        finally:
            block.is_closed = True
            while futures:
                futures.pop().cancel()
        block.finish()
        if block.went_abroad:
            warn_of_copies()

    return evaluate


def _warn_of_copied_generators(function: PointFunction) -> None:
    if any(isinstance(place.holder, GENERATORS) for place, _ in places(function)):
        notice(
            "the objective holds a random generator, and its copies in the processes of workers= "
            "may draw the same numbers; give workers a count, or draw from a key parameter"
        )


@contextlib.contextmanager
def in_processes(function: PointFunction, count: int) -> Iterator[Evaluate]:
    """Evaluate in ``count`` new processes, which end with the context."""
    with processes(count, packed(functools.partial(_outcome_in_a_worker, function))) as pool:

        def evaluate(x: np.ndarray, keys: np.ndarray | None, answers: Answers) -> None:
            block = _Block(function, answers)
            _by_futures(pool.submit, block, _items(x, keys))
            block.finish()

        yield evaluate


def _outcome_in_a_worker(function: PointFunction, item: Item) -> _Outcome:
    _reseed_generators()
    return _outcome(function, item)


@functools.cache
def _reseed_generators() -> None:
    """Give each generator in this process a fresh seed, or all workers would draw alike."""
    found = [thing for thing in gc.get_objects() if issubclass(type(thing), GENERATORS)]
    for generator in found:
        if isinstance(generator, random.Random):
            generator.seed()
        elif isinstance(generator, np.random.BitGenerator):
            generator.__init__()  # type: ignore[misc]
        elif isinstance(generator, np.random.RandomState):  # it may hold a spare normal draw
            generator.set_state(generator.get_state(legacy=False) | {"has_gauss": 0})
