"""Many jobs at once: they share compiled programs, and fill every core or device."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from abcjax.algorithms import Algorithm
from abcjax.core.options import MOST_RUNS, Budget, read_dtype, stream_seeds, whole_number
from abcjax.core.start import typed_settings
from abcjax.evaluators.formulation import Formulation, formulate
from abcjax.execution import placement
from abcjax.execution.placement import describe_devices
from abcjax.execution.scheduler import Scheduler
from abcjax.execution.tasks import Work
from abcjax.problems import Problem, protocols
from abcjax.result import Result, result_of
from abcjax.snapshots.snapshot import Snapshot
from abcjax.snapshots.starting import start_runs
from abcjax.tracing.identity import once, unchanged_code
from abcjax.variants.dry_run import refuse_blank_moves

__all__ = ["BATCHING", "Job", "describe_devices", "solve"]

BATCHING = ("auto", "suite", "function")
# Fixed, so that a race compiles nothing as its candidates get fewer; and small, since an empty
# place in a group costs as much as a run.
_SETTINGS_IN_A_GROUP = 4

Progress = Callable[[int, float], None]


@dataclass(frozen=True, eq=False)
class Job:
    """Some runs of one algorithm on one problem. They equal those of ``minimize``.

    The exception is a BBOB function with no instance given: run i then solves instance i + 1.

    Args:
        problem: The problem.
        algorithm: The algorithm, with its settings.
        runs: The indices of the runs.
        seed: As for ``minimize``.
        max_evals: As for ``minimize``.
        max_cycles: As for ``minimize``.
        dtype: As for ``minimize``.
        checkpoints: Evaluation counts at which to take the history, besides the usual ones.
        record: As for ``minimize``.
        settings: For each run, other values of numeric settings that fix no shape. Repeat an index
            in ``runs`` to try several with one seed. The result names only ``algorithm``.

    Examples:
        >>> from abcjax import DE, batch, problem
        >>> batch.Job(problem("iabc4/sphere", 2), DE(), runs=range(5), max_evals=1000).check()
    """

    problem: Problem
    algorithm: Algorithm
    runs: Sequence[int]
    seed: int = 0
    max_evals: int | None = None
    max_cycles: int | None = None
    dtype: str | None = None
    checkpoints: Sequence[int] = ()
    record: Callable[..., Any] | None = None
    settings: Sequence[Mapping[str, Any]] = ()

    def check(self) -> None:
        """Refuse an impossible job, without compiling anything or calling its objective."""
        self._unchecked()

    def _begin(self) -> tuple[Formulation, Snapshot]:
        formulation, start = self._unchecked()
        if self.problem.instances is not None and self.problem._is_built_in:
            return self._on_instances(formulation, start)
        key = (self.problem, start.dtype, start.setup.takes_gradients)
        return once(key, lambda: formulation.traced(start.setup, start.state)), start

    def _on_instances(self, first: Formulation, start: Snapshot) -> tuple[Formulation, Snapshot]:
        """The same runs, each on its own instance, and with its own optimum and target."""
        each = [formulate(self.problem.for_run(run), None, start.dtype) for run in self.runs]
        objectives: list[Any] = [one.objective for one in each]
        data, bias = jax.tree.map(
            lambda *rows: np.stack(rows), *((one.data, one.bias) for one in objectives)
        )
        objective = replace(objectives[0], data=data, bias=bias, by_run=True)
        offsets, optima = zip(*((one.scale.offset, one.scale.optimum) for one in each), strict=True)
        scale = replace(first.scale, offset=offsets, optimum=optima)
        setup = start.setup._replace(target=scale.target(None, start.dtype))
        start = replace(start, scale=scale, setup=setup)
        return replace(first, objective=objective, scale=scale), start

    def _unchecked(self) -> tuple[Formulation, Snapshot]:
        whole_number("runs", len(self.runs), 1, MOST_RUNS)
        formulation = formulate(self.problem, None, read_dtype(self.dtype))
        budget = self._budget()
        start = start_runs(
            formulation.suited(self.algorithm, budget.max_evals),
            formulation.space,
            formulation.scale,
            stream_seeds(self.seed, formulation.stream, self.runs),
            budget,
            constrained=formulation.objective.constrained,
            record=self.record,
        )
        return formulation, self._with_settings(start) if self.settings else start

    def _with_settings(self, start: Snapshot) -> Snapshot:
        if len(self.settings) != len(self.runs):
            raise ValueError(
                f"{len(self.runs)} runs need as many settings, not {len(self.settings)}"
            )
        each = [
            typed_settings(start.algorithm.changed(**one), start.dtype) for one in self.settings
        ]
        for given, one in zip(self.settings, each, strict=True):
            if len({jax.tree.structure(some) for some in (one, start.setup.algorithm)}) > 1:
                raise ValueError(f"{given} needs another program, and so a job of its own")
        stacked = jax.tree.map(lambda *rows: np.stack(rows), *each)
        return replace(start, setup=start.setup._replace(algorithm=stacked))

    def _budget(self) -> Budget:
        suite, dim = self.problem.suite, self.problem.dim
        budget = Budget.read(self.max_evals, self.max_cycles, dim)
        asked = [whole_number("checkpoints", n, 1, budget.max_evals) for n in self.checkpoints]
        if self.max_cycles is None:
            asked += protocols.between_hundredths(suite, dim, budget.max_evals)
        elif asked:
            raise ValueError("checkpoints are counts of evaluations, so they take no max_cycles")
        return replace(budget, also_record=tuple(asked))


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

    Examples:
        >>> from abcjax import DE, batch, problem
        >>> job = batch.Job(problem("iabc4/sphere", 2), DE(), runs=range(5))
        >>> [(index, result.nfev) for index, result in batch.solve([job])]
        [(0, 20000)]
    """
    check_batching(batching)
    on_cpu = not placement.is_accelerator(placement.lanes()[0])
    side_by_side = batching == "suite" or (batching == "auto" and not on_cpu)
    waiting: dict[Work, tuple[int, Formulation]] = {}
    refused: list[tuple[int, Exception]] = []
    with unchanged_code():
        for index, job in enumerate(jobs):
            try:
                formulation, start = job._begin()
                refuse_blank_moves(start.setup, start.state)
                size = _SETTINGS_IN_A_GROUP if job.settings else None
                waiting[Work(start, formulation.objective, group_size=size)] = index, formulation
            except Exception as error:
                refused.append((index, error))
    yield from refused

    def report(work: Work) -> None:
        if progress is not None and work in waiting:
            progress(waiting[work][0], float(work.shares.mean()))

    while waiting:
        scheduler = Scheduler(list(waiting), side_by_side=side_by_side, progress=report)
        with scheduler, contextlib.closing(scheduler.run()) as stretches:
            for work in itertools.chain.from_iterable(stretches):
                index, formulation = waiting.pop(work)
                outcome = _outcome(work, formulation)
                if isinstance(outcome, Formulation):
                    waiting[Work(work.start, outcome.objective)] = index, outcome
                else:
                    yield index, outcome


def _outcome(work: Work, formulation: Formulation) -> Result | Exception | Formulation:
    """The result or the failure; or, if real calls contradict the trace, what to try instead."""
    if work.error is not None:
        return work.error if isinstance(work.error, Exception) else RuntimeError(repr(work.error))
    try:
        snapshot = work.snapshot()
        again = formulation.second_try(snapshot.best_points())
        return again or result_of(snapshot, seconds=work.seconds, device=describe_devices())
    except Exception as error:
        return error
