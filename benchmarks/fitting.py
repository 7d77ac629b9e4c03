"""Many fits in one call, beside restarted SciPy and optimistix. Needs the ``bench`` extra.

    taskset -c 0 python benchmarks/fitting.py speed    # one core each
    python benchmarks/fitting.py scaling               # 10 000 and 100 000 fits, from a file
    python benchmarks/fitting.py each                  # minimize_each on the sinusoids

A fit reaches the minimum if its sum of squares is within a millionth of the lowest known: that of
SciPy started at the true parameters, or of ``fit`` under any of two seeds. The peers start from
uniform points and see a sample of the fits. Times are by the clock around a warm call, in turns.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares
from tables import print_table

import abcjax

T = np.linspace(0, 10, 100)
USUAL_STARTS, MOST_STARTS, WANTED, ROUNDS = 20, 100, 0.995, 3


def sinusoid(t: Any, p: Any, xp: Any = jnp) -> Any:
    return p[0] * xp.exp(-p[1] * t) * xp.sin(p[2] * t + p[3])


def peaks(t: Any, p: Any, xp: Any = jnp) -> Any:
    return sum(p[n] * xp.exp(-0.5 * ((t - p[n + 1]) / p[n + 2]) ** 2) for n in (0, 3))


def exponentials(t: Any, p: Any, xp: Any = jnp) -> Any:
    return p[0] * xp.exp(-p[1] * t) + p[2] * xp.exp(-p[3] * t)


class Case(NamedTuple):
    model: Callable[..., Any]
    bounds: list[tuple[float, float]]
    truths: list[tuple[float, float]]
    noise: float

    def data(self, count: int, seed: int = 2) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(seed)
        truth = rng.uniform(*np.transpose(self.truths), (count, len(self.truths)))
        noise = self.noise * rng.standard_normal((count, len(T)))
        return truth, self.model(T, truth.T[..., None], np) + noise

    def descend(self, start: np.ndarray, y: np.ndarray, **options: float) -> float:
        bounds = np.transpose(self.bounds)
        found = least_squares(lambda p: self.model(T, p, np) - y, start, bounds=bounds, **options)
        return 2 * found.cost

    def minima(self, truth: np.ndarray, y: np.ndarray) -> np.ndarray:
        from_truth = [self.descend(*pair, ftol=1e-12) for pair in zip(truth, y, strict=True)]
        ours = [abcjax.fit(self.model, T, y, self.bounds, seed=seed).fun for seed in (0, 1)]
        return np.min([from_truth, *ours], 0) * (1 + 1e-6)


CASES = [
    Case(
        sinusoid,
        [(0.1, 5), (0, 1), (0.5, 20), (-np.pi, np.pi)],
        [(1, 3), (0.05, 0.4), (1, 18), (-3, 3)],
        0.1,
    ),
    Case(
        peaks,
        [(0, 5), (0, 10), (0.1, 3)] * 2,
        [(1, 3), (3, 5), (0.3, 0.9), (0.5, 2), (5, 6.5), (0.3, 0.9)],
        0.05,
    ),
    Case(exponentials, [(0, 10), (0.01, 20)] * 2, [(1, 5), (1, 5), (1, 5), (0.05, 0.5)], 0.02),
]

Restarts = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""The sum of squares from each start ``[P, K, D]``, for data ``[P, M]``."""


def scipy_restarts(case: Case) -> Restarts:
    def solve(starts: np.ndarray, ys: np.ndarray) -> np.ndarray:
        pairs = zip(starts, ys, strict=True)
        return np.array([[case.descend(start, y) for start in some] for some, y in pairs])

    return solve


def optimistix_restarts(case: Case) -> Restarts:
    """It has no bounds, and a minimum outside them counts for it."""
    import optimistix

    def residuals(p: jax.Array, y: jax.Array) -> jax.Array:
        return case.model(T, p) - y

    def descend(start: jax.Array, y: jax.Array) -> jax.Array:
        solver = optimistix.LevenbergMarquardt(rtol=1e-6, atol=1e-6)
        found = optimistix.least_squares(residuals, solver, start, y, max_steps=50, throw=False)
        return jnp.nan_to_num((residuals(found.value, y) ** 2).sum(), nan=np.inf)

    each = jax.jit(lambda *rows: jax.lax.map(lambda row: jax.vmap(descend, (0, None))(*row), rows))
    return lambda starts, ys: np.asarray(each(starts, ys))


