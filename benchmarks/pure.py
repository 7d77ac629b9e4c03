"""``jit(vmap(pure.run))`` beside ``minimize``, on the same runs.

    taskset -c 0 python benchmarks/pure.py    # one core each
    python benchmarks/pure.py                 # minimize has all cores

Both are timed by the clock around a warm call. They take turns, and the median ratio counts.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from tables import print_table

import abcjax
from abcjax import pure

RUNS, DIM, EVALS, ROUNDS = 30, 30, 24_000, 7
CASES = {"abc": "cec2013/F12", "rlabc": "cec2013/F1", "jso": "cec2017/F5", "hive": "cec2017/F5"}


def seconds(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - started


def compare(algorithm: str, name: str) -> dict[str, str]:
    problem, options = abcjax.problem(name, DIM), {"algorithm": algorithm, "max_evals": EVALS}
    mapped = jax.vmap(lambda key: pure.run(problem, key=key, **options))
    keys = jax.random.split(jax.random.key(0), RUNS)
    turns = [
        functools.partial(abcjax.minimize, problem, runs=RUNS, **options),
        functools.partial(jax.jit(mapped), keys),
        functools.partial(jax.jit(mapped, compiler_options=pure.compiler_options()), keys),
    ]
    _first, *rounds = ([seconds(turn) for turn in turns] for _ in range(1 + ROUNDS))
    whole, plain, tuned = np.transpose(rounds)
    return {
        "algorithm": algorithm,
        "problem": name,
        "minimize, s": f"{np.median(whole):.2f}",
        "ratio": f"{np.median(plain / whole):.2f}",
        "with compiler_options": f"{np.median(tuned / whole):.2f}",
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_table("vmap(pure.run) ÷ minimize", [compare(*case) for case in CASES.items()])
