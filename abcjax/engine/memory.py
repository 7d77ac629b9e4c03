"""How much memory runs need, and how much there is."""

import os
from typing import Any

import jax

from abcjax.engine.state import State


def bytes_per_run(state: State) -> int:
    """A generous estimate of one run's working memory, from the state of a batch."""
    runs, sources, dim = state.colony.x.shape
    kept = sum(leaf.nbytes for leaf in jax.tree.leaves(state)) // runs
    blocks = state.ledger.block.value.shape[1] * dim * state.colony.x.dtype.itemsize
    return 4 * kept + 8 * blocks + 8 * sources**2


def memory_limit(device: Any = None) -> float:
    """The bytes of a device, or of the host."""
    stats = device and device.memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"]
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows does not say
        return 64 * 2**30
