"""Which files belong to Python, to abcjax or to an installed distribution.

A distribution is known by the metadata beside its files, so it need not be in the active
environment, and a file that was only copied into ``site-packages`` is not a library.
"""

import functools
import os
import sysconfig
from pathlib import Path

import numpy as np

from abcjax.runtime import compat

_SITE_FOLDERS = ("site-packages", "dist-packages")
_STANDARD_LIBRARY = os.path.join(sysconfig.get_path("stdlib"), "")
# These may be source checkouts, which have no metadata beside them.
_CORE_PACKAGES = tuple(
    os.path.join(folder, "")
    for folder in (*compat.FOLDERS, *np.__path__, str(Path(__file__).parents[1]))
)


def is_core_file(filename: str) -> bool:
    """Whether a file is part of Python, JAX, NumPy or abcjax."""
    if filename.startswith((*_CORE_PACKAGES, "<frozen")):
        return True
    return filename.startswith(_STANDARD_LIBRARY) and not any(
        name in filename.removeprefix(_STANDARD_LIBRARY) for name in _SITE_FOLDERS
    )


@functools.cache
def metadata_of(filename: str) -> Path | None:
    """The ``.dist-info`` or ``.egg-info`` of the distribution that installed a file or folder."""
    path = Path(filename)
    for folder in path.parents if path.is_absolute() else ():
        inner = path.relative_to(folder)
        package = inner.parts[0].partition(".")[0]
        found = [*folder.glob("*.dist-info")]
        if folder.name in _SITE_FOLDERS:  # elsewhere, an egg-info marks a project being edited
            found += folder.glob("*.egg-info")
        # The likeliest comes first, which saves reading the others.
        for info in sorted(found, key=lambda info: (_name(info) != package.lower(), info)):
            if record := _text(info / "RECORD"):
                if any(f"\n{inner.as_posix()}{end}" in f"\n{record}" for end in ",/"):
                    return info
            elif _name(info) == package.lower() or package in _text(info / "top_level.txt").split():
                return info
    return None


def _name(info: Path) -> str:
    return info.stem.partition("-")[0].lower()


def _text(path: Path) -> str:
    try:
        return path.read_text("utf-8", "replace")
    except OSError:
        return ""
