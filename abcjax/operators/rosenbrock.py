"""Rosenbrock's rotating-directions search, as stages that any cycle can include.

The search keeps orthonormal directions d_j and signed steps δ_j. A *sweep* tries x + δ_j·d_j for
each j: a better point is taken and its step grows, and otherwise the step shrinks and turns round.
A *round* is several sweeps, after which the directions rotate so that the first points along the
way just travelled. Each trial is one evaluation of one run, so a run whose search has ended pays
nothing while the others of its batch go on.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from abcjax.operators.phase import Colony, Condition, Context, Phase, Proposal, Stage, Update
from abcjax.operators.score import Score, pick
from abcjax.operators.scouts import replace_sources
from abcjax.operators.stalling import has_gained

MOST_DIMENSIONS = 2000
"""Every run keeps a D × D matrix of directions."""


class SearchState(NamedTuple):
    """The state of a Rosenbrock search. Keep it in the field ``search`` of a ``NamedTuple`` memory.

    Attributes:
        x: The best point of the search.
        score: Its score.
        directions: ``[D, D]``, one per row.
        steps: The step along each.
        anchor: z: the point at which this round began.
        anchor_score: Its score.
        stalls: Sweeps in a row after which the round had gained next to nothing.
        calls: The searches so far.
        going: Whether one is under way.
        improved: Whether it has found a better point that is not yet in the colony.

    Examples:
        >>> import numpy as np
        >>> from abcjax.operators import Colony, Score, SearchState
        >>> colony = Colony(np.zeros((20, 2)), Score(np.zeros(20)), np.zeros(20, int))
        >>> bool(SearchState.idle(colony).going)
        False
    """

    x: Array
    score: Score
    directions: Array
    steps: Array
    anchor: Array
    anchor_score: Score
    stalls: Array
    calls: Array
    going: Array
    improved: Array

    @classmethod
    def idle(cls, colony: Colony) -> "SearchState":
        """The state before the first search, for an algorithm's ``start``."""
        if colony.dim > MOST_DIMENSIONS:
            raise ValueError(
                f"Rosenbrock's search takes up to {MOST_DIMENSIONS} variables, got {colony.dim}"
            )
        x, score = jnp.zeros_like(colony.x[0]), colony.score[0]
        axes, zero, no = jnp.eye(colony.dim, dtype=x.dtype), jnp.int32(0), jnp.bool_(False)
        return cls(x, score, axes, x, x, score, zero, zero, no, no)


