"""Progress bars."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any


def new_bar(**options: Any) -> Any:
    """A tqdm bar that runs from 0 to 1."""
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # its thread would outlive the bar

    return Bar(total=1.0, **options)


@contextlib.contextmanager
def progress_bar(wanted: bool | None) -> Iterator[Callable[[float], Any]]:
    """A function that shows the share of some work that is done.

    Unless ``wanted`` says otherwise, the bar appears in a terminal or notebook after two seconds.
    """
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        yield lambda share: None
        return
    style = "{percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"
    with new_bar(bar_format=style, delay=0 if wanted else 2, leave=bool(wanted)) as bar:
        yield lambda share: bar.update(min(share, 1.0) - bar.n)
