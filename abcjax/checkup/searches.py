"""Whole searches whose right outcome is known, and a table to time."""

import time
from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from abcjax import batch, problems
from abcjax.algorithms import algorithm
from abcjax.algorithms.refined import refined
from abcjax.problems import Problem
from abcjax.result import Result

ALGORITHMS = ("abc", "rlabc", "jso", "cmaes", "hive", "abc+lbfgs")
TABLE = {"suite": "cec2013", "dim": 10, "runs": 30, "max_evals": 20_000}

_DIM, _RUNS, _BUDGET = 5, 4, 30_001


def faults(name: str, dtype: np.dtype) -> Iterator[str]:
    """Solve a test function, with ABC also a user's function, and list any faults."""
    base, _, optimizer = name.partition("+")
    chosen = refined(algorithm(base), optimizer or None)
    # Both lie far above where sound searches end, and far below where broken ones do.
    exact = 1e-8 if dtype == np.float64 else 1e-4
    allowed = {problems.problem("cec2013/F1", _DIM): exact}
    if name == "abc":
        allowed[_least_squares()] = exact
    jobs = [batch.Job(one, chosen, range(_RUNS), 0, _BUDGET, dtype=dtype.name) for one in allowed]
    for index, result in batch.solve(jobs):
        problem = jobs[index].problem
        if fault := _fault(jobs[index], result):
            yield f"{problem.name}: {fault}"
        elif (error := np.max(result.runs.error)) > allowed[problem]:  # type: ignore[union-attr]
            yield f"{problem.name}: a run ended {error:.3g} above the minimum"


def _least_squares() -> Problem:
    """A user's function with a matrix product, which reduced precision would spoil."""
    random = np.random.RandomState(0)
    matrix = np.linalg.qr(random.standard_normal((64, _DIM)))[0]
    wanted = matrix @ random.uniform(-4, 4, _DIM)

    def loss(x: Any) -> Any:
        return 1e3 * jnp.sum((jnp.asarray(matrix) @ x - wanted) ** 2)

    return Problem.from_function(loss, [(-5, 5)] * _DIM, name="least-squares", optimum=0)


def _fault(job: batch.Job, result: Result | Exception) -> str | None:
    """Check that the budget is met, and that the CPU computes the values that were found."""
    if isinstance(result, Exception):
        return f"{type(result).__name__}: {result}"
    runs, problem = result.runs, job.problem
    if (runs.nfev != job.max_evals).any():
        return f"runs made {sorted(set(runs.nfev.tolist()))} evaluations, and not {job.max_evals}"
    # Optima lie on the steps and cliffs of some functions, so a few roundings may matter.
    eps = np.finfo(runs.x.dtype).eps
    steps = np.random.RandomState(0).uniform(-64, 64, (8, *runs.x.shape)) * eps
    real = problem(runs.x + steps * np.abs(problem.bounds).max(1))
    slack = 4 * np.ptp(real, axis=0) + eps**0.75 * (1 + np.abs(real[0]))
    for found, there, margin in zip(runs.fun, real[0], slack, strict=True):
        if not abs(found - there) <= margin:
            return f"a run found {found:.15g} at a point where the CPU has {there:.15g}"
    return None


def timed_table(dtype: np.dtype, table: Mapping[str, Any]) -> tuple[str, list[str]]:
    """Time ABC on a suite; return the time in words, and any faults in its cells."""
    functions = problems.suite(table["suite"], table["dim"])
    runs, budget = range(table["runs"]), table["max_evals"]
    jobs = [
        batch.Job(one, algorithm("abc"), runs, 0, budget, dtype=dtype.name) for one in functions
    ]
    seconds = []
    for _ in range(2):
        started = time.perf_counter()
        results = dict(batch.solve(jobs))
        seconds.append(time.perf_counter() - started)
    found = ((job.problem.name, _fault(job, results[index])) for index, job in enumerate(jobs))
    rate = len(jobs) * len(runs) * budget / seconds[1] / 1e6
    summary = (
        f"{len(jobs)} functions × {len(runs)} runs × {budget:,} evaluations, D = {table['dim']}: "
        f"{seconds[0]:.1f} s, and {seconds[1]:.1f} s once compiled ({rate:.3g} million a second)"
    )
    return summary, [f"{name}: {fault}" for name, fault in found if fault]
