"""Feeding traced problems to the queue loop, on all cores and devices."""

import contextlib
import math
import threading
import time
from collections import deque
from collections.abc import Generator, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from abcjax.compiling.programs import Program, kept
from abcjax.execution import placement
from abcjax.execution.groups import STRETCH_SECONDS
from abcjax.execution.lanes import Lanes
from abcjax.execution.tasks import rows_of
from abcjax.many import queue_loop
from abcjax.many.problems import Problems, Report
from abcjax.many.queue_loop import FREE, Numbered, Solver
from abcjax.runtime import memory
from abcjax.runtime.process import precision

_MOST_SLOTS = 2**14  # far more than fills an accelerator
_MOST_SLOTS_BYTES, _MOST_QUEUE_BYTES = 2**29, 2**24
_CPU_QUEUE = 32  # problems per slot


def reports(problems: Problems) -> Generator[Report, None, None]:
    """Solve the problems. A report, which may be empty, comes after every stretch of a lane."""
    solver = problems.solver()
    with contextlib.closing(Lanes()) as lanes:
        backlog = _Backlog(range(len(problems)), len(lanes))
        yield from lanes.run(lambda lane: _serve(problems, solver, backlog, lanes.devices[lane]))


class _Backlog:
    """The rows that no lane has taken."""

    def __init__(self, rows: range, lanes: int) -> None:
        self._rows, self._lock, self.lanes = deque([rows]), threading.Lock(), lanes

    def take(self, least: int, most: int) -> range:
        """The next rows: fewer towards the end, so that the lanes finish together."""
        with self._lock:
            rows = self._rows.popleft() if self._rows else range(0)
            count = min(most, max(least, len(rows) // (2 * self.lanes)))
            if rows[count:]:
                self._rows.appendleft(rows[count:])
            return rows[:count]

    def put_back(self, rows: list[int]) -> None:
        """Return ascending rows."""
        parts = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1) if rows else []
        with self._lock:
            self._rows.extend(range(part[0], part[-1] + 1) for part in parts)


def _serve(problems: Problems, solver: Solver, backlog: _Backlog, device: Any) -> Iterator[Report]:
    """Solve rows from the backlog, with fewer slots each time that memory runs out."""
    width, first = first_width(problems, device, backlog.lanes), problems.starts.first
    while True:
        queue = _Queue(problems, solver, device, width)
        try:
            yield from queue.reports(backlog)
            return
        except memory.TooLargeError as error:
            if width == 1:
                raise
            width = max(1, width >> math.ceil(math.log2(error.parts)))
            backlog.put_back(sorted(number - first for number in queue.under_way))
        except _CallbackError:
            for number in sorted(queue.under_way):  # which of them raised shows when it is alone
                alone = _Backlog(range(number - first, number - first + 1), 1)
                try:
                    yield from _Queue(problems, solver, device, width).reports(alone)
                except _CallbackError as error:
                    yield Report.of_error(number, error.args[0])


class _CallbackError(Exception):
    """Python that the traced function calls has raised, as a solver's check of its steps may."""


def first_width(problems: Problems, device: Any, lanes: int) -> int:
    """The slots to try. On a CPU they do not depend on the number of problems, nor do results."""
    if not placement.is_accelerator(device):
        return problems.cpu_width()
    enough = 2 ** math.ceil(math.log2(max(len(problems) / lanes, 1)))
    return min(enough, _MOST_SLOTS, _rows_in(problems, _MOST_SLOTS_BYTES))


def _queue_length(problems: Problems, device: Any, width: int) -> int:
    """How many problems go to the device at once."""
    if placement.is_accelerator(device):
        return width
    return max(width, min(_CPU_QUEUE * width, _rows_in(problems, _MOST_QUEUE_BYTES)))


def _rows_in(problems: Problems, size: int) -> int:
    """About how many problems' data fit in so many bytes; one at least."""
    leaves = jax.tree.leaves((problems.each, problems.columns))
    return size // (8 * sum(math.prod(leaf.shape[1:]) for leaf in leaves)) or 1


def padded(inputs: Numbered, length: int) -> Numbered:
    """The rows, followed by copies of the last that are ``FREE``."""
    rows, count = np.arange(length), len(inputs.number)
    number, problems = rows_of(inputs, rows.clip(max=count - 1))
    return Numbered(np.where(rows < count, number, np.int32(FREE)), problems)


def program_for(solver: Solver, queue: Numbered, width: int, device: Any) -> Program:
    """The compiled loop for such a queue. Call it in the problems' precision."""
    recipe = partial(queue_loop.recipe, solver, queue, width)
    return kept((queue_loop.advance, width), device, (solver, queue), recipe)


class _Queue:
    """One lane's queue and slots, on its device."""

    def __init__(self, problems: Problems, solver: Solver, device: Any, width: int) -> None:
        self._problems, self._solver, self._device, self._width = problems, solver, device, width
        self._length = _queue_length(problems, device, width)
        self._program: Any = None
        self._steps = 1
        self.under_way: set[int] = set()
        """The numbers of the problems that it has taken and not yet reported."""

    def reports(self, backlog: _Backlog) -> Iterator[Report]:
        """Solve rows until the backlog is empty."""
        while True:
            rows = backlog.take(self._width, self._length)
            if rows:
                inputs, failures = self._problems.part(rows).inputs()
                self.under_way.update(inputs.number.tolist())
                yield Report(failures=failures)
                if not len(inputs.number):
                    continue
                self._fill(inputs)
            while self.under_way and (not rows or self._taken < self._count):
                ended = self._advance(drain=not rows)
                self.under_way.difference_update(ended.number.tolist())
                yield Report(ended)
            if not rows:
                return

    def _fill(self, inputs: Numbered) -> None:
        device, queue = self._device, padded(inputs, self._length)
        self._taken, self._count = np.int32(0), len(inputs.number)
        with precision(self._problems.dtype), memory.noticing_exhaustion(device):
            if self._program is None:
                self._solver = jax.device_put(self._solver, device)
                self._program = program = program_for(self._solver, queue, self._width, device)
                memory.require_room(program, device, self._width, "problem")
                self._memory = memory.working_bytes(program), memory.memory_limit(device)
                likes = jax.tree.unflatten(program.out_tree, program.out_info)[1]
                slots = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), likes)
                self._slots = jax.device_put(slots._replace(number=slots.number + FREE), device)
            self._queue = jax.device_put(queue, device)

    def _advance(self, *, drain: bool) -> Numbered:
        """One stretch. Returns the outcomes of the problems that ended in it."""
        limits = self._taken, np.int32(self._steps), np.bool_(drain)
        with (
            precision(self._problems.dtype),
            memory.reserved(self._device, *self._memory),
            _noticing_callbacks(self._problems),
            memory.noticing_exhaustion(self._device, self._program),
        ):
            started = time.perf_counter()
            progress, self._slots = self._program(self._solver, self._queue, *limits, self._slots)
            self._taken, steps, ended = jax.tree.map(np.asarray, progress)
        fitting = STRETCH_SECONDS * int(steps) / max(time.perf_counter() - started, 1e-6)
        self._steps = max(1, int(min(fitting, 8 * self._steps)))
        return rows_of(ended, ended.number != FREE)


@contextlib.contextmanager
def _noticing_callbacks(problems: Problems) -> Iterator[None]:
    checked = problems.formulation.checked
    try:
        yield
    except Exception as error:
        if isinstance(error, MemoryError) or not (checked and checked.identity.callbacks):
            raise
        raise _CallbackError(error) from None
