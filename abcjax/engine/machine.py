"""The loop for CPUs, and for objectives called from the host: one stage per iteration.

Each iteration switches to the stage that is due, so the objective and the ledger are compiled
once however many phases there are, and a stage that no run needs costs nothing.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from abcjax.engine import ledger as books
from abcjax.engine import stages
from abcjax.engine.objective import Menu, Objective
from abcjax.engine.stages import Request
from abcjax.engine.state import FIRST_IN_CYCLE, Setup, State, is_running
from abcjax.operators import Colony, Phase, Score

_NARROW_TILE = 4


class Desk(NamedTuple):
    """Buffers that fit the request of any stage. ``request.memo`` has a place for each stage."""

    number: Array
    active: Array
    request: Request


class Machine:
    """The two halves of an iteration, for one batch's shapes."""

    def __init__(
        self, setup: Setup, objective: Objective | Menu | None, noisy: bool, tile: int
    ) -> None:
        self._setup, self._objective, self._tile = setup, objective, tile
        # Jitted so that finding a request's shapes and using it share one trace.
        self._asks = [
            jax.jit(partial(stages.ask, number, noisy=noisy, pack_above=tile))
            if isinstance(stage, Phase)
            else None
            for number, stage in enumerate(stages.outline(setup))
        ]
        self._noisy = noisy

    def empty_desk(self, state: State) -> Desk:
        """A desk with nothing on it."""
        runs, width = state.ledger.block.value.shape
        rows = runs * width
        nobody = jnp.zeros(runs, bool)
        memos = tuple(
            ask and ask.eval_shape(self._setup, state, self._objective, nobody).memo
            for ask in self._asks
        )
        request = Request(
            points=jnp.zeros((rows, state.colony.dim), state.colony.x.dtype),
            needed=jnp.int32(0),
            keys=jnp.zeros((rows, 2), np.uint32) if self._noisy else None,
            known=jax.tree.map(lambda part: jnp.zeros(rows, part.dtype), state.ledger.best),
            row=jnp.zeros((runs, width), np.int32),
            charge=jnp.zeros((runs, width), np.int32),
            total=jnp.zeros(runs, np.int32),
            memo=jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), memos),
        )
        return Desk(jnp.int32(0), nobody, request)

    def ask(self, state: State, desk: Desk, running: Array) -> Desk:
        """Fill the desk for the nearest stage at which some run stands."""
        count, stage = len(self._asks), state.position.stage
        ahead = jnp.where(stage < desk.number, stage + count, stage)
        number = jnp.where(running, ahead, 2 * count - 1).min()
        number = jnp.where(number < count, number, number - count)
        active = running & (stage == number)

        old = desk.request

        def fill(number: int, memos: tuple) -> Request:
            ask = self._asks[number]
            if ask is None:
                return jax.tree.map(jnp.zeros_like, old)._replace(memo=memos)
            new = ask(self._setup, state, self._objective, active)
            return new._replace(
                # Rows past those needed fill up the last tile, so they too must lie in the box.
                points=_lengthen(new.points, old.points, self._setup.box.start_lower[0]),
                keys=_lengthen(new.keys, old.keys, 0),
                known=_lengthen(new.known, old.known, 0),
                memo=(*memos[:number], new.memo, *memos[number + 1 :]),
            )

        branches = [partial(fill, number) for number in range(count)]
        return Desk(number, active, lax.switch(number, branches, old.memo))

    def evaluate(self, desk: Desk) -> Desk:
        """Score the desk's points, in tiles small enough to stay in the processor's cache."""
        request = desk.request
        narrow = [
            number
            for number, stage in enumerate(stages.outline(self._setup))
            if isinstance(stage, Phase) and stage.size <= _NARROW_TILE < self._tile
        ]

        def score(objective: Objective) -> Score:
            if not (narrow and objective.may_be_costly):
                return _score_tiles(objective, request, self._tile)
            # A lone scout should not cost a whole tile; the price is a second compilation.
            few = jnp.where((desk.number == np.array(narrow, np.int32)).any(), request.needed, 0)
            known = _score_tiles(objective, request._replace(needed=few), _NARROW_TILE)
            rest = request._replace(needed=request.needed - few, known=known)
            return _score_tiles(objective, rest, self._tile)

        assert self._objective is not None
        return desk._replace(request=request._replace(known=self._objective.apply(score)))

    def tell(self, state: State, desk: Desk) -> State:
        """Finish the stage on the desk, whose points are scored."""
        setup, request = self._setup, desk.request
        assert request.known is not None
        state, entry, done = stages.settle(setup, state, request, request.known, desk.active)

        for number, memo in enumerate(request.memo):
            rest = state._replace(colony=None)  # type: ignore[arg-type]
            inputs = (setup, rest, request._replace(memo=memo), done)
            accept = partial(_accept, number)
            colony = _in_place_if(desk.number == number, accept, state.colony, inputs)
            state = state._replace(colony=colony)
        state = lax.while_loop(
            lambda state: jax.vmap(books.has_news)(setup, state).any(),
            lambda state: jax.vmap(partial(books.record, all_at_once=False))(setup, state, entry),
            state,
        )
        return stages.move_on(setup, state, done)


