"""The flags that say where compiled programs are kept."""

import argparse
import contextlib
import os
from pathlib import Path
from typing import Any

from abcjax.compiling import diskcache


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


def enabled(args: argparse.Namespace) -> contextlib.AbstractContextManager[Any]:
    """A context with the cache that the options ask for."""
    if getattr(args, "no_cache", False) or getattr(args, "dry_run", False):
        return diskcache.located(None)
    if getattr(args, "cache_dir", None):
        return diskcache.located(Path(os.path.expanduser(args.cache_dir)))
    return contextlib.nullcontext()
