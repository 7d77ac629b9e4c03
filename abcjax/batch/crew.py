"""The threads that work through a plan."""

import contextlib
import queue
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from abcjax.batch.planning import Plan
from abcjax.batch.tasks import Piece, Task
from abcjax.engine.group import Group, joined, rows_of
from abcjax.engine.memory import TooLargeError
from abcjax.engine.process import precision
from abcjax.engine.state import UNLIMITED, State
from abcjax.result import Result, result_of
from abcjax.runs.drivers import driving
from abcjax.runs.placement import describe_devices

Progress = Callable[[int, float], None]


class Crew:
    """A thread per lane that takes tasks in order, and one per device that compiles ahead."""

    def __init__(self, plan: Plan, lanes: list[Any], progress: Progress | None) -> None:
        self._lanes, self._progress = lanes, progress
        self._waiting = deque(deque(tasks) for tasks in plan)
        self._jobs = {one.work for tasks in plan for task in tasks for one, _ in task.places()}
        self._compiler = ThreadPoolExecutor(len(set(lanes)))
        self._prepared: set[tuple[int, Any]] = set()
        self._finished: queue.SimpleQueue[tuple[int, Result | Exception]] = queue.SimpleQueue()
        self._lock, self._stopping = threading.Lock(), threading.Event()
        self._device_name = describe_devices()

    def run(self) -> Generator[tuple[int, Any], None, None]:
        """Each job's index and outcome, as it finishes."""
        workers = ThreadPoolExecutor(len(self._lanes))
        try:
            for device in self._lanes:
                workers.submit(self._serve, device)
            for _ in self._jobs:
                yield self._finished.get()
        finally:
            self._stopping.set()
            for pool in (workers, self._compiler):
                pool.shutdown(cancel_futures=True)

    def _serve(self, device: Any) -> None:
        while not self._stopping.is_set():
            with self._lock:
                tasks = next(self._open_to(device), None)
                if tasks is None:
                    return
                self._prepared.add((id(tasks), device))
                task, ahead = tasks.popleft(), self._following(tasks, device)
            self._work(task, device, ahead)

    def _open_to(self, device: Any) -> Iterator[deque[Task]]:
        """The lists that still have a task for the device."""
        while self._waiting and not self._waiting[0]:
            self._waiting.popleft()
        return (tasks for tasks in self._waiting if tasks and tasks[0].device in (None, device))

    def _following(self, current: deque[Task], device: Any) -> Task | None:
        """A task with the device's next program, unless that is being compiled already."""
        tasks = next((tasks for tasks in self._open_to(device) if tasks is not current), None)
        if tasks is None or (id(tasks), device) in self._prepared or tasks[0].on_host:
            return None
        if tasks[0].device is None and device != self._lanes[0]:
            return None  # other devices may never get it
        self._prepared.add((id(tasks), device))
        return tasks[0]

    def _compile(self, task: Task, device: Any) -> None:
        if not self._stopping.is_set():
            Group(*task.arguments(), device).compile()

    def _work(self, task: Task, device: Any, ahead: Task | None = None) -> None:
        try:
            if all(one.work.over for one, _ in task.places()) or self._stopping.is_set():
                return
            if task.on_host:
                self._call_from_host(task)
                return
            for smaller in self._advance(task, device, ahead):
                self._work(smaller, device)
        except BaseException as error:  # the reader waits for every job, whatever ended it
            self._fail(task, error if isinstance(error, Exception) else RuntimeError(repr(error)))

    def _advance(self, task: Task, device: Any, ahead: Task | None) -> list[Task]:
        """Take the task to its end; or, if memory is short, return the parts that are left."""
        group, charged, going = None, 0.0, list(task.places())
        try:
            group = Group(*task.arguments(), device)
            group.compile()
            if ahead:
                with contextlib.suppress(RuntimeError):  # the reader has left
                    self._compiler.submit(self._compile, ahead, device)
            while going and not self._stopping.is_set():
                group.advance()
                self._report(going, group.share_done(), group.seconds - charged)
                charged, running = group.seconds, group.running()
                if ended := [place for place in going if not running[place[1]].any()]:
                    self._deliver(ended, group.state)
                    going = [place for place in going if running[place[1]].any()]
        except TooLargeError as error:
            if task.size == 1:
                raise
            rest = task.carried_on(going, group.state) if group and charged else task
            return rest.divided(error.parts)
        return []

    def _call_from_host(self, task: Task) -> None:
        places, objective = list(task.places()), task.slices[0].objective
        start, charged = places[0][0].work.start, 0.0
        with precision(start.dtype), driving(start, objective) as driver:
            while driver.advance(UNLIMITED):
                if self._stopping.is_set():
                    return
                shares = np.full(task.size, driver.share_done())
                self._report(places, shares, driver.seconds() - charged)
                charged = driver.seconds()
            self._deliver(places, driver.snapshot().state)

    def _report(self, places: list[tuple[Piece, slice]], shares: np.ndarray, spent: float) -> None:
        """Note the pieces' progress, and charge each its part of the seconds spent."""
        runs = sum(len(one.runs) for one, _ in places)
        with self._lock:
            for (work, own, _), rows in places:
                work.seconds += spent * len(own) / runs
                work.shares[own.start : own.stop] = shares[rows]
                if self._progress is not None and not work.over:
                    self._progress(work.index, float(work.shares.mean()))

    def _deliver(self, places: Iterable[tuple[Piece, slice]], state: State) -> None:
        with self._lock:
            for (work, own, _), rows in places:
                if work.over:
                    continue
                work.finished[own.start] = rows_of(state, rows)
                work.left -= len(own)
                if not work.left:
                    whole = joined([work.finished.pop(first) for first in sorted(work.finished)])
                    snapshot = replace(work.start, state=whole)
                    result = result_of(snapshot, seconds=work.seconds, device=self._device_name)
                    work.over = True
                    self._finished.put((work.index, result))

    def _fail(self, task: Task, error: Exception) -> None:
        with self._lock:
            for (work, _, _), _ in task.places():
                if not work.over:
                    work.over = True
                    self._finished.put((work.index, error))
