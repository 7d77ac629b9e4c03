"""The algorithms, a file each, and what it takes to add one."""

from abcjax.algorithms.abc import ABC
from abcjax.algorithms.base import Algorithm, BeeColony, setting
from abcjax.algorithms.registry import algorithm, list_algorithms, register
from abcjax.algorithms.rlabc import RLABC

__all__ = [
    "ABC",
    "RLABC",
    "Algorithm",
    "BeeColony",
    "algorithm",
    "list_algorithms",
    "register",
    "setting",
]

for _name in __all__:
    if getattr(globals()[_name], "source", None):
        register(globals()[_name])
