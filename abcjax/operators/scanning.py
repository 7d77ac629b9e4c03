"""Moves of one coordinate from the best point, at every length, with all their gains combined."""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from abcjax.operators.folding import widths
from abcjax.operators.moves import with_coordinate
from abcjax.operators.phase import Box, Context
from abcjax.operators.random import Stream
from abcjax.operators.score import Score, pick

# Lengths, in widths of the box.
SHORTEST = 0.003
_LEAP = 0.02

_GOLDEN_TURN = np.uint32(0x9E3779B9)


class Scan(NamedTuple):
    """The coordinates take turns. The steps of each follow the golden ratio, to leave no gap."""

    base: Array
    offsets: Array
    """``[D]``: where each coordinate's sequence starts."""
    moves: Array
    last_leap: Array
    """How many moves had been made when a long one last succeeded."""

    @classmethod
    def around(cls, base: Array, rng: Stream) -> Self:
        """Before the first move."""
        return cls(base, rng.bits(len(base)), jnp.int32(0), jnp.int32(0))

    def points(self, box: Box, rows: int) -> tuple[Array, tuple[Array, Array]]:
        """The base itself, which may be an untried combination, and then moves from it.

        Also returns each row's coordinate and length, for ``after``.
        """
        move = self.moves + np.arange(rows, dtype=np.int32)
        sweep, j = jnp.divmod(move - 1, len(self.base))
        word = pick(self.offsets, j) + sweep.astype(np.uint32) * _GOLDEN_TURN
        signed = word.astype(np.int32).astype(self.base.dtype) * 2.0**-31
        width = pick(widths(box), j)
        least = jnp.where(pick(box.integer, j), jnp.log(0.5 / jnp.maximum(width, 1)), -np.inf)
        length = jnp.exp(jnp.maximum(least, math.log(SHORTEST)) * (1 - abs(signed)))
        length = jnp.where(np.arange(rows) > 0, length, 0)
        value = pick(self.base, j) + jnp.sign(signed) * length * width
        value = jnp.where(value > pick(box.upper, j), value - width, value)
        value = jnp.where(value < pick(box.lower, j), value + width, value)
        return with_coordinate(self.base[None], j, value), (j, length)

    def after(self, x: Array, score: Score, memo: tuple[Array, Array], context: Context) -> Self:
        """Make each coordinate's best move, or return to the best point if that is lost."""
        (j, length), ranks = memo, score.ranks()
        leading = ~(context.best < score).all()
        outdone = ((j == j[:, None]) & (ranks < ranks[:, None])).any(-1)
        made = leading & (score < score[0]) & ~outdone
        values = pick(x, jnp.arange(len(x), dtype=np.int32), j)
        base = self.base.at[jnp.where(made, j, len(self.base))].set(values, mode="drop")
        moves = self.moves + (len(x) - 1)
        last_leap = jnp.where((made & (length > _LEAP)).any(), moves, self.last_leap)
        return type(self)(jnp.where(leading, base, context.best_x), self.offsets, moves, last_leap)

    def is_exhausted(self) -> Array:
        """Whether no long move has succeeded for 50·D moves and half as many as went before."""
        return self.moves - self.last_leap >= 50 * len(self.base) + self.last_leap // 2
