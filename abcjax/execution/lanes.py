"""A thread for each core or device, whose reports come back to the caller's thread."""

import queue
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

from abcjax.execution import placement

T = TypeVar("T")

_ENDED = object()


class Lanes:
    """The threads that work for one call. ``close`` ends them."""

    def __init__(self) -> None:
        self.devices = placement.lanes()
        self._pool = ThreadPoolExecutor(len(self.devices))

    def __len__(self) -> int:
        return len(self.devices)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    def run(self, serve: Callable[[int], Iterator[T]]) -> Generator[T, None, None]:
        """Yield what ``serve(lane)`` yields on every lane, and then raise any lane's error.

        Closing the generator stops each lane at its next yield, and waits for that.
        """
        reports: queue.SimpleQueue[Any] = queue.SimpleQueue()
        stopping = threading.Event()

        def forward(lane: int) -> None:
            try:
                for report in serve(lane):
                    reports.put(report)
                    if stopping.is_set():
                        return
            finally:
                reports.put(_ENDED)

        futures = [self._pool.submit(forward, lane) for lane in range(len(self))]
        try:
            for _ in futures:
                while (report := reports.get()) is not _ENDED:
                    yield report
        finally:
            stopping.set()
            wait(futures)
        for future in futures:
            future.result()
