"""A batch of runs whose points are scored outside its program: the core of ask/tell.

The program does not depend on the objective, so it is compiled once for an algorithm and a shape.
Between its calls the runs stay on the device, as flat lists of leaves.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from abcjax.engine import ledger as books
from abcjax.engine.machine import Desk, Machine, before_cycle
from abcjax.engine.objective import TILE
from abcjax.engine.process import precision
from abcjax.engine.programs import Recipe, kept
from abcjax.engine.state import UNLIMITED, Setup, State, counters_of, cut_short
from abcjax.operators import Score
from abcjax.problems.definition import host_device

# Places among the leaves of a desk.
_STAGE, _POINTS, _KEYS = 0, 2, 4


def _program(setup: Setup, state: State, known: Score, noisy: bool, tile: int) -> Recipe:
    """The function that takes scores and gives the next points, and arguments like its own."""
    asks = Machine.asks(setup, noisy, tile)

    def without_scores(desk: Desk) -> Desk:
        return desk._replace(request=desk.request._replace(known=None))

    def empty_desk(setup: Setup, state: State) -> Desk:
        return without_scores(Machine(setup, None, noisy, tile, asks).empty_desk(state))

    shapes, structure = jax.tree.flatten(jax.eval_shape(empty_desk, setup, state))

    def tell_and_ask(setup: Setup, until: Array, known: Score, state: State, leaves: list) -> tuple:
        machine = Machine(setup, None, noisy, tile, asks)

        def step(carry: tuple[Array, Array, State, Desk]) -> tuple[Array, Array, State, Desk]:
            state = machine.tell(*carry[2:])
            desk = machine.ask(state, carry[3], before_cycle(setup, state, until))
            wanted = jax.vmap(books.affordable)(setup, state.ledger, desk.request.charge)
            wanted &= machine.is_at_phase(desk)
            rows = jnp.where(wanted, desk.request.row, -1)
            return desk.active.any() & ~wanted.any(), rows, state, desk

        desk = jax.tree.unflatten(structure, leaves)
        desk = desk._replace(request=desk.request._replace(known=known))
        start = (jnp.bool_(True), desk.request.row, state, desk)
        _, rows, state, desk = lax.while_loop(lambda carry: carry[0], step, start)
        return state, jax.tree.leaves(without_scores(desk)), rows

    # Making new arrays for the outputs would take longer than all the rest.
    return Recipe(tell_and_ask, (setup, np.int32(0), known), consumed=(state, shapes))


def _kept_program(
    setup: Setup, state: State, noisy: bool, tile: int, device: Any, known: Score | None = None
) -> Any:
    """The program of such an exchange. Without scores like its own, it is only looked for."""
    tile = min(tile, state.ledger.block.value.size)
    build = None if known is None else partial(_program, setup, state, known, noisy, tile)
    with precision(state.colony.x.dtype):
        return kept((_program, noisy, tile), device, (setup, state), build)


def load_ahead(setup: Setup, state: State, noisy: bool) -> None:
    """Have the program of such an exchange in memory, if it is on disk."""
    _kept_program(setup, state, noisy, TILE, host_device())


class Pending(NamedTuple):
    """Evaluations that are finished, of blocks that are not. The runs have not seen them yet."""

    run: np.ndarray
    place: np.ndarray
    """In the run's block."""
    x: np.ndarray
    score: Any

    def rows(self, index: Any) -> "Pending":
        return jax.tree.map(lambda part: part[index], self)


