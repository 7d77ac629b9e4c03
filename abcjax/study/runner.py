"""Computing and storing the runs that a study's directory lacks."""

import contextlib
import shlex
import sys
import time
from collections.abc import Callable, Collection, Generator, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

from abcjax import batch
from abcjax.algorithms.defaults import suited
from abcjax.core.options import read_dtype
from abcjax.runtime.notices import notice
from abcjax.study import signatures
from abcjax.study.entries import Entry, describe, entry_of
from abcjax.study.outside import running as outside
from abcjax.study.outside.optimizer import Outside
from abcjax.study.progress import Progress
from abcjax.study.results import Failure, Results
from abcjax.study.store import Store
from abcjax.study.task import Key, Task
from abcjax.text.plain import counted
from abcjax.tracing.identity import unchanged_code

Outcome = tuple[int, Entry | Exception]
"""A job's index, and its runs or its failure."""

# The colonies of all jobs in a wave are in memory together; this is 256 MiB of float64.
MOST_COORDINATES_IN_A_WAVE = 2**25


class Executor(Protocol):
    """Runs jobs, in this process or on a cluster."""

    def describe(self) -> str: ...

    def default_dtype(self, waiting: Callable[[], None] | None) -> str:
        """Return the devices' default dtype, calling ``waiting`` before any wait for them."""

    def solve(
        self, jobs: Sequence[batch.Job], batching: str, progress: Callable[[int, float], None]
    ) -> Generator[Outcome, None, None]: ...


class LocalExecutor:
    def describe(self) -> str:
        return batch.describe_devices()

    def default_dtype(self, waiting: Callable[[], None] | None) -> str:
        return read_dtype(None).name

    def solve(
        self, jobs: Sequence[batch.Job], batching: str, progress: Callable[[int, float], None]
    ) -> Generator[Outcome, None, None]:
        others = {n: job for n, job in enumerate(jobs) if isinstance(job.algorithm, Outside)}
        for wave in waves(jobs):
            own = [index for index in wave if index not in others]

            def report(place: int, fraction: float, own: list[int] = own) -> None:
                progress(own[place], fraction)

            solved: Any = batch.solve([jobs[i] for i in own], batching=batching, progress=report)
            with contextlib.closing(solved):
                for place, result in solved:
                    failed = isinstance(result, Exception)
                    yield own[place], result if failed else entry_of(jobs[own[place]], result)
        yield from outside.solve(others, progress)


def waves(jobs: Sequence[batch.Job]) -> Iterator[range]:
    """The jobs' indices, in ranges that keep a long sweep within memory."""
    first, held = 0, 0
    for index, job in enumerate(jobs):
        layout = job.problem._layout
        size = len(job.runs) * suited(job.algorithm, layout).sources * layout.dim
        if held and held + size > MOST_COORDINATES_IN_A_WAVE:
            yield range(first, index)
            first, held = index, 0
        held += size
    yield range(first, len(jobs))


class OtherRunsError(ValueError):
    """A directory holds runs that were made differently. ``args`` are the cause and the remedy."""

    def __str__(self) -> str:
        return "; ".join(self.args)


def stored_entries(
    tasks: Sequence[Task], store: Store, redo: Collection[str], keep: Collection[str]
) -> tuple[dict[Key, Entry], list[Entry]]:
    """Read the tasks' stored entries, and list those that must be written again.

    Refuses to mix runs that were made differently, unless only their code differs and ``keep``
    has their label.
    """
    entries, revised, outdated = {}, [], {}
    doubted: dict[str, str] = {}
    for task in tasks:
        entry = None if task.label in redo else store.get(task.key)
        if entry is None:
            continue
        holds = f"{store.directory} already holds {task.key} with"
        if conflicts := entry.conflicts(task):
            raise OtherRunsError(
                f"{holds} {' and '.join(conflicts)}",
                "repeat what was stored, use another directory or label, or give "
                + _flags("--redo", [task.label]),
            )
        changes, is_outdated = entry.changed_code(task), entry.revision != task.algorithm.revision
        revisions = f"revision {entry.revision} of the algorithm, not {task.algorithm.revision}"
        if task.label in keep and (changes or is_outdated):
            entry = entry.kept_for(task)
            revised.append(entry)
        elif changes := changes + [revisions] * (is_outdated and task.runs > entry.runs):
            doubted.setdefault(task.label, f"{holds} {' and '.join(changes)}")
        elif is_outdated:
            again = _flags("--redo", [task.label])
            outdated[task.label] = f"{task.label} was stored with {revisions}; {again} updates it"
        elif entry.lacks_signatures(task):
            entry = entry.with_signatures(task)
            revised.append(entry)
        entries[task.key] = entry
    if doubted:
        raise OtherRunsError(
            next(iter(doubted.values())),
            f"give {_flags('--redo', doubted)} to compute the cells again, or "
            f"{_flags('--keep', doubted)} if the change cannot alter them (in Python, redo= or "
            "keep=)",
        )
    for message in outdated.values():
        notice(message)
    return entries, revised


