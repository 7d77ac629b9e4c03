"""Small problems and comparisons that the study tests share."""

import jax.numpy as jnp
import numpy as np

from abcjax.algorithms import ABC
from abcjax.problems import Problem

SMALL = ABC(sources=6)
BUDGET = 300


def bowl(x):
    return jnp.sum((x - 0.25) ** 2)


def bowl_problem(name="bowl", reach=2.0, optimum=0.0):
    """Problems made here differ in name and box only, so they share one compiled program."""
    return Problem.from_function(bowl, [(-reach, reach)] * 3, name=name, optimum=optimum)


def assert_same_cells(ours, theirs):
    for one, other in zip(ours, theirs, strict=True):
        assert (one.algorithm, one.function) == (other.algorithm, other.function)
        for name in ("run", "value", "error", "evals", "x", "history_evals", "history_error"):
            np.testing.assert_array_equal(getattr(one, name), getattr(other, name), err_msg=name)


def stamps(directory):
    """What changes when a cell's file is written again."""
    cells = (directory / "cells").glob("*.npz")
    return {path.name: (path.stat().st_ino, path.stat().st_mtime_ns) for path in cells}
