"""Driving runs to their end under a callback, a tolerance, a deadline and a progress bar."""

import contextlib
import math
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from abcjax.engine import signals
from abcjax.engine.state import UNLIMITED, is_running
from abcjax.inputs.notices import notice
from abcjax.inputs.variant import refuse_blank_moves
from abcjax.result import Interrupted, Result, result_of
from abcjax.runs import placement
from abcjax.runs.drivers import Driver, driving
from abcjax.runs.goal import Goal
from abcjax.runs.resuming import warn_if_workers_differ
from abcjax.runs.snapshot import Snapshot
from abcjax.searching.convergence import CYCLES_BETWEEN_LOOKS, Convergence


@dataclass(frozen=True)
class Oversight:
    """What the host adds to a search. It decides when runs stop, and never where they go."""

    callback: Callable[[Result], object] | None = None
    callback_every: int = 1
    tol: float | None = None
    deadline: float = math.inf
    """On the clock of ``time.perf_counter``."""
    progress: bool | None = None


def search(start: Snapshot, goal: Goal, oversight: Oversight) -> Result:
    """The result, made again from the host if real calls do not bear it out."""
    refuse_blank_moves(start.setup, start.state)
    running = None
    try:
        with (
            signals.deferred(),
            driving(start, goal.objective) as driver,
            _progress_bar(oversight.progress) as show,
        ):
            running = _Search(driver, start, goal, oversight)
            result = running.to_the_end(show)
        again = goal.second_try(result._snapshot)
        warn_if_workers_differ(goal, result._snapshot, oversight.deadline)
    except BaseException as error:
        so_far = None
        with contextlib.suppress(BaseException), signals.deferred():  # even a second Ctrl-C
            so_far = running and running.result("interrupted")
        if so_far and isinstance(error, KeyboardInterrupt):
            raise Interrupted(so_far) from None
        if so_far:
            object.__setattr__(error, "abcjax_result", so_far)  # its class may be frozen
        raise
    return result if again is None else search(start, again, oversight)


class _Search:
    def __init__(self, driver: Driver, start: Snapshot, goal: Goal, oversight: Oversight) -> None:
        self._driver, self._start, self._goal, self._oversight = driver, start, goal, oversight
        self._converged = np.zeros(len(start.setup.seed), bool)

    def result(self, unfinished: str = "running", *, is_last: bool = True) -> Result:
        driver, status = self._driver, np.where(self._converged, "tol", unfinished)
        # Taken last, since the function's logs and counters are part of it.
        fingerprint = self._goal.fingerprint(with_code=is_last)
        snapshot = replace(driver.snapshot(), fingerprint=fingerprint)
        device = placement.describe_devices()
        return result_of(snapshot, self._goal.space.layout, status, driver.seconds(), device)

    def to_the_end(self, show: Callable[[Driver], None]) -> Result:
        driver, oversight = self._driver, self._oversight
        callback, tol = oversight.callback, oversight.tol
        convergence = None if tol is None else Convergence(tol, self._start.state)
        first = cycle = int(self._start.state.position.cycle.min())
        while True:
            call_at = _next(cycle, oversight.callback_every, first) if callback else UNLIMITED
            look_at = _next(cycle, CYCLES_BETWEEN_LOOKS, 0) if convergence else UNLIMITED
            cycle = min(call_at, look_at)
            while driver.advance(cycle, oversight.deadline):
                show(driver)
                signals.deliver()
                if time.perf_counter() > oversight.deadline:
                    return self.result("max_seconds")
            state = driver.snapshot().state
            if convergence and cycle == look_at:
                self._converged |= convergence.look(state, self._goal.scale.offset)
                driver.halt(self._converged)
            finished = not (is_running(self._start.setup, state) & ~self._converged).any()
            if (
                callback
                and (cycle == call_at or finished)
                and _asks_to_stop(callback, self.result(is_last=False))
            ):
                return self.result("callback")
            if finished:
                return self.result()


def _next(cycle: int, every: int, origin: int) -> int:
    return min(cycle + every - (cycle - origin) % every, UNLIMITED)


def _asks_to_stop(callback: Callable[[Result], object], result: Result) -> bool:
    try:
        answer = signals.allowing(callback, result)
    except StopIteration:
        return True
    remedy = "return True to stop, and None or False to go on"
    try:
        stops = bool(answer)
    except ValueError:
        raise ValueError(f"the callback returned an array of several values; {remedy}") from None
    if stops and answer is not True and getattr(answer, "dtype", None) != np.bool_:
        notice(f"the callback returned {answer!r:.40}, which stops the search; {remedy}")
    return stops


@contextlib.contextmanager
def _progress_bar(wanted: bool | None) -> Iterator[Callable[[Driver], None]]:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        yield lambda driver: None
        return
    from tqdm import tqdm

    style = "{percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"
    with tqdm(total=1.0, bar_format=style, delay=0 if wanted else 2, leave=bool(wanted)) as bar:
        yield lambda driver: bar.update(min(driver.share_done(), 1.0) - bar.n)
