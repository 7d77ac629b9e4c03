"""Keeping compiled programs on disk, so that a repeated command compiles nothing."""

import argparse
import contextlib
import os
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

MOST_BYTES = 2**30


def configure(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("compilation cache")
    group.add_argument(
        "--cache-dir",
        metavar="DIR",
        help="where compiled programs are kept (default: $ABCJAX_CACHE_DIR, else the user's cache)",
    )
    group.add_argument(
        "--no-cache", action="store_true", help="keep none; ABCJAX_NO_CACHE=1 does the same"
    )


@contextlib.contextmanager
def enabled(args: argparse.Namespace) -> Iterator[None]:
    """Use the cache that the options ask for, and then put JAX's settings back."""
    if not hasattr(args, "no_cache") or getattr(args, "dry_run", False):
        yield
        return
    directory = _usable(_chosen(args))
    settings = {
        "jax_compilation_cache_dir": directory and str(directory),
        "jax_persistent_cache_min_compile_time_secs": 0,
        "jax_persistent_cache_min_entry_size_bytes": -1,
    }
    before = {name: getattr(jax.config, name) for name in settings}
    _apply(settings)
    try:
        yield
    finally:
        _apply(before)
        if directory is not None and directory == _default():
            prune(directory, MOST_BYTES)


def discard_if_damaged(warning: str) -> bool:
    """Delete a program that JAX warns it cannot read, as a kill in mid-write leaves one.

    JAX compiles it again but never overwrites an entry, so it would do so for ever. The warning
    names only the function, so all programs of that function go.
    """
    found = re.match(r"Error reading persistent compilation cache entry for '([\w.<>-]+)'", warning)
    if found is None or not _directory_in_use():
        return False
    for entry in Path(_directory_in_use()).glob(f"{found[1]}-*-cache"):
        with contextlib.suppress(OSError):
            entry.unlink()
    return True


def prune(directory: Path, most_bytes: int) -> None:
    """Delete the oldest programs until the rest fit."""
    with contextlib.suppress(OSError):  # another command may be pruning too
        entries = [(entry.stat(), entry) for entry in directory.glob("*-cache")]
        for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
            most_bytes -= status.st_size
            if most_bytes < 0:
                entry.unlink()


def _chosen(args: argparse.Namespace) -> Path | None:
    off = os.environ.get("ABCJAX_NO_CACHE", "") not in ("", "0") and not args.cache_dir
    if args.no_cache or off:
        return None
    named = args.cache_dir or os.environ.get("ABCJAX_CACHE_DIR")
    named = named or _directory_in_use()
    return Path(os.path.expanduser(named)) if named else _default()


def _directory_in_use() -> str:
    return jax.config.values["jax_compilation_cache_dir"] or ""


def _default() -> Path:
    if sys.platform == "win32":
        root = os.environ.get("LOCALAPPDATA") or "~/AppData/Local"
    elif sys.platform == "darwin":
        root = "~/Library/Caches"
    else:
        root = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(os.path.expanduser(root), "abcjax")


def _usable(directory: Path | None) -> Path | None:
    if directory is None:
        return None
    try:
        # Whoever can write to the cache can have their code run.
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        reason = f"compiled programs cannot be kept in {directory}: {error.strerror}"
        warnings.warn(reason, stacklevel=1)
        return None
    return directory


def _apply(settings: Mapping[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()