def _flags(flag: str, labels: Collection[str]) -> str:
    return " ".join(f"{flag} {shlex.quote(label)}" for label in labels)


def _warn_of_leftovers(tasks: Sequence[Task], store: Store, redo: Collection[str]) -> None:
    planned = {task.key for task in tasks}
    left = [key for key in store.written if key.algorithm in redo and key not in planned]
    if left:
        notice(
            f"{counted(len(left), 'stored cell')} outside this study, such as {left[0]}, will not "
            "be computed again; include them, or tables will mix two versions"
        )


def missing_runs(tasks: Sequence[Task], entries: Mapping[Key, Entry]) -> list[tuple[Task, range]]:
    first = {key: entry.runs for key, entry in entries.items()}
    wanted = [(task, range(first.get(task.key, 0), task.runs)) for task in tasks]
    return [(task, runs) for task, runs in wanted if runs]


def run(
    tasks: Sequence[Task],
    store: Store | None,
    executor: Executor,
    batching: str,
    shown: bool,
    redo: Collection[str] = (),
    keep: Collection[str] = (),
) -> Results:
    """Complete the tasks, storing each cell as soon as it is done."""

    def say(line: str) -> None:
        if shown:
            print(line, file=sys.stderr, flush=True)

    with contextlib.ExitStack() as stack:
        stack.enter_context(unchanged_code())
        entries: dict[Key, Entry] = {}
        if store is not None:
            stack.enter_context(store.locked())
        tasks = _in_default_dtype(tasks, store, executor, say)
        if store is not None:
            entries, revised = stored_entries(tasks, store, redo, keep)
            stack.enter_context(store.writing([task.key for task in tasks]))
            for entry in revised:
                store.put(entry)
            _warn_of_leftovers(tasks, store, redo)
        work, failures = missing_runs(tasks, entries), []
        if len(work) < len(tasks):
            say(f"Already stored: {len(tasks) - len(work)} of {counted(len(tasks), 'cell')}")
        if work:
            size = counted(sum(len(runs) for _, runs in work), "run")
            say(f"Computing {size} in {counted(len(work), 'cell')} on {executor.describe()}")
            start = time.monotonic()
            if store is not None:
                stack.callback(_update_signatures, tasks, entries, store)
            failures = _compute(work, entries, store, executor, batching, shown)
            say(f"Finished in {time.monotonic() - start:.1f} s")
    failed = {failure.task.key for failure in failures}
    cells = [entries[task.key].cell(task.runs) for task in tasks if task.key not in failed]
    return Results(cells, failures)


def _in_default_dtype(
    tasks: Sequence[Task], store: Store | None, executor: Executor, say: Callable[[str], None]
) -> Sequence[Task]:
    """Give the tasks that name no dtype the workers' default, which may not be this process's."""
    if not any(task._dtype_is_default for task in tasks):
        return tasks
    stored = store is not None and all(store.path(task.key).exists() for task in tasks)
    dtype = executor.default_dtype(None if stored else lambda: say(executor.describe()))
    return [
        replace(task, dtype=dtype) if task._dtype_is_default and task.dtype != dtype else task
        for task in tasks
    ]


def _compute(
    work: Sequence[tuple[Task, range]],
    entries: dict[Key, Entry],
    store: Store | None,
    executor: Executor,
    batching: str,
    shown: bool,
) -> list[Failure]:
    jobs = [task.job(runs) for task, runs in work]
    # Read now: the user may edit an objective's file while the study runs.
    headers = [describe(task) for task, _ in work]
    for task, _ in work if store is not None else ():
        signatures.of_task(task)
    failures = {}
    with (
        contextlib.closing(Progress(jobs, shown)) as progress,
        contextlib.closing(executor.solve(jobs, batching, progress.advance)) as outcomes,
    ):
        for index, result in outcomes:
            task, runs = work[index]
            if isinstance(result, Exception):
                failures[index] = Failure(task, result)
            else:
                entry = Entry(headers[index] | result.header, result.arrays)
                entry = entries[task.key].followed_by(entry) if runs.start else entry
                if store is not None:
                    entry = entry.with_signatures(task)
                    store.put(entry)
                entries[task.key] = entry
            progress.finish(index)
    return [failures[index] for index in sorted(failures)]


def _update_signatures(tasks: Sequence[Task], entries: Mapping[Key, Entry], store: Store) -> None:
    """Leave out of the cells' signatures the logs and caches that the runs have written to."""
    stored = [task for task in tasks if task.key in entries]
    signatures.note_changes({one for task in stored for one in signatures.of_task(task).values()})
    for task in stored:
        entry, now = entries[task.key], signatures.of_task(task).values()
        if any(one.has_changed_itself for one in now):
            updated = entry.with_signatures(task)
            if updated.header != entry.header:
                with contextlib.suppress(OSError):  # the study may be ending for a full disk
                    store.put(updated)