def _score_tiles(objective: Objective, request: Request, tile: int) -> Score:
    def score_tile(number: Array, scores: Any) -> Score:
        # A last tile that would overrun is moved back, when read and when written alike.
        block = jax.tree.map(
            lambda rows: lax.dynamic_slice_in_dim(
                rows, number * tile, tile, allow_negative_indices=False
            ),
            (request.points, request.keys),
        )
        return _overwrite(scores, objective(*block), number * tile)

    tiles = lax.div(request.needed + (tile - 1), np.int32(tile))
    return lax.fori_loop(np.int32(0), tiles, score_tile, request.known)


def _accept(number: int, colony: Colony, setup: Setup, state: State, *rest: Any) -> Colony:
    return stages.accept(number, setup, state._replace(colony=colony), *rest)


def _in_place_if(condition: Array, update: Any, value: Any, inputs: tuple) -> Any:
    """``update(value, *inputs)`` if the condition holds: a loop, since XLA copies around a cond."""

    def once(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        # The barrier ties the inputs to the loop, or XLA would do the work ahead of the test.
        _, tied = lax.optimization_barrier((carry[0], inputs))
        return jnp.bool_(False), update(carry[1], *tied)

    return lax.while_loop(lambda carry: carry[0], once, (condition, value))[1]


def _lengthen(rows: Any, like: Any, filler: Any) -> Any:
    """``rows``, or nothing, followed by ``filler`` up to the shape of ``like``."""
    blank = jax.tree.map(lambda x: jnp.broadcast_to(filler, x.shape).astype(x.dtype), like)
    if rows is None:
        return blank
    return jax.tree.map(
        lambda x, blank: x if x.shape == blank.shape else _overwrite(blank, x), rows, blank
    )


def _overwrite(buffers: Any, rows: Any, start: Any = 0) -> Any:
    return jax.tree.map(
        lambda buffer, new: lax.dynamic_update_slice_in_dim(
            buffer, new, start, 0, allow_negative_indices=False
        ),
        buffers,
        rows,
    )


def before_cycle(setup: Setup, state: State, cycle: Any) -> Any:
    """Which runs are running and have yet to complete that many cycles."""
    position = state.position
    return is_running(setup, state) & ((position.cycle < cycle) | (position.stage < FIRST_IN_CYCLE))


def advance(
    setup: Setup, state: State, objective: Objective | Menu, until_cycle: Array, *, tile: int
) -> State:
    """Run a batch until each run has stopped or completed ``until_cycle`` cycles."""
    machine = Machine(setup, objective, objective.noisy, tile)

    def iterate(carry: tuple[State, Desk, Array]) -> tuple[State, Desk, Array]:
        state, desk, running = carry
        desk = machine.evaluate(machine.ask(state, desk, running))
        state = machine.tell(state, desk)
        return state, desk, before_cycle(setup, state, until_cycle)

    start = (state, machine.empty_desk(state), before_cycle(setup, state, until_cycle))
    return lax.while_loop(lambda carry: carry[2].any(), iterate, start)[0]
