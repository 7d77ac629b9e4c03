"""What learning and tuning earn.

    python benchmarks/learning.py mixture
    python benchmarks/learning.py judge [--runs 15] [--suites cec2017:30 cec2022:20]
    python benchmarks/learning.py tune [--dim 10] [--max-evals 100000] [--seeds 1]

`mixture` tunes fixed chances for the actions of `rlabc-trained`, on its training suites. `judge`
sets it against `rlabc`, random actions, that mixture and `jso`. `tune` sets `abcjax.study.tune`
against Optuna on ABC's `limit` and `sources`; give it an empty cache with ABCJAX_NO_CACHE=1.
Only its first seed compiles.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from tables import print_table

import abcjax
from abcjax.operators import Actions, Observation
from abcjax.operators.policy import OPTIONS
from abcjax.problems import protocols
from abcjax.study import Gain, Study, tune
from abcjax.study.tuning.candidates import levels
from abcjax.study.tuning.outcome import gain_of


class Mixture(abcjax.PolicyABC):
    """Preferences that never change. The defaults are the best that a tuning has found."""

    small_world: float = 1.553
    random: float = -0.699
    ring: float = 0.629
    cellular: float = 0.415
    own: float = 3.662
    neighbour: float = -0.701
    short: float = -2.128
    long: float = 3.998
    one: float = 2.806
    fifth: float = -3.262
    most: float = -1.276
    all: float = 0.743

    def policy(self, seen: Observation) -> Actions:
        return Actions(*jnp.array([getattr(self, name) for name in NAMES]).reshape(3, 4))


NAMES = [name.replace("-", "_") for names in OPTIONS for name in names]


def mixture(args: argparse.Namespace) -> None:
    problems = [*abcjax.suite("bbob", 30), *abcjax.suite("cec2014", 30)][::2]
    uniform = Mixture(**dict.fromkeys(NAMES, 0.0))
    space = dict.fromkeys(NAMES, abcjax.Real(-4, 4))
    print(
        tune(uniform, space, problems, held_out=(), max_runs=args.max_runs, runs=8, progress=True)
    )


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return call(), time.perf_counter() - began


def _text(gain: Gain) -> str:
    return f"{gain.better}/{gain.level}/{gain.worse}, {gain.chance:.2f} (p = {gain.p_value:.1g})"


def judge(args: argparse.Namespace) -> None:
    rivals = {"rlabc": "rlabc", "random": abcjax.PolicyABC(), "mixture": Mixture(), "jso": "jso"}
    rows = []
    for suite, _, dim in (text.partition(":") for text in args.suites):
        problems, budget = abcjax.suite(suite, int(dim)), protocols.budget(suite, int(dim))
        cells, seconds = {}, {}
        for label, algorithm in {"trained": "rlabc-trained", **rivals}.items():
            study = Study.grid(algorithm, problems, runs=args.runs, max_evals=budget)
            results, seconds[label] = _timed(study.run)
            cells[label] = results.cells
        row = {"suite": suite, "D": dim}
        row |= {name: _text(gain_of(problems, cells["trained"], cells[name])) for name in rivals}
        rows.append(row | {"time ÷ rlabc's": f"{seconds['trained'] / seconds['rlabc']:.2f}"})
        print(rows[-1], {name: round(time) for name, time in seconds.items()}, flush=True)
    print_table("rlabc-trained: better/level/worse, and the chance that its run wins", rows)


SPACE = {"limit": abcjax.Integer(5, 2000, log=True), "sources": abcjax.Integer(5, 200, log=True)}


Problems = list[abcjax.Problem]
Errors = Callable[[abcjax.ABC], list[float]]
"""Those of one run on each training problem."""


def by_optuna(errors: Errors, defaults: np.ndarray, trials: int, seed: int) -> abcjax.ABC:
    """TPE on what is judged, the chance of losing to the defaults, and with `tune`'s levels."""
    import optuna

    sizes = levels(SPACE["sources"], abcjax.ABC().sources)

    def suggested(trial: Any) -> abcjax.ABC:
        sources = sizes[trial.suggest_int("level", 0, len(sizes) - 1)]
        return abcjax.ABC(limit=trial.suggest_int("limit", 5, 2000, log=True), sources=sources)

    def loss(trial: Any) -> float:
        own = np.maximum(errors(suggested(trial)), 1e-8)
        return np.sign(own[:, None] - np.maximum(defaults, 1e-8)).mean()

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(loss, trials)
    return suggested(optuna.trial.FixedTrial(study.best_params))


