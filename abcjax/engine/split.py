"""A group whose algorithm and objective are two programs, so a new objective compiles only itself.

It scores the very tiles that the compiled loop would, so its results are the same to the bit.
"""

import math
import time
from typing import Any

import jax
import numpy as np

from abcjax.engine import stages
from abcjax.engine.exchange import Exchange
from abcjax.engine.group import STRETCH_SECONDS, share_done
from abcjax.engine.machine import NARROW_TILE, measure, narrow_phases
from abcjax.engine.objective import TILE, Objective
from abcjax.engine.process import precision
from abcjax.engine.programs import compiled
from abcjax.engine.state import UNLIMITED, Setup, State
from abcjax.operators import Score

_CALLS_PER_EXCHANGE = 4  # it moves many more arrays than a tile's call does


def calls_ahead(setup: Any, state: Any) -> float:
    """About what these runs would cost in calls from the host, if they use their whole budget."""
    runs, sources, _ = state.colony.x.shape
    by_cycles = 2.0 * sources * (setup.max_cycles - state.position.cycle).max()
    evals = min(float((setup.max_evals - state.ledger.evals).max()), by_cycles)
    width = min(state.ledger.block.value.shape[1], TILE)
    return evals / width * _CALLS_PER_EXCHANGE + runs * evals / TILE


class SplitGroup:
    """An ``AnyGroup`` for a CPU, which runs an exchange against the objective compiled alone."""

    def __init__(self, setup: Setup, state: State, objective: Objective, device: Any) -> None:
        self._exchange = Exchange(setup, state, objective.noisy, objective.tile, device)
        self._dtype, self._device = state.colony.x.dtype, device
        with precision(self._dtype):
            self._objective = jax.device_put(objective, device)
        self._leaves = jax.tree.leaves(self._objective)
        self._narrow: list[int] = []
        if objective.may_be_costly:
            self._narrow = narrow_phases(stages.outline(setup), self._exchange.tile)
        self._programs: dict[int, Any] = {}

    @property
    def setup(self) -> Setup:
        return self._exchange.setup

    @property
    def state(self) -> State:
        return self._exchange.state

    def share_done(self) -> np.ndarray:
        return share_done(self.setup, self._exchange.counters)

    def halt(self, runs: np.ndarray) -> None:
        self._exchange.halt(runs)

    def park(self) -> None:
        """The runs are in the host's memory already."""

    def compile(self) -> None:
        for tile in {self._exchange.tile, *[NARROW_TILE] * bool(self._narrow)} - set(
            self._programs
        ):
            _, points, keys = self._exchange.desk()
            arguments = (self._objective, points[:tile], None if keys is None else keys[:tile])
            with precision(self._dtype):
                self._programs[tile] = compiled(measure, self._device, arguments)

    def advance(self, until_cycle: int = UNLIMITED, seconds: float = math.inf) -> bool:
        self.compile()
        started, exchange = time.perf_counter(), self._exchange
        if not exchange.is_waiting(until_cycle):
            return False
        with precision(self._dtype):
            while True:
                exchange.answer(self._scores())
                elapsed = time.perf_counter() - started
                if elapsed > min(seconds, STRETCH_SECONDS) or not exchange.wanted.any():
                    return True

    def _scores(self) -> Score:
        exchange = self._exchange
        needed, points, keys = exchange.desk()
        tile = NARROW_TILE if self._narrow and exchange.stage in self._narrow else exchange.tile
        blank = exchange.blank
        parts = [blank.value.copy() for _ in range(1 if blank.violation is None else 2)]
        rows = [
            slice(min(first, len(points) - tile), first + tile) for first in range(0, needed, tile)
        ]
        blocks = ([points[part]] if keys is None else [points[part], keys[part]] for part in rows)
        outputs = [self._programs[tile].flat(self._leaves + block) for block in blocks]
        for part, output in zip(rows, outputs, strict=True):
            for buffer, leaf in zip(parts, output, strict=False):  # the scores come first
                buffer[part] = leaf
        return Score(*parts)
