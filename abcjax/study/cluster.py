"""Running a study's jobs on a Dask cluster, whose workers need no shared disk."""

import concurrent.futures
import contextlib
import functools
import math
import pickle
import sys
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, NamedTuple

import jax

from abcjax.batch import Job
from abcjax.core.options import read_dtype
from abcjax.evaluators.workers import by_value
from abcjax.runtime.memory import memory_limit
from abcjax.runtime.notices import notice
from abcjax.study.entries import library_versions
from abcjax.study.runner import LocalExecutor, Outcome
from abcjax.study.usercode import local_modules
from abcjax.text.plain import counted

# A chunk's jobs share one compilation, but are also lost together if their worker dies.
MOST_JOBS_IN_A_CHUNK = 8
_MOST_JOBS_FOR_AN_ACCELERATOR = 64
_CHUNKS_PER_WORKER = 2
# Dask gives up on a chunk at its fourth lost worker. A job is then sent alone, so many times.
_MOST_RESENDINGS = 3
_SECONDS_BETWEEN_LOOKS = 1.0


@contextlib.contextmanager
def connect(scheduler: Any) -> Iterator["Cluster"]:
    """The cluster at an address, or that of a client, which is then left open."""
    try:
        import distributed
    except ImportError:
        raise ValueError("a scheduler needs Dask: pip install 'dask[distributed]'") from None
    if isinstance(scheduler, distributed.Client):
        yield Cluster(scheduler)
        return
    if not scheduler:  # Dask would start a cluster of its own
        raise ValueError("the scheduler's address is empty; give one such as tcp://head:8786")
    try:
        client = distributed.Client(scheduler, set_as_default=False)
    except OSError as error:
        raise OSError(f"no Dask scheduler answers at {scheduler}: {error}") from error
    with client:
        yield Cluster(client)


class Cluster:
    """Sends out chunks of jobs as workers come free or join. No job is lost with its worker."""

    def __init__(self, client: Any) -> None:
        self.client = client

    def describe(self) -> str:
        workers = len(self.client.nthreads())
        waiting = "" if workers else " (waiting for one to join)"
        return f"{counted(workers, 'Dask worker')} at {self.client.scheduler.address}{waiting}"

    def default_dtype(self, waiting: Callable[[], None] | None) -> str:
        if not self.client.nthreads():
            if waiting is None:
                return read_dtype(None).name
            waiting()
        return self._worker.dtype

    @functools.cached_property
    def _worker(self) -> "_Worker":
        """Describe the first worker that answers."""
        try:
            found = self.client.submit(_introduce, pure=False).result()
        except Exception:  # the jobs will meet the same fault, and report it
            return _Worker("cpu", read_dtype(None).name, 0, 0)
        if found.allowed < 0.75 * found.installed:
            notice(
                f"Dask will kill a worker that uses {found.allowed / 2**30:.1f} GiB of "
                f"{found.installed / 2**30:.1f}; start one per machine, with --memory-limit 0"
            )
        return found

    def solve(
        self, jobs: Sequence[Job], batching: str, progress: Callable[[int, float], None]
    ) -> Generator[Outcome, None, None]:
        import distributed

        version, on_cpu = library_versions()["abcjax"], self._worker.platform == "cpu"
        backlog = Backlog(jobs, MOST_JOBS_IN_A_CHUNK if on_cpu else _MOST_JOBS_FOR_AN_ACCELERATOR)
        sent: dict[Any, list[int]] = {}
        try:
            while backlog or sent:
                # One chunk is spare, so that a worker need not wait for its next.
                workers = len(self.client.nthreads())
                while backlog and len(sent) <= workers:
                    chunk = backlog.take(workers)
                    try:
                        packed = _pack([jobs[index] for index in chunk])
                    except (TypeError, pickle.PicklingError) as error:
                        yield from ((index, error) for index in chunk)
                        continue
                    sent[self.client.submit(_work, packed, batching, version, pure=False)] = chunk
                for future in self._ended(list(sent)):
                    chunk = sent.pop(future)
                    try:
                        outcomes = [(chunk[place], found) for place, found in future.result()]
                    except distributed.KilledWorker as error:
                        outcomes = [(index, error) for index in backlog.put_back(chunk)]
                    except Exception as error:
                        outcomes = [(index, error) for index in chunk]
                    future.release()
                    yield from outcomes
        finally:
            if sent and self.client.status == "running":
                self.client.cancel(list(sent))

    def _ended(self, futures: list[Any]) -> list[Any]:
        """Return the futures that end within a short wait, so that new workers are noticed."""
        import distributed

        with contextlib.suppress(TimeoutError, concurrent.futures.CancelledError):
            if futures:
                with self.client.as_current():
                    distributed.wait(futures, _SECONDS_BETWEEN_LOOKS, "FIRST_COMPLETED")
        return [future for future in futures if future.done()]


class Backlog:
    """The jobs that are yet to be sent. A chunk is cut only when it is needed."""

    def __init__(self, jobs: Sequence[Job], largest: int) -> None:
        alike: dict[Any, list[int]] = {}
        for index, job in enumerate(jobs):
            problem = job.problem
            program = (jax.tree.structure(job.algorithm), problem.suite, problem.dim, job.dtype)
            alike.setdefault(program, []).append(index)
        self._lists, self._largest, self._total = list(alike.values()), largest, len(jobs)
        self._losses: Counter[int] = Counter()

    def __bool__(self) -> bool:
        return bool(self._lists)

    def take(self, workers: int) -> list[int]:
        """Indices of jobs that share a program, and are few enough to leave no worker idle."""
        share = self._total // (_CHUNKS_PER_WORKER * max(workers, 1))
        size, first = max(1, min(share, self._largest)), self._lists.pop(0)
        if first[size:]:
            self._lists.insert(0, first[size:])
        return first[:size]

    def put_back(self, chunk: list[int]) -> list[int]:
        """Part the jobs of a lost chunk, since one may be the cause. Returns those given up."""
        self._losses.update(chunk)
        self._lists += [[index] for index in chunk if self._losses[index] <= _MOST_RESENDINGS]
        return [index for index in chunk if self._losses[index] > _MOST_RESENDINGS]


class _Worker(NamedTuple):
    platform: str
    dtype: str
    """Its default."""
    installed: float
    allowed: float
    """The bytes that Dask lets it have."""


def _introduce() -> _Worker:
    import distributed

    allowed = distributed.get_worker().memory_manager.memory_limit or math.inf
    return _Worker(jax.default_backend(), read_dtype(None).name, memory_limit(), allowed)


def _pack(jobs: list[Job]) -> bytes:
    """The jobs with the code of the user's modules, opaque to the scheduler."""
    return by_value(jobs, [sys.modules[name] for name in local_modules & sys.modules.keys()])


def _work(packed: bytes, batching: str, version: str) -> list[Outcome]:
    """Solve a chunk of jobs on a worker."""
    installed = library_versions()["abcjax"]
    if installed != version:
        raise RuntimeError(f"a worker has abcjax {installed}, and the study uses {version}")
    # Without this, float64 arrays in the user's module would arrive as float32.
    with jax.enable_x64(True):
        jobs = pickle.loads(packed)
    return list(LocalExecutor().solve(jobs, batching, lambda index, fraction: None))
