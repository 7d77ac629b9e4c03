"""A batch of runs whose points are scored outside its program: the core of ask/tell.

The program does not depend on the objective, so it is compiled once for an algorithm and a shape.
Between its calls the runs stay on the device, as flat lists of leaves.
"""

import _signal  # `signal` takes ten times as long, trying each handler as an enum
import signal
import threading
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from abcjax.engine import ledger as books
from abcjax.engine.machine import Desk, Machine, before_cycle
from abcjax.engine.objective import TILE, checked_score
from abcjax.engine.process import precision
from abcjax.engine.programs import Recipe, kept
from abcjax.engine.state import UNLIMITED, Setup, State, counters_of, cut_short
from abcjax.operators import Score
from abcjax.problems.definition import host_device

# Places among the leaves of a desk.
_STAGE, _ACTIVE, _POINTS, _KEYS = 0, 1, 2, 4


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


class _Uninterrupted:
    """A context that holds Ctrl-C back until its end."""

    def __enter__(self) -> None:
        self._heard: tuple | None = None
        is_main = threading.current_thread() is threading.main_thread()
        self._handler = _signal.getsignal(signal.SIGINT) if is_main else None
        if callable(self._handler):
            _signal.signal(signal.SIGINT, self._hear)

    def _hear(self, *details: Any) -> None:
        self._heard = details

    def __exit__(self, *_: object) -> None:
        if callable(self._handler):
            _signal.signal(signal.SIGINT, self._handler)
            if self._heard:
                self._handler(*self._heard)


class Exchange:
    """Hands out exactly the points that the budget pays for, and takes back their scores."""

    def __init__(
        self,
        setup: Setup,
        state: State,
        sign: float,
        noisy: bool,
        tile: int = TILE,
        device: Any = None,
    ) -> None:
        self._sign, self._noisy, self._device = sign, noisy, device or host_device()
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

    def answer(self, known: Score, setup: list[Any] | None = None) -> None:
        """Give a score for each row of the desk."""
        scores = [known.value] if known.violation is None else [known.value, known.violation]
        inputs = [*(setup or self._setup), np.int32(self._until), *scores, *self._carried]
        with (
            precision(self._dtype),
            _Uninterrupted(),
        ):  # the call consumes the only copy of the runs
            *self._carried, rows = self._program.flat(inputs)
            self._rows = np.asarray(rows)
            self.wanted = self._rows >= 0

    def ask(self, until_cycle: int = UNLIMITED) -> tuple[np.ndarray, np.ndarray | None]:
        """A copy of the next points, and their key data; none if all runs are at their end."""
        self.is_waiting(until_cycle)
        rows, (_, points, keys) = self._rows[self.wanted], self.desk()
        x = points[rows]
        if self._integer is not None:
            x = np.where(self._integer, np.round(x) + 0.0, x)
        return x, None if keys is None else keys[rows]

    def tell(self, values: np.ndarray, constraints: np.ndarray | None) -> None:
        """Score the points last asked for, or only the first of them."""
        rows, count = self._rows[self.wanted], len(values)
        with np.errstate(over="ignore", invalid="ignore"):
            if constraints is not None:
                constraints = constraints.astype(self._dtype)
            score = checked_score((self._sign * values).astype(self._dtype), constraints, np)

        def spread(part: Any) -> Any:
            buffer = self.blank.value.copy()
            buffer[rows[:count]] = part
            return buffer

        known = Score(spread(score.value), None if constraints is None else spread(score.violation))
        if count == len(rows):
            self.answer(known)
            return
        # Runs pay for what was answered, as if their budget had ended there, and then ask again.
        answered = np.bincount(np.nonzero(self.wanted)[0][:count], minlength=len(self.wanted))
        short, evals = answered < self.wanted.sum(1), self.counters.ledger.evals
        self.answer(known, jax.tree.leaves(cut_short(self.setup, short, evals + answered)))
        self._carried[self._desk_at + _ACTIVE] = self._put([np.zeros_like(short)])[0]
        self.wanted = np.zeros_like(self.wanted)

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
