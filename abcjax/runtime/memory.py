"""How much memory runs need, how much there is, and what is done when that is too little."""

import contextlib
import math
import os
import textwrap
import threading
from collections import Counter
from collections.abc import Iterator
from typing import Any

from abcjax.runtime import compat, limits

# The shares that programs may fill. The host has other tenants, and kills rather than refuses.
_HOST_SHARE, _DEVICE_SHARE = 0.5, 0.8

_reservations: Counter[Any] = Counter()
_released = threading.Condition()


class TooLargeError(MemoryError, ValueError):
    """A batch does not fit in memory, but might if it were cut into ``parts``."""

    def __init__(self, message: str, parts: int = 2) -> None:
        super().__init__(message)
        self.parts = parts


def memory_limit(device: Any = None) -> float:
    """The bytes that this process may have on a device, or on the host."""
    stats = device and device.memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"]
    try:
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows does not say
        installed = 64 * 2**30
    return min(installed, limits.most_bytes())


def allowance(device: Any, limit: float) -> float:
    """The part of a device's ``limit`` that programs may fill."""
    return limit * (_HOST_SHARE if device.platform == "cpu" else _DEVICE_SHARE)


def working_bytes(program: Any) -> int:
    """What a compiled program takes while it runs, besides its arguments."""
    sizes = program.memory_analysis()
    return 0 if sizes is None else sizes.temp_size_in_bytes + sizes.output_size_in_bytes


def total_bytes(program: Any) -> int:
    """All that a compiled program needs on its device."""
    sizes = program.memory_analysis()
    return working_bytes(program) + (0 if sizes is None else sizes.argument_size_in_bytes)


def require_room(program: Any, device: Any, count: int, unit: str = "run") -> None:
    """Refuse a program for ``count`` runs, or points, that should be cut up or cannot fit."""
    needed, limit = total_bytes(program), memory_limit(device)
    allowed = limit if count == 1 else allowance(device, limit)
    if needed > allowed:
        raise TooLargeError(
            f"{'one' if count == 1 else count} {unit}{' needs' if count == 1 else 's need'} "
            f"{_size(needed)} of memory, and {_name(device)} has {_size(limit)}; {_ADVICE}",
            math.ceil(needed / allowed),
        )


@contextlib.contextmanager
def noticing_exhaustion(device: Any, program: Any = None) -> Iterator[None]:
    """Raise ``TooLargeError`` if memory runs out while a program is compiled, tuned or run."""
    try:
        yield
    except Exception as error:
        if compat.is_out_of_memory(error):
            cause = "too little is free"
        elif compat.is_autotuning_failure(error):
            cause = "XLA could not tune a kernel, perhaps since too little is free"
        else:
            raise
        needed = "" if program is None else f" for a program of {_size(total_bytes(program))}"
        quoted = textwrap.shorten(str(error).splitlines()[0], 200)  # it may hold a whole kernel
        raise TooLargeError(
            f"{_name(device)} has {_size(memory_limit(device))} of memory, but {cause}{needed} "
            f"({quoted}); {_ADVICE}"
        ) from error


@contextlib.contextmanager
def reserved(device: Any, size: int, limit: float) -> Iterator[None]:
    """Wait until ``size`` bytes fit beside those of other threads. Alone, they always do."""
    space, allowed = "host" if device.platform == "cpu" else device, allowance(device, limit)
    with _released:
        _released.wait_for(
            lambda: not _reservations[space] or _reservations[space] + size <= allowed
        )
        _reservations[space] += size
    try:
        yield
    finally:
        with _released:
            _reservations[space] -= size
            _released.notify_all()


_ADVICE = "use fewer sources, less data in the objective, or float32"


def _name(device: Any) -> str:
    return "this machine" if device.platform == "cpu" else f"the {device.device_kind}"


def _size(count: float) -> str:
    return f"{count / 2**30:.2f} GiB" if count >= 2**30 else f"{count / 2**20:.3g} MiB"
