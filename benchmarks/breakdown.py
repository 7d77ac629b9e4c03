"""Where ABC's time goes on one core, and how far it is from the objective evaluated alone.

    python benchmarks/breakdown.py

Each part runs alone in a compiled loop, on the shapes that the core gives it. The whole loop fuses
parts, so they only roughly add up; what they leave of the whole is shown as the rest. The parts
take turns and each one's median counts, since a shared machine's speed drifts.
"""

import os
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from tables import print_table

import abcjax
from abcjax.compiling.programs import compiled
from abcjax.operators import (
    Box,
    Colony,
    Context,
    Edit,
    Proposal,
    Score,
    Stream,
    Visit,
    basic_move,
    by_fitness,
    keep_better,
    propose_move,
)

RUNS, SOURCES, DIM, CYCLES, ROUNDS = 15, 60, 30, 400, 9
FUNCTIONS = ("F1", "F12", "F9", "F28")
Part = Callable[[Colony, Context], Any]
Timer = Callable[[], float]
"""Measures nanoseconds per evaluation, afresh at each call."""


def random_numbers(colony: Colony, context: Context) -> Array:
    """A coordinate, a partner and φ for each bee of both phases, and the onlookers' spins."""
    return context.rng.uniform(7 * SOURCES)


def candidates(colony: Colony, context: Context) -> Any:
    return [propose_move(colony, basic_move, bees, context) for bees in (None, colony.trials)]


def update(colony: Colony, context: Context) -> Colony:
    rng, mask = context.rng, jnp.ones(SOURCES, bool)
    for sources in (None, rng.integers(SOURCES, SOURCES)):
        visit = Visit(sources, Edit(rng.integers(SOURCES, DIM), rng.uniform(SOURCES)))
        colony = keep_better(colony, visit, Proposal(colony.x, mask), Score(visit.edit.value))[0]
    return colony


def part_timer(part: Part, *, run_by_run: bool = False) -> Timer:
    """Times doing ``part`` once per cycle, per evaluation of that cycle."""
    upper = jnp.full(DIM, 100.0)
    box = Box(-upper, upper, -upper, upper, upper < 0)

    def once(colony: Colony, key: Array) -> Any:
        context = Context(Stream(key, np.float64), box, *[None] * 7)
        return part(colony, context)

    def batched(colony: Colony, keys: Array) -> Any:
        if run_by_run:
            return lax.map(lambda row: once(*row), (colony, keys))
        return jax.vmap(once)(colony, keys)

    def loop(colony: Colony, keys: Array) -> Any:
        def cycle(_: int, carry: tuple) -> tuple:
            # The barrier keeps XLA from doing the work once for all cycles.
            colony, keys = lax.optimization_barrier(carry[:2])
            output = batched(colony, keys)
            return (output, keys + 1, None) if part is update else (colony, keys + 1, output)

        first = None if part is update else batched(colony, keys)
        return lax.fori_loop(0, CYCLES, cycle, (colony, keys, first))

    rng = np.random.default_rng(0)
    colony = Colony(
        rng.uniform(-100, 100, (RUNS, SOURCES, DIM)),
        Score(rng.random((RUNS, SOURCES))),
        rng.integers(SOURCES, size=(RUNS, SOURCES), dtype=np.int32),
    )
    arguments = jax.device_put((colony, rng.integers(2**32, size=(RUNS, 2), dtype=np.uint32)))
    program = compiled(loop, jax.devices()[0], arguments)

    def nanoseconds() -> float:
        started = time.perf_counter()
        jax.block_until_ready(program(*arguments))
        return 1e9 * (time.perf_counter() - started) / (CYCLES * RUNS * 2 * SOURCES)

    return nanoseconds


def problem_timers(name: str) -> dict[str, Timer]:
    """Of a CEC2013 function alone, and of ABC on it."""
    problem = abcjax.problem(f"cec2013/{name}", DIM)
    one_phase = part_timer(lambda colony, _: problem(colony.x), run_by_run=True)

    def whole() -> float:
        result = abcjax.minimize(problem, algorithm="abc", runs=RUNS, max_cycles=CYCLES)
        return 1e9 * result.seconds / result.runs.nfev.sum()

    return {f"{name} alone": lambda: 2 * one_phase(), name: whole}


def main() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    jax.config.update("jax_enable_x64", True)
    timers = {p.__name__: part_timer(p) for p in (random_numbers, by_fitness, candidates, update)}
    for name in FUNCTIONS:
        timers |= problem_timers(name)
    rounds = [[timer() for timer in timers.values()] for _ in range(ROUNDS)]
    cost = dict(zip(timers, np.median(rounds, axis=0), strict=True))
    random = cost["random_numbers"]
    own = {
        "random numbers": random,
        "selection": cost["by_fitness"] - random / 7,
        "building candidates": cost["candidates"] - random * 6 / 7,
        "update": cost["update"] - random * 5 / 7,
    }
    rows = []
    for name in FUNCTIONS:
        alone, whole = cost[f"{name} alone"], cost[name]
        parts = {"objective": alone, **own}
        parts |= {"rest": whole - sum(parts.values()), "whole": whole}
        row = {key: f"{value:.0f}" for key, value in parts.items()}
        rows.append({"CEC2013": name, **row, "whole ÷ objective": f"{whole / alone:.2f}"})
    print_table("Nanoseconds per evaluation", rows)


if __name__ == "__main__":
    main()