class Exchange:
    """Hands out exactly the points that the budget pays for, and takes back their scores.

    A call of its program consumes the only copy of the runs, so use it with signals deferred.
    """

    def __init__(
        self,
        setup: Setup,
        state: State,
        noisy: bool,
        tile: int = TILE,
        device: Any = None,
        pending: Pending | None = None,
    ) -> None:
        self._noisy, self._device, self.pending = noisy, device or host_device(), pending
        self._dtype, self._until = state.colony.x.dtype, UNLIMITED
        self._integer = setup.box.integer[0] if setup.box.integer.any() else None
        block = state.ledger.block
        self.tile = min(tile, block.value.size)
        self.blank = jax.tree.map(lambda part: np.full(part.size, np.inf, part.dtype), block)
        """Scores for every row of ``points``, none of them known."""
        self._program = _kept_program(setup, state, noisy, tile, self._device, self.blank)
        leaves, self._structure = jax.tree.flatten(state)
        desk = [
            np.zeros(like.shape, like.dtype) for like in self._program.out_info[len(leaves) : -1]
        ]
        desk[_POINTS] += setup.box.start_lower[0]
        self._carried, self._desk_at = self._put([*map(np.array, leaves), *desk]), len(leaves)
        self._rows = np.full(block.value.shape, -1)
        self.wanted = self._rows >= 0
        """``[R, W]``: the candidates that wait for their scores."""
        self._set_up(setup)

    @property
    def counters(self) -> State:
        """The position and the ledger of the runs as they stand."""
        return counters_of(jax.tree.unflatten(self._structure, self._carried[: self._desk_at]))

    @property
    def state(self) -> State:
        """A copy of the runs as they stand."""
        return jax.tree.unflatten(self._structure, map(np.array, self._carried[: self._desk_at]))

    def is_waiting(self, until_cycle: int) -> bool:
        """Whether there are points to score before that cycle."""
        if not self.wanted.any():
            self._until = until_cycle
            self.answer(self.blank)
        return bool(self.wanted.any())

    def desk(self) -> tuple[int, np.ndarray, np.ndarray | None]:
        """How many rows hold what waits to be scored, and all rows: the points and their keys."""
        keys = self._on_desk(_KEYS) if self._noisy else None
        return int(self._rows.max()) + 1, self._on_desk(_POINTS), keys

    @property
    def stage(self) -> int:
        return int(self._on_desk(_STAGE))

    def answer(self, known: Score) -> None:
        """Give a score for each row of the desk."""
        scores = [known.value] if known.violation is None else [known.value, known.violation]
        inputs = [*self._setup, np.int32(self._until), *scores, *self._carried]
        with precision(self._dtype):
            *self._carried, rows = self._program.flat(inputs)
            self._rows = np.asarray(rows)
            self.wanted = self._rows >= 0

    def ask(self, until_cycle: int = UNLIMITED) -> tuple[np.ndarray, np.ndarray | None]:
        """A copy of the points that lack a score, and their key data; none at the runs' end."""
        while self.is_waiting(until_cycle) and self._answer_from_pending():
            pass
        rows = self._rows[self._unanswered()]
        return self._points(rows), self._on_desk(_KEYS)[rows] if self._noisy else None

    def tell(self, which: np.ndarray, score: Score) -> None:
        """Score the points at these indices of the last ``ask``. The others are asked again."""
        unanswered = self._unanswered()
        rows = self._rows[unanswered][which]
        if self.pending is None and len(rows) == unanswered.sum():
            self._answer_rows(rows, score)
        elif len(rows):
            run, place = (index[which] for index in np.nonzero(unanswered))
            parts = [self.pending, Pending(run, place, self._points(rows), score)]
            self.pending = jax.tree.map(lambda *part: np.concatenate(part), *filter(None, parts))
            self._answer_from_pending()

    def _points(self, rows: np.ndarray) -> np.ndarray:
        x = self._on_desk(_POINTS)[rows]
        return x if self._integer is None else np.where(self._integer, np.round(x) + 0.0, x)

    def _usable(self, pending: Pending) -> Pending:
        """Those of the evaluations that the present block asks for."""
        rows = self._rows[pending.run, pending.place]
        return pending.rows((rows >= 0) & (self._points(rows) == pending.x).all(-1))

    def _unanswered(self) -> np.ndarray:
        if self.pending is None:
            return self.wanted
        unanswered, usable = self.wanted.copy(), self._usable(self.pending)
        unanswered[usable.run, usable.place] = False
        return unanswered

    def _answer_from_pending(self) -> bool:
        """Finish the present block, if the pending evaluations are enough for that."""
        if self.pending is None or self._unanswered().any():
            return False
        usable = self._usable(self.pending)
        others = self.pending.rows(~self.wanted[self.pending.run].any(1))
        self.pending = others if len(others.run) else None
        self._answer_rows(self._rows[usable.run, usable.place], usable.score)
        return True

    def _answer_rows(self, rows: np.ndarray, score: Score) -> None:
        def spread(part: Any) -> Any:
            buffer = self.blank.value.copy()
            buffer[rows] = part
            return buffer

        violation = None if score.violation is None else spread(score.violation)
        self.answer(Score(spread(score.value), violation))

    def halt(self, runs: np.ndarray) -> None:
        """End the flagged runs' budget here. No points may be waiting for their scores."""
        self._set_up(cut_short(self.setup, runs, self.counters.ledger.evals))

    def _set_up(self, setup: Setup) -> None:
        self.setup, self._setup = setup, self._put(jax.tree.leaves(setup))

    def _put(self, leaves: list[Any]) -> list[Any]:
        with precision(self._dtype):
            return jax.device_put(leaves, self._device)

    def _on_desk(self, place: int) -> np.ndarray:
        return np.array(self._carried[self._desk_at + place])
