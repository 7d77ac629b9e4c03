"""Writing that a crash cannot leave half done, by one process at a time."""

import contextlib
import errno
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

from abcjax.text.drafts import replacing

PARTIAL = ".partial"


def write_atomically(path: Path, data: bytes) -> None:
    """Afterwards ``path`` holds either all of ``data`` or what it held before."""
    try:
        with replacing(path, path.with_name(path.name + PARTIAL)) as file:
            file.write(data)
    except OSError as error:
        raise OSError(
            error.errno, f"cannot write {path}: {error.strerror}; what was stored before is intact"
        ) from error


@contextlib.contextmanager
def sole_writer(directory: Path) -> Iterator[None]:
    """Hold the directory's lock, which the system frees however the process ends."""
    with (directory / ".lock").open("ab") as file:
        try:
            _lock(file.fileno())
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise ValueError(
                    f"another study is writing to {directory}; wait for it or use another directory"
                ) from None
            warnings.warn(
                f"{directory} cannot be locked ({error.strerror}); run one study at a time in it",
                stacklevel=1,
            )
        yield


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
