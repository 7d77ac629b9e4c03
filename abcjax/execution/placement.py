"""Where runs go: how they are cut into groups for the cores and devices at hand."""

import math
from typing import Any

import jax

from abcjax.runtime import compat
from abcjax.runtime.memory import memory_limit
from abcjax.runtime.process import core_count
from abcjax.snapshots.snapshot import Snapshot

# On a CPU, larger groups fall out of the cache and smaller ones pay more for each kernel's launch.
CPU_GROUP = 16
_CPU_GROUP_BYTES = 256 * 2**20


def lanes() -> list[Any]:
    """A device for each group that can advance at the same time: cores, or accelerators."""
    default = compat.setting("jax_default_device")
    if isinstance(default, str):
        devices = jax.local_devices(backend=default)
    else:
        devices = jax.local_devices() if default is None else [default]
    count = max(len(devices), core_count()) if devices[0].platform == "cpu" else len(devices)
    return [devices[lane % len(devices)] for lane in range(count)]


def is_accelerator(device: Any) -> bool:
    """Whether a device gets the cycle loop and stacked functions."""
    return device.platform != "cpu"


def describe_devices() -> str:
    """What the runs will use, such as ``cpu (8 cores)`` or ``2 × NVIDIA H100``."""
    devices = list(dict.fromkeys(lanes()))
    if devices[0].platform != "cpu":
        return f"{len(devices)} × {devices[0].device_kind}"
    cores = f"{core_count()} core" + "s" * (core_count() > 1)
    return f"cpu ({cores})" if len(devices) == 1 else f"cpu ({cores}, {len(devices)} devices)"


def room(runs: Snapshot, device: Any) -> int:
    """The most runs like these that fit in one group's share of the device's memory."""
    available = _CPU_GROUP_BYTES if device.platform == "cpu" else memory_limit(device) / 2
    return max(1, int(available // runs.bytes_per_run()))


def capacity(runs: Snapshot, device: Any) -> int:
    """The most runs of one function that a group on ``device`` should hold."""
    return min(room(runs, device), CPU_GROUP) if device.platform == "cpu" else room(runs, device)


def group_size(runs: int, most: int, ways: int) -> int:
    """An even size of at most ``most``, for a number of groups that ``ways`` lanes share evenly."""
    return math.ceil(runs / (ways * math.ceil(runs / (most * ways))))
