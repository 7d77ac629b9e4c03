"""jSO: L-SHADE with schedules for F, CR and the pull towards the best."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from abcjax.algorithms.lshade import LSHADE, Controls, draw_from_history
from abcjax.algorithms.settings import setting
from abcjax.operators import Context
from abcjax.operators.differential import among_best


class JSO(LSHADE):
    """L-SHADE with a weighted mutation and limits on F and CR that ease over the run.

    With t the share of the budget spent, v = x_i + wF(x_pbest − x_i) + F(x_r1 − x̃), where w is 0.7
    until t = 0.2, 0.8 until 0.4, and then 1.2. CR is at least 0.7 until t = 0.25 and 0.6 until 0.5,
    and F is at most 0.7 until 0.6. The remembered pairs start at M_F = 0.3 and M_CR = 0.8 and move
    only halfway to each new mean; the last always reads as 0.9 and 0.9.

    As commonly cited. Readings: p falls linearly from ``elite`` to half of it,
    and x_pbest is not x_i until t = 0.5. The first NP is 25·√D·ln D, for D = 1 that of D = 2.
    """

    source = "Brest, Sepesy Maučec, Bošković, IEEE Congress on Evolutionary Computation, 2017"
    first_centres = (0.3, 0.8)
    inertia = 0.5

    history: int = setting(5, low=1, high=10_000, static=True)
    """H."""
    elite: float = setting(0.25, low=0, high=1)
    """The first p."""
    archive: float = setting(1.0, low=0, high=10, static=True)
    """The size of the archive, as a multiple of NP."""

    def _first_size(self, dim: int) -> int:
        dim = max(dim, 2)
        return round(25 * math.sqrt(dim) * math.log(dim))

    def _controls(self, centres: Array, rows: int, size: Array, context: Context) -> Controls:
        t = context.progress
        scale, rate = draw_from_history(context, centres.at[-1].set(0.9), rows)
        scale = jnp.minimum(scale, jnp.where(t < 0.6, 0.7, 1))
        rate = jnp.maximum(rate, jnp.where(t < 0.25, 0.7, jnp.where(t < 0.5, 0.6, 0)))
        own_rank = jnp.where(t < 0.5, jnp.arange(rows, dtype=np.int32), rows)
        leader = among_best(context.rng, rows, size, self.elite * (1 - t / 2), avoid=own_rank)
        weight = jnp.where(t < 0.2, 0.7, jnp.where(t < 0.4, 0.8, 1.2))
        return Controls(scale, rate, leader, weight * scale)
