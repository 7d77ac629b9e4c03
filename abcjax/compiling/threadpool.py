"""Keeps XLA's CPU threads from all waiting for one another.

Programs run on a pool with a thread per core. A LAPACK call on a batch of matrices hands them to
that same pool and waits, so such programs on every thread at once would never end.
"""

import functools
import os
import re
import threading

from abcjax.runtime.process import core_count

_BATCHED_LAPACK = re.compile(r"@lapack_.* : \(tensor<(?:\d+x){3}")


def waits_for_pool(stablehlo: str) -> bool:
    """Whether a program gives LAPACK a batch of matrices."""
    return _BATCHED_LAPACK.search(stablehlo) is not None


@functools.cache
def turns_to_wait() -> threading.Semaphore:
    """Held while such a program runs. It leaves one of the pool's threads to do the work."""
    sizes = (os.environ.get(name, "") for name in ("PJRT_NPROC", "NPROC"))  # XLA obeys these
    threads = min([core_count(), *(int(size) for size in sizes if size.isdecimal())])
    return threading.Semaphore(max(1, threads - 1))
