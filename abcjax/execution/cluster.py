"""Spreading jobs over a Dask cluster, whose workers need no shared disk."""

import concurrent.futures
import contextlib
import functools
import math
import pickle
from collections import Counter
from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple

import jax

from abcjax.core.options import read_dtype
from abcjax.runtime.memory import memory_limit
from abcjax.runtime.notices import notice

Work = Callable[[bytes], list[tuple[int, Any]]]
"""Solves a packed chunk on a worker. It gives each job's place in the chunk, with its outcome."""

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

    def count(self) -> int:
        """The workers that there are now."""
        return len(self.client.nthreads())

    @functools.cached_property
    def worker(self) -> "_Worker":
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

    def spread(
        self, backlog: "Backlog", pack: Callable[[list[int]], bytes], work: Work
    ) -> Generator[tuple[int, Any], None, None]:
        """Yield each job's index with its outcome or its failure. ``pack`` pickles a chunk."""
        sent: dict[Any, list[int]] = {}
        try:
            while backlog or sent:
                # One chunk is spare, so that a worker need not wait for its next.
                workers = self.count()
                while backlog and len(sent) <= workers:
                    chunk = backlog.take(workers)
                    try:
                        packed = pack(chunk)
                    except (TypeError, pickle.PicklingError) as error:
                        yield from ((index, error) for index in chunk)
                        continue
                    sent[self.client.submit(_checked, packed, work, _version(), pure=False)] = chunk
                for future in self._ended(list(sent)):
                    chunk = sent.pop(future)
                    try:
                        outcomes = [(chunk[place], found) for place, found in future.result()]
                    except Exception as error:
                        failed = backlog.put_back(chunk) if is_lost_worker(error) else chunk
                        outcomes = [(index, error) for index in failed]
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
    """The jobs that are yet to be sent, in lists that share a program.

    A chunk is cut only when it is needed.
    """

    def __init__(self, alike: list[list[int]], largest: int) -> None:
        self._lists, self._largest, self._total = alike, largest, sum(map(len, alike))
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


def is_lost_worker(outcome: Any) -> bool:
    """Whether a job's outcome says that the workers that had it died."""
    import distributed

    return isinstance(outcome, distributed.KilledWorker)


def _checked(packed: bytes, work: Work, version: str) -> list[tuple[int, Any]]:
    if _version() != version:
        raise RuntimeError(f"a worker has abcjax {_version()}, and this call uses {version}")
    return work(packed)


def _version() -> str:
    from abcjax import __version__

    return __version__
