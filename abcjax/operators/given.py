"""Starting a Gaussian at the best of the points that the user gave as ``x0``."""

import jax.numpy as jnp
from jax import Array

from abcjax.operators.phase import Colony


def take_start(colony: Colony) -> tuple[Colony, Array, Array]:
    """The colony without marks, its best marked row or else its best, and whether any is marked.

    The marks are those of ``Algorithm.marks_x0``.
    """
    marked = colony.trials > 0
    row = colony.score.masked(marked | ~marked.any()).argbest()
    return colony._replace(trials=jnp.zeros_like(colony.trials)), row, marked.any()
