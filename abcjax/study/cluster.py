"""Running a study's jobs on a Dask cluster."""

import pickle
import sys
from collections.abc import Callable, Generator, Sequence
from typing import Any

import jax

from abcjax.batch import Job
from abcjax.core.options import read_dtype
from abcjax.evaluators.workers import by_value
from abcjax.execution.cluster import Backlog, Cluster
from abcjax.study.runner import LocalExecutor, Outcome
from abcjax.study.usercode import local_modules
from abcjax.text.plain import counted

# A chunk's jobs share one compilation, but are also lost together if their worker dies.
MOST_JOBS_IN_A_CHUNK = 8
_MOST_JOBS_FOR_AN_ACCELERATOR = 64


class ClusterExecutor:
    """Sends out jobs in chunks that share a program."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster

    def describe(self) -> str:
        workers, address = self._cluster.count(), self._cluster.client.scheduler.address
        waiting = "" if workers else " (waiting for one to join)"
        return f"{counted(workers, 'Dask worker')} at {address}{waiting}"

    def default_dtype(self, waiting: Callable[[], None] | None) -> str:
        if not self._cluster.count():
            if waiting is None:
                return read_dtype(None).name
            waiting()
        return self._cluster.worker.dtype

    def solve(
        self, jobs: Sequence[Job], batching: str, progress: Callable[[int, float], None]
    ) -> Generator[Outcome, None, None]:
        def pack(chunk: list[int]) -> bytes:
            """The jobs with the code of the user's modules."""
            modules = [sys.modules[name] for name in local_modules & sys.modules.keys()]
            return by_value(([jobs[index] for index in chunk], batching), modules)

        on_cpu = self._cluster.worker.platform == "cpu"
        largest = MOST_JOBS_IN_A_CHUNK if on_cpu else _MOST_JOBS_FOR_AN_ACCELERATOR
        yield from self._cluster.spread(Backlog(by_program(jobs), largest), pack, _work)


def by_program(jobs: Sequence[Job]) -> list[list[int]]:
    """The jobs' indices, in lists that share a compiled program."""
    alike: dict[Any, list[int]] = {}
    for index, job in enumerate(jobs):
        problem = job.problem
        program = (jax.tree.structure(job.algorithm), problem.suite, problem.dim, job.dtype)
        alike.setdefault(program, []).append(index)
    return list(alike.values())


def _work(packed: bytes) -> list[Outcome]:
    """Solve a chunk of jobs on a worker."""
    # Without this, float64 arrays in the user's module would arrive as float32.
    with jax.enable_x64(True):
        jobs, batching = pickle.loads(packed)
    return list(LocalExecutor().solve(jobs, batching, lambda index, fraction: None))
