"""Compiled programs on disk. Whatever goes wrong here costs a compilation, and nothing else."""

import contextlib
import hashlib
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from abcjax.runtime import compat

MOST_BYTES = 2**30

_SUFFIX = ".program-2"  # the format's version; files of version 1 may lack their kernels
_overrides: list[Path | None] = []


@contextlib.contextmanager
def located(place: Path | None) -> Iterator[None]:
    """Use this folder, or none, whatever the environment says."""
    _overrides.append(place)
    try:
        yield
    finally:
        _overrides.pop()


def folder() -> Path | None:
    """Where programs are kept; None if they are not."""
    if _overrides:
        return _overrides[-1]
    if os.environ.get("ABCJAX_NO_CACHE", "") not in ("", "0"):
        return None
    named = os.environ.get("ABCJAX_CACHE_DIR") or _jax_folder()
    if named and "://" not in named:
        return Path(os.path.expanduser(named))
    if sys.platform == "win32":
        root = os.environ.get("LOCALAPPDATA") or "~/AppData/Local"
    elif sys.platform == "darwin":
        root = "~/Library/Caches"
    else:
        root = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(os.path.expanduser(root), "abcjax")


def _jax_folder() -> str | None:
    """The folder of JAX's cache, unless it has a size limit, towards which JAX counts no others."""
    is_limited = compat.setting("jax_compilation_cache_max_size") != -1
    return None if is_limited else compat.setting("jax_compilation_cache_dir")


def read(key: str) -> bytes | None:
    """What was written under this key, if it is whole and nobody else could have changed it."""
    place = folder()
    if place is None:
        return None
    path = place / _filename(key)
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            seal, content = file.read(32), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # so that it is among the last to be pruned
    return content if seal == _seal(key, content) else None


def write(key: str, content: bytes) -> None:
    """Store content under a key. Other processes see the whole file or none of it."""
    place = folder()
    if place is None:
        return
    with contextlib.suppress(OSError):
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor, draft = tempfile.mkstemp(".program-draft", dir=place)
        try:
            with open(descriptor, "wb") as file:
                file.write(_seal(key, content) + content)
            os.replace(draft, place / _filename(key))
        finally:
            Path(draft).unlink(missing_ok=True)
    prune(place, MOST_BYTES)


def prune(place: Path, most_bytes: int) -> None:
    """Delete the programs that were used longest ago until the rest fit."""
    with contextlib.suppress(OSError):  # another process may be pruning too
        entries = [(entry.stat(), entry) for entry in place.glob("*.program-*")]
        for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
            most_bytes -= status.st_size
            if most_bytes < 0:
                entry.unlink(missing_ok=True)


def _filename(key: str) -> str:
    return hashlib.sha256(key.encode()).hexdigest()[:40] + _SUFFIX


def _seal(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    """Whether only this user can write the file, since loading a program runs its code."""
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & 0o022
