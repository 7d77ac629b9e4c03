"""Powell's conjugate-directions search, one evaluation at a time.

A *round* searches along each of D directions and then along the way just travelled. That takes
the place of the direction that gained most, if the set then comes nearer to being conjugate. A
search along a line has a fixed number of *probes*: they step outwards until the best point has a
worse one on each side, and then close in on it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from abcjax.operators.score import Score, choose, pick
from abcjax.operators.stalling import has_gained

MOST_DIMENSIONS = 2000
"""Every run keeps a matrix of D + 1 directions."""

_GOLDEN = (3 - 5**0.5) / 2


class Line(NamedTuple):
    """The best offset along a line, between its nearest neighbours, which are at first ∓inf."""

    offsets: Array
    scores: Score

    @classmethod
    def through(cls, score: Score) -> "Line":
        """A line of which only offset 0 is known."""
        offsets = jnp.array([-np.inf, 0, np.inf], score.value.dtype)
        return cls(offsets, score.masked(offsets == 0))

    def probe(self) -> Array:
        """The next offset: outwards, else a parabola's vertex, else a golden section."""
        low, best, high = self.offsets
        left, right = best - low, high - best
        before, least, after = self.scores.merit()
        rise_left, rise_right = (before - least) * right, (after - least) * left
        vertex = (rise_left * right - rise_right * left) / (2 * (rise_left + rise_right))
        section = _GOLDEN * jnp.where(right > left, right, -left)
        inwards = jnp.where(jnp.isfinite(vertex) & (best + vertex != best), vertex, section)
        outwards = jnp.where(jnp.isinf(high), 1, -1) * jnp.maximum(2 * jnp.abs(best), 1)
        return best + jnp.where(jnp.isinf(left + right), outwards, inwards)

    def told(self, offset: Array, score: Score) -> "Line":
        """This line with one more point known."""
        better, right = score < self.scores[1], offset > self.offsets[1]
        kept = jnp.array([[[3, 1, 2], [0, 1, 3]], [[0, 3, 1], [1, 3, 2]]], np.int32)
        kept = pick(kept, better.astype(np.int32), right.astype(np.int32))
        return jax.tree.map(
            lambda old, new: pick(jnp.append(old, new), kept), self, Line(offset, score)
        )


class PowellSearch(NamedTuple):
    """Where a search stands."""

    x: Array
    """The best point so far."""
    origin: Array
    """The point at offset 0 of this line."""
    line: Line
    directions: Array
    """``[D + 1, D]``, each as long as its next first step. The last is this round's travel."""
    anchor: Array
    """The point at which this round began."""
    marks: Score
    """``[D + 1]``: the score before each line of this round."""
    going: Array

    @classmethod
    def starting(cls, x: Array, score: Score, steps: Array) -> "PowellSearch":
        """A search from ``x`` along the axes, with these first steps."""
        if len(x) > MOST_DIMENSIONS:
            raise ValueError(
                f"Powell's search takes up to {MOST_DIMENSIONS} variables, got {len(x)}"
            )
        directions = jnp.eye(len(x) + 1, len(x), dtype=x.dtype) * steps
        marks = score.masked(jnp.ones(len(x) + 1, bool))
        return cls(x, x, Line.through(score), directions, x, marks, jnp.bool_(True))

    @property
    def score(self) -> Score:
        return self.line.scores[1]

    def ask(self, turn: Array, probes: ArrayLike) -> tuple[Array, Array]:
        """The offset and the point of evaluation number ``turn``, from 0."""
        offset, index = self.line.probe(), turn // probes % len(self.directions)
        return offset, self.origin + offset * pick(self.directions, index)

    def told(
        self,
        offset: Array,
        x: Array,
        score: Score,
        turn: Array,
        probes: ArrayLike,
        tolerance: ArrayLike,
    ) -> "PowellSearch":
        """The search after that evaluation. A round that gains under ``tolerance`` ends it."""
        search = self._replace(
            x=jnp.where(score < self.score, x, self.x), line=self.line.told(offset, score)
        )
        lines, spare = jnp.divmod(turn + 1, probes)
        ended = search._end_line((lines - 1) % len(self.directions), tolerance)
        return choose(spare == 0, ended, search)

    def _end_line(self, index: Array, tolerance: ArrayLike) -> "PowellSearch":
        dim, (low, best, high) = len(self.x), self.line.offsets
        # A direction keeps the length of its step, or else of the gap in which nothing was better.
        length = jnp.where(best != 0, best, jnp.minimum(jnp.minimum(-low, high), 1) / 2)
        direction, round_over = length * pick(self.directions, index), index == dim
        merits = self.marks.join(self.score[None]).merit()
        gains = jnp.nan_to_num(merits[:dim] - merits[1:-1])
        # Powell's criterion: the exchange scales the determinant by the root of these two's ratio.
        exchange = round_over & ((1 + best) ** 2 * gains.max() > merits[0] - merits[-1])
        place = jnp.where(exchange, gains.argmax(), index)
        rows = np.arange(dim + 1, dtype=np.int32)
        directions = jnp.where(rows[:, None] == place, direction, self.directions)
        return PowellSearch(
            x=self.x,
            origin=self.x,
            line=Line.through(self.score),
            directions=jnp.where(rows[:, None] == dim, self.x - self.anchor, directions),
            anchor=jnp.where(round_over, self.x, self.anchor),
            marks=self.score.where(rows == (index + 1) % (dim + 1), self.marks),
            going=~round_over | has_gained(self.marks[0], self.score, tolerance),
        )
