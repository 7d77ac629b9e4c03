"""The employed and onlooker phases: bees try moves, and the better point stays."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from abcjax.operators.moves import Edit, Move, check_move, check_moved, with_coordinate
from abcjax.operators.phase import Colony, Context, Phase, Proposal, Stage, Update
from abcjax.operators.score import Score, pick
from abcjax.operators.selection import everyone
from abcjax.problems.elementary import stored

Choice = Callable[[Colony, Context], Array]

_DROP_LOSERS: dict[str, Any] = {
    "mode": "drop",
    "unique_indices": True,
    "wrap_negative_indices": False,
}


class Outcome(NamedTuple):
    """What a block of candidates did to each source. Both fields are ``[SN]``.

    Attributes:
        visits: How many candidates competed with it.
        improved: Whether one replaced it.

    Examples:
        >>> import numpy as np
        >>> from abcjax.operators import Outcome
        >>> Outcome(np.array([2, 1]), np.array([False, True])).count_failures(5).tolist()
        [7, 0]
    """

    visits: Array
    improved: Array

    def count_failures(self, counter: Array) -> Array:
        """``counter`` reset by a success, and otherwise raised by each failure."""
        return jnp.where(self.improved, 0, counter + self.visits)


Learn = Callable[[Colony, Outcome, Context], Colony]


class Visit(NamedTuple):
    """Which source each candidate of a block was made from, for ``keep_better``.

    Attributes:
        sources: The source that each candidate competes with; None pairs candidate n with source n.
        edit: The changes, if each is of one coordinate.

    Examples:
        >>> from abcjax.operators import Visit, keep_better
        >>> def accept(colony, proposal, score, context):
        ...     return keep_better(colony, Visit(sources=None), proposal, score)[0]
    """

    sources: Array | None
    edit: Edit | None = None


def propose_move(colony: Colony, move: Move, sources: Array | None, context: Context) -> Proposal:
    """Propose the clipped candidates of a move, with the memo that ``keep_better`` needs.

    Args:
        colony: The sources.
        move: Makes the candidates.
        sources: The index of each bee's source; None for each source once.
        context: The phase's context.

    Examples:
        >>> from abcjax.operators import basic_move, propose_move
        >>> def propose(colony, context):
        ...     return propose_move(colony, basic_move, colony.score.order()[:5], context)
    """
    bees = everyone(colony, context) if sources is None else sources
    moved = move(colony, bees, context)
    check_moved(move, moved, len(bees), colony.dim)
    if not isinstance(moved, Edit):
        return Proposal(context.box.clip(moved), memo=Visit(sources))
    edit = moved._replace(value=context.box.clip(moved.value, moved.j).astype(colony.x.dtype))
    edit = stored(edit)
    own = colony.x if sources is None else pick(colony.x, sources)
    return Proposal(with_coordinate(own, *edit), memo=Visit(sources, edit))


def keep_better(
    colony: Colony, visit: Visit, proposal: Proposal, score: Score
) -> tuple[Colony, Outcome]:
    """Let each candidate replace its source if it is strictly better.

    Of several candidates for one source the best wins, and of equals the first.

    Args:
        colony: The sources.
        visit: Which source each candidate competes with.
        proposal: The candidates.
        score: Their scores.

    Examples:
        >>> from abcjax.operators import keep_better
        >>> def accept(colony, proposal, score, context):
        ...     return keep_better(colony, proposal.memo, proposal, score)[0]
    """
    assert proposal.mask is not None
    sources, visits = visit.sources, proposal.mask.astype(np.int32)
    if sources is None:
        challenger = score
        wins = improved = score < colony.score
        sources = jnp.arange(colony.size, dtype=np.int32)
    else:
        visits = _at(jnp.zeros_like(colony.trials), sources, "add", visits)
        challenger, winner = _best_candidates(colony.size, sources, score)
        improved = challenger < colony.score
        wins = pick(jnp.where(improved, winner, -1), sources) == jnp.arange(len(sources))
    rows = jnp.where(wins, sources, colony.size + jnp.arange(len(sources), dtype=np.int32))
    if visit.edit is not None:
        x = colony.x.at[rows, visit.edit.j].set(visit.edit.value, **_DROP_LOSERS)
    elif visit.sources is None:
        x = jnp.where(wins[:, None], proposal.x, colony.x)
    else:
        x = colony.x.at[rows].set(proposal.x, **_DROP_LOSERS)
    outcome = Outcome(visits, improved)
    trials = outcome.count_failures(colony.trials)
    return colony._replace(
        x=x, score=challenger.where(improved, colony.score), trials=trials
    ), outcome


def _at(array: Array, index: Array, operation: str, values: Array) -> Array:
    scatter = getattr(array.at[index], operation)
    return scatter(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _best_candidates(size: int, sources: Array, score: Score) -> tuple[Score, Array]:
    """Each source's best score and candidate. Only minima are scattered, so order cannot matter."""
    count = len(sources)
    if count == 1:
        return score.masked(jnp.arange(size) == sources), jnp.zeros(size, np.int32)
    leading, best = jnp.ones(count, bool), []
    for part in reversed(jax.tree.leaves(score)):
        part = jnp.where(leading, part, jnp.inf)
        best.append(_at(jnp.full(size, jnp.inf, part.dtype), sources, "min", part))
        leading &= part == pick(best[-1], sources)
    index = jnp.where(leading, jnp.arange(count, dtype=np.int32), count)
    return Score(*reversed(best)), _at(jnp.full(size, count, np.int32), sources, "min", index)


def forage(
    size: int,
    move: Move,
    choose: Choice = everyone,
    *,
    update: str = "synchronous",
    learn: Learn | None = None,
) -> list[Stage]:
    """Make a phase in which each bee tries a move on a source, and the better point stays.

    Args:
        size: The number of bees.
        move: Makes a candidate for each bee.
        choose: Gives each bee a source.
        update: With ``"synchronous"`` all bees start from one snapshot of the colony; with
            ``"sequential"`` each sees its predecessor's result.
        learn: Given the colony, each ``Outcome`` and the context, it returns the next colony.

    Examples:
        >>> from abcjax.operators import basic_move, forage
        >>> [phase.size for phase in forage(20, basic_move)]
        [20]
    """
    check_move(move)
    sequential = update == "sequential"

    def propose(colony: Colony, context: Context) -> Proposal:
        sources = None
        if sequential:
            assert colony.queue is not None
            sources = colony.queue[context.turn][None]
        elif choose is not everyone:
            sources = choose(colony, context)
        return propose_move(colony, move, sources, context)

    def accept(colony: Colony, proposal: Proposal, score: Score, context: Context) -> Colony:
        colony, outcome = keep_better(colony, proposal.memo, proposal, score)
        return learn(colony, outcome, context) if learn else colony

    phase = Phase(size, propose, accept, obeys_mask=True, clips=True)
    if not sequential:
        return [phase]
    return [
        Update(lambda colony, context: colony._replace(queue=choose(colony, context))),
        phase._replace(size=1, when=lambda _, context: context.turn < size, repeat=True),
    ]
