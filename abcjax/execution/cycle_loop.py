"""The compiled loop for accelerators, whole suites and ``pure.step``: a cycle per iteration.

A cycle is straight-line code, so a GPU decides nothing between its phases and ``vmap`` has no
branches to run twice. Only phases that repeat, or are large and rarely due, have a loop.
"""

from functools import partial
from typing import Any

import jax
from jax import Array, lax

from abcjax.core import ledger as counting
from abcjax.core import stages
from abcjax.core.state import FIRST_IN_CYCLE, Setup, State, before_cycle
from abcjax.evaluators.objective import AnyObjective
from abcjax.operators import Phase, Stage


def _run_stages(
    numbers: range, setup: Setup, state: State, objective: AnyObjective, until_cycle: Array
) -> State:
    def waiting(number: int, state: State) -> Array:
        return before_cycle(setup, state, until_cycle) & (state.position.stage == number)

    def run(number: int, state: State) -> State:
        done, request, entry = waiting(number, state), None, None
        if isinstance(outline[number], Phase):
            request = stages.ask(number, setup, state, objective, done, noisy=objective.noisy)
            scores = request.known or objective(request.points, request.keys)
            state, entry, done = stages.settle(setup, state, request, scores, done)
        else:
            state = state._replace(
                incumbent=jax.vmap(counting.update_incumbent)(setup, state, done)
            )
        state = state._replace(colony=stages.accept(number, setup, state, request, done))
        if entry is not None:
            state = jax.vmap(partial(counting.record, all_at_once=True))(setup, state, entry)
        return stages.move_on(setup, state, done)

    outline = stages.outline(setup)
    for number in numbers:
        if needs_a_loop(outline[number]):
            state = lax.while_loop(
                lambda state, number=number: waiting(number, state).any(),  # type: ignore[misc]
                partial(run, number),
                state,
            )
        else:
            state = run(number, state)
    return state


def needs_a_loop(stage: Stage) -> bool:
    """Whether a stage runs only while it is due. A lone masked point is cheaper than a decision."""
    if not isinstance(stage, Phase) or stage.when is None:
        return False
    return stage.repeat or not (stage.size == 1 and stage.obeys_mask)


def begin(setup: Setup, state: State, objective: AnyObjective) -> State:
    """Start the algorithm and evaluate the first colony."""
    return _run_stages(range(FIRST_IN_CYCLE), setup, state, objective, setup.max_cycles)


def one_cycle(setup: Setup, state: State, objective: AnyObjective, until_cycle: Array) -> State:
    """Take each run that is short of ``until_cycle`` to the end of its cycle."""
    numbers = range(FIRST_IN_CYCLE, len(stages.outline(setup)))
    return _run_stages(numbers, setup, state, objective, until_cycle)


def advance(setup: Setup, state: State, objective: AnyObjective, until_cycle: Any) -> State:
    """Run a batch until each run has stopped or completed ``until_cycle`` cycles."""
    # Only the first stretch has runs to begin; the others need not score a colony of idle rows.
    fresh = (state.position.stage < FIRST_IN_CYCLE).any()
    return lax.while_loop(
        lambda state: before_cycle(setup, state, until_cycle).any(),
        lambda state: one_cycle(setup, state, objective, until_cycle),
        lax.cond(fresh, lambda state: begin(setup, state, objective), lambda same: same, state),
    )
