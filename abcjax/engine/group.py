"""A batch of runs on one device, advanced from the host a stretch at a time.

Stretches are what allow progress reports, callbacks and Ctrl-C; their length changes no result.
"""

import math
import time
from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np

from abcjax.engine import machine, memory, straight
from abcjax.engine.objective import AnyObjective, Objective, SideBySide
from abcjax.engine.process import precision
from abcjax.engine.programs import Program, compiled
from abcjax.engine.state import UNLIMITED, Setup, State, counters_of, cut_short, is_running

STRETCH_SECONDS = 0.25


def rows_of(tree: Any, rows: Any) -> Any:
    """Some of the runs of a batch."""
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def joined(trees: list[Any]) -> Any:
    """Several batches as one, on the host."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def piece(setup: Setup, state: State, first: int, size: int) -> tuple[Setup, State]:
    """``size`` runs from ``first`` on. Places past the last run get one that has no budget."""
    rows, runs = np.arange(first, first + size), len(setup.seed)
    setup, state = rows_of((setup, state), np.minimum(rows, runs - 1))
    return setup._replace(max_evals=setup.max_evals * (rows < runs)), state


def share_done(setup: Setup, state: State) -> np.ndarray:
    """How much of its budget each run has behind it."""
    by_evals = state.ledger.evals / np.maximum(setup.max_evals, 1)
    by_cycles = state.position.cycle / np.maximum(setup.max_cycles, 1)
    return np.where(is_running(setup, state), np.maximum(by_evals, by_cycles), 1.0)


def is_accelerator(device: Any) -> bool:
    """Whether a device gets straight-line cycles and stacked functions."""
    return device.platform != "cpu"


def as_suits(objective: AnyObjective, device: Any) -> AnyObjective:
    """The objective in the form that the device computes best."""
    stacks = isinstance(objective, SideBySide) and is_accelerator(device)
    return objective.stacked() if stacks else objective  # type: ignore[union-attr]


def program_for(setup: Setup, state: State, objective: AnyObjective, device: Any) -> Program:
    """The loop that advances such runs on the device."""
    arguments = (setup, state, objective, np.int32(0))
    with precision(state.colony.x.dtype):
        if is_accelerator(device) or isinstance(objective, SideBySide):
            return compiled(straight.advance, device, arguments)
        tile = min(objective.tile, state.ledger.block.value.size)
        return compiled(machine.advance, device, arguments, tile=tile)


class AnyGroup(Protocol):
    """What a driver needs of a batch of runs on one device."""

    @property
    def setup(self) -> Setup: ...

    @property
    def state(self) -> State:
        """The runs as they stand, on the host."""

    def share_done(self) -> np.ndarray: ...

    def compile(self) -> object:
        """Have the programs ready, so that no stretch need wait for them."""

    def advance(self, until_cycle: int = UNLIMITED, seconds: float = math.inf) -> bool:
        """Run for a moment, of about ``seconds`` at most.

        Returns False once nothing is left before that cycle.
        """

    def halt(self, runs: np.ndarray) -> None:
        """End the flagged runs' budget here."""

    def park(self) -> None:
        """Leave the device's memory to other groups until the next stretch."""


GroupKind = Callable[[Setup, State, Objective, Any], AnyGroup]


class Group:
    """An ``AnyGroup`` whose objective is compiled into its loop.

    What does not fit in memory raises ``memory.TooLargeError``, and leaves the runs as they were.
    """

    def __init__(self, setup: Setup, state: State, objective: AnyObjective, device: Any) -> None:
        self.setup = setup
        self.seconds = 0.0
        """Time spent running, compilation apart."""
        self._dtype, self._device, self._stretch = state.colony.x.dtype, device, 1
        self._seconds_per_cycle = STRETCH_SECONDS
        self._program: Any = None
        self._memory_limit, self._working_bytes = memory.memory_limit(device), 0
        objective = as_suits(objective, device)
        with precision(self._dtype), memory.noticing_exhaustion(device):
            self._setup, self._state, self._objective = jax.device_put(
                (setup, state, objective), device
            )

    @property
    def state(self) -> State:
        return jax.device_get(self._state)

    def park(self) -> None:
        self._state = self.state

    def share_done(self) -> np.ndarray:
        return share_done(self.setup, counters_of(self._state))

    def running(self) -> np.ndarray:
        return is_running(self.setup, counters_of(self._state))

    def compile(self) -> Any:
        """The program, compiled now if no group has needed it before."""
        if self._program is None:
            with memory.noticing_exhaustion(self._device):
                program = program_for(self._setup, self._state, self._objective, self._device)
            memory.require_room(program, self._device, len(self.setup.seed))
            self._program, self._working_bytes = program, memory.working_bytes(program)
        return self._program

    def halt(self, runs: np.ndarray) -> None:
        self.setup = cut_short(self.setup, runs, self._state.ledger.evals)
        self._setup = self._setup._replace(max_evals=self.setup.max_evals)

    def advance(self, until_cycle: int = UNLIMITED, seconds: float = math.inf) -> bool:
        """A stretch is a cycle at least."""
        counters = counters_of(self._state)
        waiting = machine.before_cycle(self.setup, counters, until_cycle)
        if not waiting.any():
            return False
        first = int(counters.position.cycle[waiting].min())
        affordable = min(seconds, STRETCH_SECONDS) / self._seconds_per_cycle
        stretch = max(1, int(min(affordable, 8 * self._stretch)))
        stop = min(until_cycle, first + stretch)
        program = self.compile()
        with (
            precision(self._dtype),
            memory.reserved(self._device, self._working_bytes, self._memory_limit),
            memory.noticing_exhaustion(self._device, program),
        ):
            started = time.perf_counter()
            state = program(self._setup, self._state, self._objective, np.int32(stop))
            self._state = jax.block_until_ready(state)
        elapsed = time.perf_counter() - started
        self.seconds += elapsed
        self._stretch = max(1, stop - first)
        self._seconds_per_cycle = max(elapsed, 1e-6) / self._stretch
        return True