def our_errors(problems: Problems, max_evals: int, seed: int, settings: abcjax.ABC) -> list[float]:
    grid = Study.grid(settings, problems, runs=1, max_evals=max_evals, seed=seed)
    return [cell.error[0] for cell in grid.run().cells]


def pygmo_errors(problems: Problems, max_evals: int, settings: abcjax.ABC) -> list[float]:
    import pygmo

    cycles = (max_evals - settings.sources) // (2 * settings.sources)
    errors = []
    for problem in problems:
        theirs = pygmo.cec2013(int(problem.function[1:]), problem.dim)
        colony = pygmo.population(theirs, settings.sources, seed=0)
        colony = pygmo.algorithm(pygmo.bee_colony(cycles, settings.limit, 0)).evolve(colony)
        errors.append(colony.champion_f[0] - problem.optimum)
    return errors


def tuning(args: argparse.Namespace) -> None:
    problems, budget = list(abcjax.suite("cec2013", args.dim)), args.max_evals
    held_out, rows = problems[3::4], []
    training = [one for one in problems if one not in held_out]
    unseen = [*held_out, *abcjax.suite("cec2017", args.dim)]
    for seed in range(args.seeds):
        found, seconds = _timed(partial(tune, "abc", SPACE, problems, max_evals=budget, seed=seed))
        print(found, flush=True)
        trials = found.runs // len(training)
        defaults = np.array([cell.error for cell in found.results.cells[: len(training)]])
        rival = by_optuna(partial(our_errors, training, budget, seed), defaults, trials, seed)
        if not seed:
            in_pygmo = partial(pygmo_errors, training, budget)
            _, pygmo_seconds = _timed(partial(by_optuna, in_pygmo, defaults, args.pygmo_trials, 0))
        labels = {"defaults": "abc", "tune": found.algorithm, "Optuna": rival}
        cells = {
            label: Study.grid(one, unseen, runs=16, max_evals=budget, seed=100 + seed).run().cells
            for label, one in labels.items()
        }
        row = {"seed": seed, "runs": found.runs, "seconds": round(seconds)}
        row["Optuna with pygmo"] = round(pygmo_seconds * trials / args.pygmo_trials)
        for label in ("tune", "Optuna"):
            row[f"{label}'s limit, sources"] = f"{labels[label].limit}, {labels[label].sources}"
        for label in ("defaults", "Optuna"):
            row[f"tune over {label}"] = _text(gain_of(unseen, cells["tune"], cells[label]))
        rows.append(row)
        print(row, flush=True)
    print_table(f"On {len(unseen)} unseen functions: better/level/worse, and chance", rows)


if __name__ == "__main__":
    parts = {"mixture": mixture, "judge": judge, "tune": tuning}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    parser.add_argument("--max-runs", type=int, default=12_000, help="for mixture")
    parser.add_argument("--runs", type=int, default=15, help="for judge")
    suites = ["cec2017:30", "cec2017:50", "cec2022:10", "cec2022:20"]
    parser.add_argument("--suites", nargs="+", default=suites, help="for judge")
    parser.add_argument("--dim", type=int, default=10, help="for tune")
    parser.add_argument("--max-evals", type=int, default=100_000, help="for tune")
    parser.add_argument("--pygmo-trials", type=int, default=10, help="timed, then scaled to all")
    parser.add_argument("--seeds", type=int, default=1, help="for tune")
    arguments = parser.parse_args()
    parts[arguments.part](arguments)
