"""Solving all problems of a call: by a compiled queue, on the host, or on a cluster."""

import contextlib
import math
import time
from collections.abc import Callable, Generator
from typing import Any, TypeVar

import numpy as np

from abcjax.evaluators.checking import MOST_RETURNED
from abcjax.evaluators.probes import in_time
from abcjax.evaluators.workers import packed, unpacked
from abcjax.execution import cluster
from abcjax.execution.search import keeping_the_result
from abcjax.execution.tasks import rows_of
from abcjax.many import queues
from abcjax.many.problems import Outcomes, Problems, Report
from abcjax.many.queue_loop import Numbered
from abcjax.runtime import signals
from abcjax.text.progress import progress_bar

T = TypeVar("T")

_FIRST_ROWS = 20
_PARTS_PER_WORKER = 8
_MOST_IN_A_PART = 4096


def solve(
    problems: Problems,
    conclude: Callable[[Outcomes], T],
    progress: bool | None,
    scheduler: Any,
) -> T:
    """``conclude`` of all outcomes. Whatever ends the call early carries that of those so far."""
    problems = problems if scheduler is not None else problems.traced()
    outcomes = Outcomes(problems)
    with keeping_the_result(lambda: conclude(outcomes)):
        if scheduler is None:
            _solve_here(problems, outcomes, progress)
        else:
            _collect(_from_cluster(problems, scheduler), outcomes, progress)
        if outcomes.error is not None and not outcomes.is_solved.any():
            raise outcomes.error  # the fault is the function's, and not a row's
    return conclude(outcomes)


def _solve_here(problems: Problems, outcomes: Outcomes, progress: bool | None) -> None:
    on_host: Problems | None = problems
    if problems.formulation.checked is not None:
        _collect(queues.reports(problems), outcomes, progress)
        on_host = _second_try(problems, outcomes)
    if on_host is not None:
        outcomes.clear()
        _collect(_from_host(on_host), outcomes, progress)


def _collect(reports: Generator[Report, None, None], outcomes: Outcomes, bar: bool | None) -> None:
    started = time.perf_counter()
    with signals.deferred(), progress_bar(bar) as show, contextlib.closing(reports):
        for report in reports:
            outcomes.add(report)
            outcomes.seconds = time.perf_counter() - started
            show(outcomes.ended / len(outcomes.is_solved))
            signals.deliver()


def _second_try(problems: Problems, outcomes: Outcomes) -> Problems | None:
    """Check the trace where some of the problems ended."""
    solved = np.flatnonzero(outcomes.is_solved)
    rows = in_time(solved[:: max(1, math.ceil(len(solved) / MOST_RETURNED))].tolist())
    tries = (problems.second_try(row, rows_of(outcomes.rows, row)) for row in rows)
    return next(filter(None, tries), None)


def _from_host(problems: Problems) -> Generator[Report, None, None]:
    """One problem after another. The first are spread over the rows; if all raise, it gives up."""
    rows, first = range(len(problems)), problems.starts.first
    sample = rows[:: max(1, len(rows) // _FIRST_ROWS)][:_FIRST_ROWS]
    rest, errors = (row for row in rows if row not in sample), []
    for row in sample:
        yield (report := _one_on_host(problems.part(range(row, row + 1))))
        errors += [report.error]
    if all(errors):
        reason = f"not tried, since {len(sample)} other rows all raised"
        yield Report(failures={first + row: reason for row in rest})
    for row in rest:
        yield _one_on_host(problems.part(range(row, row + 1)))


def _one_on_host(problem: Problems) -> Report:
    inputs, failures = problem.inputs()
    if failures:
        return Report(failures=failures)
    try:
        return Report(Numbered(inputs.number, signals.allowing(problem.solve_on_host, inputs.rows)))
    except Exception as error:
        return Report.of_error(problem.starts.first, error)


def _from_cluster(problems: Problems, scheduler: Any) -> Generator[Report, None, None]:
    """Parts of the problems on a Dask cluster. A part that keeps killing workers fails alone."""
    with cluster.connect(scheduler) as workers:
        size = math.ceil(len(problems) / (_PARTS_PER_WORKER * max(workers.count(), 1)))
        size, rows = min(size, _MOST_IN_A_PART), range(len(problems))
        parts = [rows[first : first + size] for first in rows[::size]]

        def pack(chunk: list[int]) -> bytes:
            return packed(problems.part(parts[chunk[0]]), "solve them without a scheduler")

        backlog = cluster.Backlog([list(range(len(parts)))], largest=1)
        with contextlib.closing(workers.spread(backlog, pack, _on_a_worker)) as answers:
            while answer := signals.allowing(next, answers, None):
                index, report = answer
                if cluster.is_lost_worker(report):
                    report = Report(failures=dict.fromkeys(parts[index], "its workers died"))
                if isinstance(report, Exception):
                    raise report
                yield report


def _on_a_worker(part: bytes) -> list[tuple[int, Report]]:
    problems = unpacked(part).traced()
    _solve_here(problems, outcomes := Outcomes(problems), False)
    return [(0, outcomes.report())]
