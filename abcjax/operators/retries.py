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
    """The sources that ``who`` flags try ``move``, all at once; the others cost nothing.

    ``size`` is SN. A failure counts as a trial. ``then`` is applied to the resulting colony.
    """

    def propose(colony: Colony, context: Context) -> Proposal:
        return propose_move(colony, move, None, context)._replace(mask=who(colony, context))

    def accept(colony: Colony, proposal: Proposal, score: Score, context: Context) -> Colony:
        colony, _ = keep_better(colony, proposal.memo, proposal, score)
        return then(colony) if then else colony

    return Phase(size, propose, accept, obeys_mask=True, clips=True)
