"""`hopping` and SciPy's `basinhopping` on Lennard-Jones clusters, at equal charged cost.

    python benchmarks/hopping.py [--atoms 13 38] [--runs 30] [--max-evals 200000]
    python benchmarks/hopping.py --others    # other smooth functions with many minima

A value with its gradient costs 3 on both sides. Both start at uniform points of one box, and have
the same cores: SciPy's runs are shared among that many processes. Our time includes compiling.
"""

import argparse
import contextlib
import multiprocessing
import os
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize
from scipy.spatial import distance
from tables import print_table

import abcjax
from abcjax.runtime.process import core_count

PRICE = 3
SOLVED = 1e-4
# The lowest known energies.
MINIMA = {13: -44.326801, 19: -72.659782, 26: -108.315616, 31: -133.586422, 38: -173.928427}
MORSE_MINIMA = {13: -42.439863, 19: -68.492285}
OTHERS = ("cec2013/F11", "cec2013/F10", "cec2017/F4", "cec2017/F5", "cec2017/F10")


def squared_distances(x: jax.Array) -> jax.Array:
    """Of all ordered pairs. An atom counts as far from itself."""
    atoms = x.reshape(-1, 3)
    return ((atoms[:, None] - atoms) ** 2).sum(-1) + 1e10 * np.eye(len(atoms))


def lennard_jones(x: jax.Array) -> jax.Array:
    attraction = squared_distances(x) ** -3
    return 2 * (attraction**2 - attraction).sum()


def morse(x: jax.Array) -> jax.Array:
    decay = jnp.exp(6 * (1 - jnp.sqrt(squared_distances(x))))
    return (decay * (decay - 2)).sum() / 2


def lennard_jones_with_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
    """In NumPy, by matrix products."""
    atoms = x.reshape(-1, 3)
    squares = distance.cdist(atoms, atoms, "sqeuclidean")
    np.fill_diagonal(squares, np.inf)
    inverse = 1 / squares
    attraction = inverse * inverse * inverse
    repulsion = attraction * attraction
    pull = (attraction - 2 * repulsion) * inverse
    gradient = 24 * (pull.sum(1)[:, None] * atoms - pull @ atoms)
    return 2 * (repulsion.sum() - attraction.sum()), gradient.ravel()


class _SpentError(Exception):
    pass


def basinhopping(bounds: np.ndarray, max_evals: int, seed: int) -> float:
    """The least energy that one run evaluates. Its settings are SciPy's, which suit these units.

    The descents have no bounds, which is quicker, and no worse.
    """
    rng, left, least = np.random.default_rng(seed), max_evals // PRICE, np.inf

    def counted(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal left, least
        if not left:
            raise _SpentError
        energy, gradient = lennard_jones_with_gradient(x)
        left, least = left - 1, min(least, energy)
        return energy, gradient

    descent = {"method": "L-BFGS-B", "jac": True}
    with contextlib.suppress(_SpentError):
        start = rng.uniform(*bounds.T)
        optimize.basinhopping(counted, start, max_evals, minimizer_kwargs=descent, rng=rng)
    return least


def cube(atoms: int, widening: float) -> np.ndarray:
    """A box that just holds the cluster, times ``widening``."""
    return np.array([(-1, 1)] * 3 * atoms) * 0.65 * atoms ** (1 / 3) * widening


def timed(function: Callable[[], Any]) -> tuple[np.ndarray, float]:
    started = time.perf_counter()
    return np.array(function()), time.perf_counter() - started


def summary(side: str, values: np.ndarray, minimum: float) -> dict[str, str]:
    return {
        f"{side}: found": f"{(values < minimum + SOLVED).sum()} of {len(values)}",
        f"{side}: median": f"{np.median(values):.3f}",
    }


def clusters(options: argparse.Namespace) -> None:
    runs, peer_runs, rows = options.runs, options.peer_runs or options.runs, []
    limits = {"runs": runs, "max_evals": options.max_evals, "seed": options.seed}
    seeds = range(options.seed * runs, options.seed * runs + peer_runs)
    os.environ.update(ABCJAX_NO_CACHE="1", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with multiprocessing.get_context("spawn").Pool(core_count()) as pool:
        pool.map(time.sleep, [1] * core_count())  # the processes' imports are not timed
        for atoms in options.atoms:
            bounds = cube(atoms, options.widening)
            search = partial(abcjax.minimize, lennard_jones, bounds, "hopping", **limits)
            ours, our_time = timed(lambda search=search: search().runs.fun)
            peer = partial(basinhopping, bounds, options.max_evals)
            theirs, their_time = timed(partial(pool.map, peer, seeds, 1))
            their_time *= runs / peer_runs
            rows.append(
                {"atoms": atoms}
                | summary("hopping", ours, MINIMA[atoms])
                | summary("SciPy", theirs, MINIMA[atoms])
                | {"hopping: s": f"{our_time:.1f}", "SciPy: s": f"{their_time:.1f}"}
                | {"ratio": f"{their_time / our_time:.1f}"}
            )
    scaled = f"; SciPy's time is scaled from {peer_runs} runs" * (peer_runs != runs)
    title = f"{runs} runs of {options.max_evals} evaluations on {core_count()} cores{scaled}"
    print_table(title, rows)


def others(options: argparse.Namespace) -> None:
    problems = [abcjax.problem(name, 30) for name in OTHERS] + [
        abcjax.Problem.from_function(
            morse, cube(atoms, options.widening), name=f"Morse, {atoms} atoms", optimum=minimum
        )
        for atoms, minimum in MORSE_MINIMA.items()
    ]
    limits = {"runs": options.runs, "max_evals": options.max_evals, "seed": options.seed}
    rows = []
    for problem in problems:
        rows.append({"problem": problem.name})
        for name in ("hopping", "rlabc+lbfgs", "hive"):
            error = abcjax.minimize(problem, algorithm=name, **limits).runs.error
            rows[-1][name] = f"{np.median(np.where(error < SOLVED, 0, error)):.3g}"
    print_table(f"Median error of {options.runs} runs of {options.max_evals} evaluations", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--atoms", type=int, nargs="+", choices=MINIMA, default=MINIMA)
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--peer-runs", type=int, help="fewer for SciPy, whose time is then scaled")
    parser.add_argument("--max-evals", type=int, default=200_000)
    parser.add_argument("--widening", type=float, default=1.0, help="of a box that just fits")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--others", action="store_true", help="compare errors on other functions")
    arguments = parser.parse_args()
    (others if arguments.others else clusters)(arguments)
