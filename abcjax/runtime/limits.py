"""What a container or a batch system allows this process, which may be less than the machine."""

import contextlib
import functools
import math
from collections.abc import Iterator
from pathlib import Path

_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


@functools.cache
def most_bytes() -> float:
    """The memory past which this process is killed; infinite if nothing says."""
    files = ("memory.max", "memory.limit_in_bytes")
    limits = (_numbers(folder / name) for folder in _folders("memory") for name in files)
    return min((limit[0] for limit in limits if limit), default=math.inf)


@functools.cache
def within_quota(cores: int) -> int:
    """``cores``, or as many as this process's share of processor time keeps busy."""
    for folder in _folders("cpu"):
        share = _numbers(folder / "cpu.max")
        share = share or _numbers(folder / "cpu.cfs_quota_us") + _numbers(
            folder / "cpu.cfs_period_us"
        )
        if len(share) == 2 and min(share) > 0:
            cores = min(cores, math.ceil(share[0] / share[1]))
    return cores


def _folders(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and its parents, in cgroups 1 and 2."""
    for line in _text(_MEMBERSHIP).splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            yield from (_GROUPS / controllers / group for group in (own, *own.parents))


def _numbers(path: Path) -> list[int]:
    """The numbers in a file; none if it is missing or says "max"."""
    with contextlib.suppress(ValueError):
        return [int(word) for word in _text(path).split()]
    return []


def _text(path: Path) -> str:
    try:
        return path.read_text("utf-8", "replace")
    except OSError:
        return ""
