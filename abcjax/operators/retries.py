"""A further move that only some of the sources make."""

from collections.abc import Callable

from jax import Array

from abcjax.operators.foraging import keep_better, propose_move
from abcjax.operators.moves import Move
from abcjax.operators.phase import Colony, Context, Phase, Proposal
from abcjax.operators.score import Score


def retry(
    size: int,
    move: Move,
    who: Callable[[Colony, Context], Array],
    then: Callable[[Colony], Colony] | None = None,
) -> Phase:
    """Make a phase in which only some sources try a move, all at once. A failure counts as a trial.

    Args:
        size: The number of sources, SN.
        move: Makes the candidates.
        who: Flags the sources that try; the others cost nothing.
        then: Applied to the resulting colony.

    Examples:
        >>> from abcjax.operators import basic_move, retry
        >>> second_try = retry(20, basic_move, who=lambda colony, context: colony.trials > 0)
    """

    def propose(colony: Colony, context: Context) -> Proposal:
        return propose_move(colony, move, None, context)._replace(mask=who(colony, context))

    def accept(colony: Colony, proposal: Proposal, score: Score, context: Context) -> Colony:
        colony, _ = keep_better(colony, proposal.memo, proposal, score)
        return then(colony) if then else colony

    return Phase(size, propose, accept, obeys_mask=True, clips=True)