class RosenbrockSearch(NamedTuple):
    """A local search from the best point. What it finds replaces the source of median rank.

    Attributes:
        expansion: α: a step's factor after a success.
        contraction: β: its factor after a failure.
        sweeps: n_l: sweeps per round. The search ends after twice as many stalled sweeps in a row.
        tolerance: ε2: a sweep has stalled if the round's relative gain is still below this.
        digits: a: the n-th search ends once its smallest step is below 10^−(a + n).
        first_step: δ_j starts as this share of the mean offset of the best tenth from the best
            point.
        fallback_step: δ_j where that offset is 0.

    Examples:
        >>> from abcjax.operators import RosenbrockSearch
        >>> stages = RosenbrockSearch(sweeps=10).stages(lambda _, context: context.cycle % 50 == 0)
    """

    expansion: ArrayLike = 2.0
    contraction: ArrayLike = -0.5
    sweeps: ArrayLike = 15
    tolerance: ArrayLike = 1e-4
    digits: ArrayLike = 12.0
    first_step: ArrayLike = 0.1
    fallback_step: ArrayLike = 1e-12

    def stages(self, when: Condition) -> list[Stage]:
        """Search to the end in each cycle in which ``when`` holds."""
        return [
            Update(self._begin, when),
            Phase(1, _try_step, self._judge, lambda c, _: c.memory.search.going, repeat=True),
            Update(_hand_over, lambda colony, _: colony.memory.search.improved),
        ]

    def _begin(self, colony: Colony, context: Context) -> Colony:
        x, best = context.best_x, context.best
        elite = pick(colony.x, colony.score.order()[: max(1, round(0.1 * colony.size))])
        steps = self.first_step * (elite - x).mean(0)
        search = SearchState.idle(colony)._replace(
            x=x,
            score=best,
            steps=jnp.where(steps == 0, self.fallback_step, steps),
            anchor=x,
            anchor_score=best,
            calls=colony.memory.search.calls + 1,
        )
        return colony.remember(search=search._replace(going=self._steps_are_large(search)))

    def _steps_are_large(self, search: SearchState) -> Array:
        least = 10 ** -(self.digits + search.calls.astype(search.steps.dtype))
        return jnp.abs(search.steps).min() >= least

    def _judge(self, colony: Colony, proposal: Proposal, score: Score, context: Context) -> Colony:
        search, (sweep, j) = colony.memory.search, jnp.divmod(context.turn, colony.dim)
        better = score[0] < search.score
        factor = jnp.where(better, self.expansion, self.contraction)
        search = search._replace(
            x=jnp.where(better, proposal.x[0], search.x),
            score=score[0].where(better, search.score),
            steps=search.steps * jnp.where(np.arange(colony.dim, dtype=np.int32) == j, factor, 1),
            improved=search.improved | better,
        )
        swept = j == colony.dim - 1
        gained = has_gained(search.anchor_score, search.score, self.tolerance)
        stalls = jnp.where(swept, jnp.where(gained, 0, search.stalls + 1), search.stalls)
        round_over = swept & ((sweep + 1) % self.sweeps == 0)
        search = _if_any(round_over, self._end_round, search._replace(stalls=stalls))
        return colony.remember(search=search)

    def _end_round(self, search: SearchState) -> SearchState:
        return search._replace(
            directions=rotate(search.directions, search.x - search.anchor),
            anchor=search.x,
            anchor_score=search.score,
            going=(search.stalls // 2 < self.sweeps) & self._steps_are_large(search),
        )


def rotate(directions: Array, travel: Array) -> Array:
    """New orthonormal rows, the first along ``travel``; the same rows if that is 0.

    This is Palmer's form (Computer Journal 12(1), 1969), which unlike Gram–Schmidt survives
    directions along which nothing moved. With λ_j = d_j·travel, A_j = Σ_{m≥j} λ_m·d_m and
    t_j = Σ_{m≥j} λ_m², it is d′_1 = A_1/√t_1 and d′_j = (λ_{j−1}A_j − t_j·d_{j−1})/√(t_{j−1}t_j).
    """
    along = jnp.matmul(directions, travel, precision=lax.Precision.HIGHEST)
    # Scaled, and rid of parts that are mere rounding, the squares neither overflow nor vanish.
    along /= jnp.abs(along).max()
    along = jnp.where(jnp.abs(along) > jnp.finfo(along.dtype).eps, along, 0)[:, None]
    tails = lax.cumsum(along * directions, reverse=True)
    squares = lax.cumsum(along**2, reverse=True)
    first = tails[:1] / jnp.sqrt(squares[:1])
    others = along[:-1] * tails[1:] - squares[1:] * directions[:-1]
    others /= jnp.sqrt(squares[:-1] * squares[1:])
    return jnp.where(squares > 0, jnp.concatenate([first, others]), directions)


def _try_step(colony: Colony, context: Context) -> Proposal:
    search, j = colony.memory.search, context.turn % colony.dim
    return Proposal((search.x + pick(search.steps, j) * pick(search.directions, j))[None])


def _hand_over(colony: Colony, context: Context) -> Colony:
    search, median = colony.memory.search, colony.score.order()[colony.size // 2][None]
    colony = replace_sources(colony, median, search.x[None], search.score[None])
    return colony.remember(search=search._replace(improved=jnp.bool_(False)))


def _if_any(condition: Array, update: Any, value: Any) -> Any:
    """``update(value)`` if the condition holds. A batch skips it if no run is due."""

    def once(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        return jnp.bool_(False), update(carry[1])

    return lax.while_loop(lambda carry: carry[0], once, (condition, value))[1]
