"""Many jobs at once: they share compiled programs, and fill every core or device."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from abcjax.algorithms import Algorithm
from abcjax.batch.crew import Crew, Progress
from abcjax.batch.planning import plan
from abcjax.batch.tasks import Work
from abcjax.inputs.options import MOST_RUNS, Budget, read_dtype, stream_seeds, whole_number
from abcjax.inputs.variant import refuse_blank_moves, takes_gradients
from abcjax.optimize import begin_goal
from abcjax.problems import Problem, protocols
from abcjax.result import Result
from abcjax.runs import placement
from abcjax.runs.goal import Goal, read_goal
from abcjax.runs.placement import describe_devices
from abcjax.runs.snapshot import Snapshot
from abcjax.tracing.identity import once, unchanged_code

__all__ = ["BATCHING", "Job", "describe_devices", "solve"]

BATCHING = ("auto", "suite", "function")


@dataclass(frozen=True, eq=False)
class Job:
    """Some runs of one algorithm on one problem. They equal those of ``minimize``."""

    problem: Problem
    algorithm: Algorithm
    runs: Sequence[int]
    """The indices of the runs."""
    seed: int = 0
    max_evals: int | None = None
    max_cycles: int | None = None
    dtype: str | None = None

    def check(self) -> None:
        """Refuse an impossible job, without compiling anything or calling its objective."""
        self._unchecked()

    def _begin(self) -> tuple[Goal, Snapshot]:
        goal, start = self._unchecked()
        key = (self.problem, start.dtype, takes_gradients(self.algorithm, start.setup.edition))
        return once(key, lambda: goal.traced(start)), start

    def _unchecked(self) -> tuple[Goal, Snapshot]:
        whole_number("runs", len(self.runs), 1, MOST_RUNS)
        goal = read_goal(self.problem, None, read_dtype(self.dtype))
        seeds = stream_seeds(self.seed, goal.stream, self.runs)
        return goal, begin_goal(goal, self.algorithm, self._budget(), seeds)

    def _budget(self) -> Budget:
        suite, dim = self.problem.suite, self.problem.dim
        budget = Budget.read(self.max_evals, self.max_cycles, dim)
        if self.max_cycles is not None:
            return budget
        return replace(
            budget, also_record=protocols.between_hundredths(suite, dim, budget.max_evals)
        )


def check_batching(batching: str) -> None:
    if batching not in BATCHING:
        raise ValueError(f"batching must be one of {', '.join(BATCHING)}, got {batching!r}")


def solve(
    jobs: Iterable[Job], *, batching: str = "auto", progress: Progress | None = None
) -> Iterator[tuple[int, Result | Exception]]:
    """Yield each job's index with its result, or with its failure, as the jobs finish.

    Args:
        jobs: Pass many at once: an algorithm is compiled once for all functions of a dimension.
        batching: ``"suite"`` advances functions × runs together, as far as memory allows, which
            fills an accelerator. ``"function"`` takes one function at a time, which suits a
            CPU's cache. ``"auto"`` chooses by the device. The random streams are the same.
        progress: Called from worker threads with a job's index and the share of it done.
    """
    check_batching(batching)
    lanes = placement.lanes()
    together = batching == "suite" or (batching == "auto" and lanes[0].platform != "cpu")
    works: dict[int, Work] = {}
    refused: list[tuple[int, Exception]] = []
    with unchanged_code():
        for index, job in enumerate(jobs):
            try:
                goal, start = job._begin()
                refuse_blank_moves(start.setup, start.state)
                works[index] = Work(index, goal, start)
            except Exception as error:
                refused.append((index, error))
    yield from refused
    while works:
        crew = Crew(plan(list(works.values()), lanes, together), lanes, progress).run()
        with contextlib.closing(crew):
            for index, outcome in crew:
                outcome = _confirmed(works.pop(index), outcome)
                if isinstance(outcome, Work):
                    works[index] = outcome
                else:
                    yield index, outcome


def _confirmed(work: Work, outcome: Any) -> Result | Exception | Work:
    """The outcome; or the work for the host, if real calls do not bear the result out."""
    try:
        again = isinstance(outcome, Result) and work.goal.second_try(outcome._snapshot)
    except Exception as error:
        return error
    return Work(work.index, again, work.start) if again else outcome
