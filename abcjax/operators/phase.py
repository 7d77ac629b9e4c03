"""What an algorithm is made of: a colony, and a cycle of phases that change it.

Everything here describes one run. Algorithms never call the objective: a phase proposes points,
the engine evaluates them, and the phase accepts their scores.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from abcjax.operators.random import Stream
from abcjax.operators.score import Score, pick


class Box(NamedTuple):
    """Where a run may search, and where it draws uniform points. Each field is ``[D]``.

    The two differ only for problems without bounds.
    """

    lower: Array
    upper: Array
    start_lower: Array
    start_upper: Array
    integer: Array
    """Which coordinates are rounded before they are evaluated."""

    def clip(self, x: Array, j: Array | None = None) -> Array:
        """The nearest points of the box, or values of coordinates ``j``. NaN, too, lands inside."""
        lower, upper = self[:2] if j is None else (pick(self.lower, j), pick(self.upper, j))
        x = jnp.where(x > lower, x, lower)
        return jnp.where(x < upper, x, upper)

    def sample(self, rng: Stream, count: int) -> Array:
        """``[count, D]`` uniform points."""
        return rng.uniform((count, len(self.lower)), self.start_lower, self.start_upper)


class Colony(NamedTuple):
    """The population of one run."""

    x: Array
    """``[SN, D]`` food sources."""
    score: Score
    trials: Array
    """``[SN]`` failures since each source last improved."""
    memory: Any = None
    """Whatever else the algorithm keeps: any pytree of fixed shapes."""
    queue: Array | None = None
    """Under sequential updates, the sources that the bees of this phase will visit."""

    @property
    def size(self) -> int:
        return self.x.shape[-2]

    @property
    def dim(self) -> int:
        return self.x.shape[-1]

    def remember(self, **fields: Any) -> "Colony":
        """A copy with these fields of a ``NamedTuple`` memory replaced."""
        return self._replace(memory=self.memory._replace(**fields))


class Cells(NamedTuple):
    """Many points in an algorithm's memory, of which a phase writes few. See ``obeys_mask``."""

    x: Array

    def put(self, cells: Array, x: Array) -> "Cells":
        """With ``x`` in these distinct cells. Any past the end are dropped."""
        rows = jnp.where(cells < len(self.x), cells, cells + jnp.arange(len(x), dtype=cells.dtype))
        written = self.x.at[rows].set(
            x, mode="drop", unique_indices=True, wrap_negative_indices=False
        )
        return Cells(written)


class Context(NamedTuple):
    """What the engine knows about a run, for its phases to read."""

    rng: Stream
    box: Box
    best_x: Array
    """The best point ever evaluated, which may have left the colony."""
    best: Score
    cycle: Array
    """Cycles completed."""
    turn: Array
    """How often this phase has already repeated in this cycle."""
    progress: Array
    """The share of the budget spent, of evaluations or of cycles, whichever is larger."""
    evals_left: Array
    cycles_left: Array
    objective: Callable[..., Any] | None = None
    """For phases that need derivatives: ``objective(x)`` scores one point, and
    ``objective(x, transform)`` is ``transform(objective)(x)``. See ``Proposal.known``."""


class Proposal(NamedTuple):
    """A block of points to evaluate. The engine clips them to the box."""

    x: Array
    """``[size, D]``."""
    mask: Array | None = None
    """Which rows are real; the others cost nothing and score +inf. None means all."""
    memo: Any = None
    """Any pytree that ``accept`` needs."""
    known: Score | None = None
    """Scores that the phase computed itself through ``Context.objective``."""
    cost: Array | None = None
    """With ``known``, the evaluations to charge per row: at most ``evals_left`` together."""


Condition = Callable[[Colony, Context], Array]


class Phase(NamedTuple):
    """One round of evaluations. ``accept`` gets the proposal back clipped and with a mask."""

    size: int
    propose: Callable[[Colony, Context], Proposal]
    accept: Callable[[Colony, Proposal, Score, Context], Colony]
    when: Condition | None = None
    """The phase is skipped unless this holds. It must draw no random numbers."""
    repeat: bool = False
    """Whether to go on for as long as ``when`` holds."""
    obeys_mask: bool = False
    """A promise that ``accept`` writes no source or ``Cells`` for masked rows; it saves a copy."""
    clips: bool = False
    """A promise that ``propose`` keeps to the box, which saves clipping every coordinate."""


class Update(NamedTuple):
    """A change to the colony that evaluates nothing."""

    apply: Callable[[Colony, Context], Colony]
    when: Condition | None = None


Stage = Phase | Update
