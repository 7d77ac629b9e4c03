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
_MOST_QUEUE_BYTES = 2**24
_CPU_QUEUE = 32  # problems per slot


def reports(problems: Problems) -> Generator[Report, None, None]:
    """Solve the problems. A report, which may be empty, comes after every stretch of a lane."""
    solver = problems.solver()
    with contextlib.closing(Lanes()) as lanes:
        backlog = _Backlog(len(problems), len(lanes))
        yield from lanes.run(lambda lane: _serve(problems, solver, backlog, lanes.devices[lane]))


class _Backlog:
    """The rows that no lane has taken."""

    def __init__(self, count: int, lanes: int) -> None:
        self._rows, self._lock, self.lanes = deque([range(count)]), threading.Lock(), lanes

    def take(self, least: int, most: int) -> range:
        """The next rows: fewer towards the end, so that the lanes finish together."""
        with self._lock:
            rows = self._rows.popleft() if self._rows else range(0)
            count = min(most, max(least, len(rows) // (2 * self.lanes)))
            if rows[count:]:
                self._rows.appendleft(rows[count:])
            return rows[:count]

    def put_back(self, rows: set[int]) -> None:
        with self._lock:
            self._rows.extend(range(row, row + 1) for row in sorted(rows))


def first_width(problems: Problems, device: Any, lanes: int) -> int:
    """The slots to try. On a CPU they do not depend on the number of problems, nor do results."""
    if not placement.is_accelerator(device):
        return problems.cpu_width()
    return min(_MOST_SLOTS, 2 ** math.ceil(math.log2(max(len(problems) / lanes, 1))))


def _serve(problems: Problems, solver: Solver, backlog: _Backlog, device: Any) -> Iterator[Report]:
    """Solve rows from the backlog, with fewer slots each time that memory runs out."""
    width, first = first_width(problems, device, backlog.lanes), problems.starts.first
    while True:
        under_way: set[int] = set()
        try:
            yield from _Queue(problems, solver, device, width).reports(backlog, under_way)
            return
        except memory.TooLargeError as error:
            if width == 1:
                raise
            width = max(1, width >> math.ceil(math.log2(error.parts)))
            backlog.put_back({number - first for number in under_way})


def queue_length(problems: Problems, device: Any, width: int) -> int:
    """How many problems go to the device at once."""
    if placement.is_accelerator(device):
        return width
    leaves = jax.tree.leaves((problems.each, problems.columns))
    row_bytes = 8 * sum(math.prod(leaf.shape[1:]) for leaf in leaves)
    return max(width, min(_CPU_QUEUE * width, _MOST_QUEUE_BYTES // max(row_bytes, 1)))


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
        self._length = queue_length(problems, device, width)
        self._program: Any = None
        self._steps = 1

    def reports(self, backlog: _Backlog, under_way: set[int]) -> Iterator[Report]:
        """Solve rows until the backlog is empty. ``under_way`` holds the unreported numbers."""
        while True:
            rows = backlog.take(self._width, self._length)
            if rows:
                inputs, failures = self._problems.part(rows).inputs()
                under_way.update(inputs.number.tolist())
                yield Report(failures=failures)
                if not len(inputs.number):
                    continue
                self._fill(inputs)
            while under_way and (not rows or self._taken < self._count):
                ended = self._advance(drain=not rows)
                under_way.difference_update(ended.number.tolist())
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
            memory.noticing_exhaustion(self._device, self._program),
        ):
            started = time.perf_counter()
            progress, self._slots = self._program(self._solver, self._queue, *limits, self._slots)
            self._taken, steps, ended = jax.tree.map(np.asarray, progress)
        fitting = STRETCH_SECONDS * int(steps) / max(time.perf_counter() - started, 1e-6)
        self._steps = max(1, int(min(fitting, 8 * self._steps)))
        return rows_of(ended, ended.number != FREE)
