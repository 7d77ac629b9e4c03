"""The driver of runs whose objective is compiled into their loop."""

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from abcjax.engine import signals
from abcjax.engine.group import AnyGroup, Group, GroupKind, is_accelerator, joined, piece, rows_of
from abcjax.engine.memory import TooLargeError, noticing_exhaustion
from abcjax.engine.objective import Objective
from abcjax.engine.process import precision
from abcjax.engine.state import Setup, State
from abcjax.runs import placement
from abcjax.runs.snapshot import Snapshot


class CompiledDriver:
    """Cuts the runs into equal groups, and into smaller ones whenever memory is too short."""

    def __init__(
        self,
        snapshot: Snapshot,
        objective: Objective,
        pool: ThreadPoolExecutor,
        kind: GroupKind = Group,
    ) -> None:
        self._start, self._runs, self._pool = snapshot, len(snapshot.setup.seed), pool
        self._objective, self._kind, self._lanes = objective, kind, placement.lanes()
        self._seconds = 0.0
        most = placement.capacity(snapshot.state, self._lanes[0])
        self._regroup(snapshot.setup, snapshot.state, most)

    def _regroup(self, setup: Setup, state: State, most: int) -> None:
        self._size = size = placement.group_size(self._runs, most, len(self._lanes))
        firsts, lanes = range(0, self._runs, size), self._lanes
        self._groups: list[AnyGroup] = []
        self._devices = list(dict.fromkeys(lanes[: len(firsts)]))
        self._turns = math.ceil(len(firsts) / len(lanes))
        self._compiled, self._parks = False, self._turns > 1 and is_accelerator(lanes[0])
        try:
            with precision(self._start.dtype), noticing_exhaustion(lanes[0]):
                objectives = {one: jax.device_put(self._objective, one) for one in self._devices}
            for number, first in enumerate(firsts):
                device, runs = lanes[number % len(lanes)], piece(setup, state, first, size)
                self._groups.append(self._kind(*runs, objectives[device], device))
                self._leave(self._groups[-1])
        except TooLargeError as error:
            self._regroup(setup, state, self._smaller(error))

    def _smaller(self, error: TooLargeError) -> int:
        if self._size == 1:
            raise error
        return math.ceil(self._size / error.parts)

    def _leave(self, group: AnyGroup) -> None:
        if self._parks:
            group.park()

    def advance(self, until_cycle: int, deadline: float = math.inf) -> bool:
        while True:
            try:
                return self._advance(until_cycle, deadline)
            except TooLargeError as error:
                most = self._smaller(error)
            setup = rows_of(joined([group.setup for group in self._groups]), slice(self._runs))
            self._regroup(setup, self.snapshot().state, most)

    def _advance(self, until_cycle: int, deadline: float) -> bool:
        if not self._compiled:
            self._each(lambda group: group.compile(), self._groups[: len(self._devices)])
            for group in self._groups:
                group.compile()
            self._compiled = True
        started = time.perf_counter()
        share = (deadline - started) / self._turns

        def stretch(group: AnyGroup) -> bool:
            worked = group.advance(until_cycle, share)
            self._leave(group)
            return worked

        # A device takes one group at a time, and signals are handled between turns.
        count = len(self._lanes)
        turns = [
            self._groups[first : first + count] for first in range(0, len(self._groups), count)
        ]
        try:
            worked = False
            for groups in turns:
                worked |= any(self._each(stretch, groups))
                signals.deliver()
            return worked
        finally:
            self._seconds += time.perf_counter() - started

    def _each(self, function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
        """All at once; a single one on this thread."""
        if len(items) == 1:
            return [function(items[0])]
        futures = [self._pool.submit(function, item) for item in items]
        wait(futures)  # a failure may lead to new groups, so the old ones must be at rest
        return [future.result() for future in futures]

    def halt(self, runs: np.ndarray) -> None:
        padded = np.resize(runs, (len(self._groups), len(self._groups[0].setup.seed)))
        for group, flags in zip(self._groups, padded, strict=True):
            group.halt(flags)

    def share_done(self) -> float:
        return float(np.concatenate([g.share_done() for g in self._groups])[: self._runs].mean())

    def seconds(self) -> float:
        return self._seconds

    def snapshot(self) -> Snapshot:
        state = joined([group.state for group in self._groups])
        return replace(self._start, state=rows_of(state, slice(self._runs)), pending=None)
