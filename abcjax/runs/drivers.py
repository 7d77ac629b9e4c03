"""Two ways to advance a snapshot's runs, behind one interface: compiled, or through the host."""

import contextlib
import math
import time
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Protocol

import jax
import numpy as np

from abcjax.engine import signals
from abcjax.engine.exchange import load_ahead
from abcjax.engine.group import Group, GroupKind, share_done
from abcjax.engine.objective import Objective
from abcjax.engine.split import SplitGroup, calls_ahead
from abcjax.inputs.answers import Answers, Evaluate
from abcjax.inputs.host import HostObjective
from abcjax.inputs.variant import takes_gradients
from abcjax.runs import placement
from abcjax.runs.compiled import CompiledDriver
from abcjax.runs.snapshot import Snapshot
from abcjax.tracing.identity import Kernel

# Calls of a program from the host. This many cost about what compiling the whole loop does.
_MOST_CALLS_IN_A_JOB = 20_000
_MOST_CALLS_IN_ALL = 100_000
_calls_made: defaultdict[int, float] = defaultdict(float)


class Driver(Protocol):
    """Advances runs a short stretch at a time."""

    def advance(self, until_cycle: int, deadline: float = math.inf) -> bool:
        """Work for a moment, and little past the ``time.perf_counter()`` of the deadline.

        Returns False once nothing is left before that cycle.
        """

    def halt(self, runs: np.ndarray) -> None:
        """Leave the flagged runs as they are from now on."""

    def share_done(self) -> float: ...

    def seconds(self) -> float: ...

    def snapshot(self) -> Snapshot: ...


@contextlib.contextmanager
def driving(snapshot: Snapshot, objective: Objective | HostObjective) -> Iterator[Driver]:
    """The driver that suits the objective."""
    if isinstance(objective, HostObjective):
        with objective.opened() as evaluate:
            yield _HostDriver(snapshot, evaluate, objective)
    else:
        with ThreadPoolExecutor(len(placement.lanes())) as pool:
            yield CompiledDriver(snapshot, objective, pool, _kind_of_group(snapshot, objective))


@contextlib.contextmanager
def loading_meanwhile(snapshot: Snapshot, objective: Objective | HostObjective) -> Iterator[None]:
    """One run of a user's function is likely to need the exchange, traced or not."""
    with ThreadPoolExecutor(1) as pool:
        if isinstance(objective, HostObjective) and len(snapshot.setup.seed) == 1:
            pool.submit(load_ahead, snapshot.setup, snapshot.state, objective.noisy)
        yield


def _kind_of_group(snapshot: Snapshot, objective: Objective) -> GroupKind:
    """A user's objective is compiled into the loop once its work has earned that."""
    on_cpu = placement.lanes()[0].platform == "cpu"
    needs_gradients = takes_gradients(snapshot.setup.algorithm, snapshot.setup.edition)
    if not (on_cpu and isinstance(objective.kernel, Kernel)) or needs_gradients:
        return Group
    program = (objective.kernel, jax.tree.structure(snapshot.setup), snapshot.state.colony.x.shape)
    calls = calls_ahead(snapshot.setup, snapshot.state)
    # A hash will do, since a wrong choice only costs time; and it keeps no objective alive.
    _calls_made[hash(program)] += math.inf if calls > _MOST_CALLS_IN_A_JOB else calls
    return Group if _calls_made[hash(program)] > _MOST_CALLS_IN_ALL else SplitGroup


class _HostDriver:
    def __init__(self, snapshot: Snapshot, evaluate: Evaluate, objective: HostObjective) -> None:
        self._start, self._evaluate, self._seconds = snapshot, evaluate, 0.0
        self._exchange = snapshot.exchange(objective.noisy)
        self._is_first = not snapshot.state.ledger.evals.any()

    def advance(self, until_cycle: int, deadline: float = math.inf) -> bool:
        started, start = time.perf_counter(), self._start
        x, keys = self._exchange.ask(until_cycle)
        if not len(x):
            return False
        answers, self._is_first = Answers(len(x), deadline, first=self._is_first), False
        try:
            signals.allowing(self._evaluate, x, keys, answers)
        finally:  # calls can be expensive: those made before an error or Ctrl-C are not lost
            self._exchange.tell(*answers.scores(start.scale.sign, start.dtype, start.constrained))
            self._seconds += time.perf_counter() - started
        return True

    def halt(self, runs: np.ndarray) -> None:
        self._exchange.halt(runs)

    def share_done(self) -> float:
        return float(share_done(self._exchange.setup, self._exchange.counters).mean())

    def seconds(self) -> float:
        return self._seconds

    def snapshot(self) -> Snapshot:
        return replace(self._start, state=self._exchange.state, pending=self._exchange.pending)
