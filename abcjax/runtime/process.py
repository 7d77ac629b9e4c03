"""This process's cores, devices and precision, and whether JAX can run in it."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from abcjax.runtime import compat, limits

_forked = False


def _note_fork() -> None:
    global _forked
    _forked = compat.has_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def refuse_if_forked() -> None:
    """Raise in a forked process, which has none of XLA's threads and would wait for ever."""
    if _forked:
        raise RuntimeError(
            "this process was forked from one in which JAX had started, and JAX cannot run in it; "
            'start processes with multiprocessing.get_context("spawn"), or use runs= or workers='
        )


def default_device() -> Any:
    """The device on which JAX computes unless told otherwise."""
    default = compat.setting("jax_default_device")
    return jax.local_devices(backend=default)[0] if isinstance(default, str | None) else default


@contextlib.contextmanager
def precision(dtype: Any) -> Iterator[None]:
    """A context in which this thread's JAX computes in ``dtype``, products included."""
    refuse_if_forked()
    with jax.enable_x64(np.dtype(dtype) == np.float64), full_products(), compat.without_mesh():
        yield


def is_transformed() -> bool:
    """Whether this thread is inside ``jit``, ``vmap``, ``grad`` or the like."""
    current = compat.trace_state()
    with compat.eval_context():
        return current != compat.trace_state()


def refuse_if_transformed(name: str) -> None:
    """Raise in a front door that works from the host."""
    if is_transformed():
        raise TypeError(f"{name} cannot run under jit, vmap or grad; use pure.run or argmin there")


def core_count() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return limits.within_quota(len(os.sched_getaffinity(0)))
    return os.cpu_count() or 1


@contextlib.contextmanager
def full_products() -> Iterator[None]:
    """A context in which float32 products keep all their digits, unless the user chose.

    By default a GPU rounds their factors to 11 bits and a TPU to 8, and a search stalls on that.
    """
    chosen = compat.setting("jax_default_matmul_precision")
    with jax.default_matmul_precision(chosen or "highest"):
        yield


def host_device() -> Any:
    """The CPU, which has float64; or the default device, where JAX was told to leave it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]