def seconds(work: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    started = time.perf_counter()
    work(*arguments, **options)
    return time.perf_counter() - started


def reached_after(peer: Restarts, starts: np.ndarray, y: np.ndarray, minima: np.ndarray) -> Any:
    """For each count of starts, the share of fits that have reached the minimum."""
    needed = np.full(len(y), np.inf)
    for first in range(0, MOST_STARTS, 5):
        for row in np.flatnonzero(needed == np.inf):
            found = peer(starts[row : row + 1, first : first + 5], y[row : row + 1])[0]
            if (reached := found <= minima[row]).any():
                needed[row] = first + reached.argmax() + 1
    return (needed[:, None] <= np.arange(MOST_STARTS + 1)).mean(0)


def speed(options: argparse.Namespace) -> None:
    rows = []
    for case in CASES:
        truth, y = case.data(options.fits)
        compiling = seconds(abcjax.fit, case.model, T, y[:1], case.bounds)
        minima, fit = case.minima(truth, y), abcjax.fit(case.model, T, y, case.bounds)
        rng, sample = np.random.default_rng(1), min(options.sample, len(y))
        starts = rng.uniform(*np.transpose(case.bounds), (sample, MOST_STARTS, len(case.bounds)))
        turns = {}
        for name, peer, count in (
            ("SciPy", scipy_restarts(case), 10),
            ("optimistix", optimistix_restarts(case), 100),
        ):
            shares = reached_after(peer, starts, y[:sample], minima[:sample])
            enough = int(np.argmax(shares >= min(WANTED, shares[-1])))
            for k in sorted({enough, USUAL_STARTS}):
                peer(starts[:count, :k], y[:count]) if name == "optimistix" else None
                turns[f"{name}, {k} starts"] = (peer, k, count, shares[k])
        times = []
        for turn in range(ROUNDS):
            times.append([seconds(abcjax.fit, case.model, T, y, case.bounds) / len(y)])
            for peer, k, count, _ in turns.values():
                some = np.arange(turn * count, (turn + 1) * count) % sample
                times[-1].append(seconds(peer, starts[some, :k], y[some]) / count)
        shares = [(fit.fun <= minima).mean(), *(turn[-1] for turn in turns.values())]
        names = [f"`fit`, compiled in {compiling:.1f} s", *turns]
        for name, share, own in zip(names, shares, np.transpose(times), strict=True):
            ratio = np.median(own / np.array(times)[:, 0])
            figures = {"reach it": f"{share:.2%}", "ms a fit": f"{1e3 * np.median(own):.3g}"}
            rows.append({"model": case.model.__name__, "way": name, **figures, "÷": f"{ratio:.1f}"})
    print_table(f"{options.fits} fits of 100 points", rows)


def one_size(path: str) -> None:
    """In a process of its own: the seconds and the memory of fitting a file's rows."""
    case, y = CASES[0], np.load(path, mmap_mode="r")
    abcjax.fit(case.model, T, y[:100], case.bounds)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    taken = seconds(abcjax.fit, case.model, T, y, case.bounds)
    print(taken, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024)


def scaling(options: argparse.Namespace) -> None:
    rows = []
    for count, devices in ((options.fits, 1), (10 * options.fits, 1), (options.fits, 2)):
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder, "y.npy"), y := CASES[0].data(count)[1])
            command = [sys.executable, __file__, "--one-size", str(path)]
            output = subprocess.check_output(
                command, env=os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
            )
        taken, grown = map(float, output.split())
        figures = {"seconds": f"{taken:.1f}", "ms a fit": f"{1e3 * taken / count:.2f}"}
        memory = {"data, MiB": round(y.nbytes / 2**20), "peak memory grew, MiB": round(grown)}
        rows.append({"fits": count, "devices": devices, **figures, **memory})
    print_table("Sinusoids from a memory-mapped file, on all cores", rows)


def each(options: argparse.Namespace) -> None:
    case, rows = CASES[0], []
    truth, y = case.data(options.fits // 10)
    minima = case.minima(truth, y)

    def squares(p: jax.Array, y: jax.Array) -> jax.Array:
        return ((case.model(T, p) - y) ** 2).sum()

    def together(y: np.ndarray) -> Any:
        return abcjax.minimize_each(squares, case.bounds, each=y, max_evals=3000).fun

    def in_a_loop(y: np.ndarray) -> Any:
        return [
            abcjax.minimize(squares, case.bounds, "hive", args=row, max_evals=3000).fun for row in y
        ]

    for name, solve, count in (("minimize_each", together, len(y)), ("minimize", in_a_loop, 50)):
        solve(y[:1])
        started, found = time.perf_counter(), solve(y[:count])
        taken, share = (time.perf_counter() - started) / count, (found <= minima[:count]).mean()
        figures = {"reach it": f"{share:.1%}", "ms a problem": f"{1e3 * taken:.1f}"}
        rows.append({"way": name, "problems": count, **figures})
    print_table("Sinusoids by hive, with 3000 evaluations", rows)


def main() -> None:
    parts = {part.__name__: part for part in (speed, scaling, each)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--fits", type=int, default=10_000)
    parser.add_argument("--sample", type=int, default=400, help="the fits that the peers see")
    parser.add_argument("--one-size", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no part {unknown.pop()!r}; choose from {', '.join(parts)}")
    if options.one_size:
        return one_size(options.one_size)
    os.environ["ABCJAX_NO_CACHE"] = "1"
    jax.config.update("jax_enable_x64", True)
    for part in options.parts or parts:
        parts[part](options)
    return None


if __name__ == "__main__":
    main()
