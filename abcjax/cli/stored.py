"""The flags that say what becomes of a study's stored cells."""

import argparse
from typing import Any


def configure(parser: argparse.ArgumentParser) -> None:
    labels: dict[str, Any] = {"action": "append", "default": [], "metavar": "LABEL"}
    add = parser.add_argument
    add("--redo", **labels, help="compute this algorithm again")
    add(
        "--keep",
        **labels,
        help="accept this algorithm's stored cells although the code has changed",
    )
