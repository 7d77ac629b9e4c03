"""Names under which a program can be found on disk, in any process, without tracing it."""

import dataclasses
import functools
import os
import platform
import types
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np

from abcjax.runtime import compat
from abcjax.tracing.identity import Identity, digest_of, is_current, toolchain

_PLAIN = (str, bytes, int, float, type(None), np.generic, np.dtype, slice)


class _NamelessError(Exception):
    """Some code is neither abcjax's own nor known by its trace."""


def name_of(*parts: Any) -> str | None:
    """A text that is equal only for parts that make the same program; None if there is none."""
    try:
        return toolchain() + _named(parts) if is_current() else None
    except (_NamelessError, RecursionError):
        return None


def _named(thing: Any) -> str:
    if isinstance(thing, _PLAIN):
        return repr(thing)
    if isinstance(thing, tuple | list):
        return f"({','.join(map(_named, thing))})"
    if isinstance(thing, dict):
        return _named(sorted(thing.items()))
    if isinstance(thing, np.ndarray):
        return digest_of(thing)
    if isinstance(thing, jax.tree_util.PyTreeDef):
        return _named((thing.node_data(), thing.children()))  # type: ignore[attr-defined]
    if isinstance(thing, compat.ShapedArray):
        return _named((thing.shape, str(thing.dtype), thing.weak_type))
    if isinstance(thing, Identity) and not thing.callbacks:
        return thing.digest
    if isinstance(thing, functools.partial):
        return _named((thing.func, thing.args, thing.keywords))
    if isinstance(thing, type) and thing.__module__.partition(".")[0] in ("abcjax", "builtins"):
        return f"{thing.__module__}.{thing.__qualname__}"
    if isinstance(thing, types.FunctionType) and thing.__module__.startswith("abcjax."):
        code, cells = thing.__code__, [cell.cell_contents for cell in thing.__closure__ or ()]
        # Two lambdas on one line differ only in their code.
        where = (thing.__module__, code.co_firstlineno, code.co_code, code.co_names)
        constants = [one for one in code.co_consts if not isinstance(one, types.CodeType)]
        return _named((where, constants, cells, thing.__defaults__, thing.__kwdefaults__))
    if dataclasses.is_dataclass(thing) and not isinstance(thing, type):
        fields = [getattr(thing, one.name) for one in dataclasses.fields(thing) if one.compare]
        return _named((type(thing), fields))
    raise _NamelessError


def surroundings(device: Any) -> str:
    """A text for the device, processor, versions and settings that a program depends on."""
    settings = {name: value for name, value in compat.settings().items() if not _is_idle(name)}
    parts = (device.platform, device.device_kind, device.id, compat.backend_version(device))
    return repr((parts, _machine(), os.environ.get("XLA_FLAGS"), sorted(settings.items())))


def _is_idle(setting: str) -> bool:
    return any(word in setting for word in ("cache", "log", "traceback"))


@functools.cache
def _machine() -> tuple[str, ...]:
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        wanted = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU")
        processor = "".join(line for line in first if line.startswith(wanted))
    except OSError:  # elsewhere a folder is taken to serve one computer
        processor = platform.processor() + platform.node()
    versions = (*compat.VERSIONS, np.__version__, platform.python_version())
    return processor, platform.machine(), *versions, metadata.version("optax")
