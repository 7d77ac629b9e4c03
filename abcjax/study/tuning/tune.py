"""``tune``: the defaults' study, the races, and the winner's study."""

import contextlib
import dataclasses
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from abcjax.algorithms import Algorithm
from abcjax.core.options import whole_number
from abcjax.problems import Problem
from abcjax.records import Cell
from abcjax.study.algorithms import AlgorithmLike, resolve, settings_text
from abcjax.study.files import sole_writer
from abcjax.study.outside.optimizer import Outside
from abcjax.study.results import Results
from abcjax.study.runner import OtherRunsError
from abcjax.study.studies import Place, Study
from abcjax.study.task import LONGEST_LABEL, Task, grid
from abcjax.study.tuning import racing
from abcjax.study.tuning.candidates import Candidates
from abcjax.study.tuning.outcome import Tuning, gain_of
from abcjax.study.tuning.steps import Steps, runs_in_a_step
from abcjax.text.plain import counted

DEFAULT_RUNS, MOST_RUNS = 3000, 100_000
_HELD_OUT = 4  # one problem in so many


def tune(
    algorithm: AlgorithmLike,
    space: Mapping[str, Any],
    problems: Problem | Iterable[Problem],
    *,
    held_out: Problem | Iterable[Problem] | None = None,
    max_evals: int | None = None,
    evals_per_dim: int | None = None,
    max_runs: int = DEFAULT_RUNS,
    runs: int = 16,
    seed: int = 0,
    dtype: str | None = None,
    out: Place | None = None,
    progress: bool | None = None,
) -> Tuning:
    """Find good settings for an algorithm by racing candidates, and compare them with its own.

    Args:
        algorithm: A name or settings. It is the first candidate, and what gains are measured from.
        space: For each setting to tune, a ``Real``, ``Integer`` or ``Choice``.
        problems: Those to train on.
        held_out: Those only to judge on, or ``()``. By default, every fourth of ``problems``.
        max_evals: The budget of each run; by default 10 000·D.
        evals_per_dim: In its place, a budget of this many times D.
        max_runs: The budget of the races, in runs.
        runs: The fresh runs on each problem with which the winner is compared.
        seed: It decides the candidates and all runs.
        dtype: As for ``minimize``.
        out: A study's directory. The same call then goes on where it was stopped.
        progress: Whether to show progress. By default, on a terminal.

    Examples:
        >>> from abcjax import Integer, problem, study
        >>> space, sphere = {"limit": Integer(1, 200)}, problem("iabc4/sphere", 2)
        >>> study.tune("abc", space, sphere, max_evals=1000, max_runs=64, runs=8).algorithm.name
        'abc'
    """
    base = resolve(algorithm)
    if isinstance(base, Outside):
        raise ValueError("tune takes abcjax's algorithms and variants, not an outside optimizer")
    candidates = Candidates(base, space)
    options: dict[str, Any] = {"max_evals": max_evals, "evals_per_dim": evals_per_dim}
    options |= {"runs": runs, "seed": seed, "dtype": dtype}
    training, unseen = _divided(base, problems, held_out, options)
    blocks = runs_in_a_step(training) * len(training)
    max_runs = whole_number("max_runs", max_runs, racing.LEAST_STEPS * blocks, MOST_RUNS)
    folder = None if out is None else Path(out).expanduser()
    shown = sys.stderr.isatty() if progress is None else progress

    tasks, split = [*training, *unseen], len(training)
    # Their study refuses a directory that was made with other code, budgets or seeds.
    defaults = _cells(tasks, folder, shown)
    with contextlib.nullcontext() if folder is None else sole_writer(folder):
        steps = Steps(training, list(space), tasks[0].runs, folder)

        def step(alive: Sequence[Algorithm], number: int) -> np.ndarray:
            if shown:
                spent = f"{steps.runs} of {max_runs} runs are spent"
                print(f"Racing {counted(len(alive), 'candidate')}; {spent}", file=sys.stderr)
            return steps(alive, number)

        best = racing.best_of(candidates, step, max_runs // blocks, tasks[0].seed)
    label = (best.name + settings_text(best, space))[:LONGEST_LABEL]
    winners = [dataclasses.replace(task, algorithm=best, label=label) for task in tasks]
    tuned, listed = _cells(winners, folder, shown), [task.problem for task in tasks]
    return Tuning(
        best,
        {name: best.settings()[name] for name in space},
        gain_of(listed[:split], tuned[:split], defaults[:split]),
        gain_of(listed[split:], tuned[split:], defaults[split:]) if unseen else None,
        steps.runs,
        steps.evaluations,
        Results(defaults + tuned),
    )


def _divided(
    base: Algorithm, problems: Any, held_out: Any, options: dict[str, Any]
) -> tuple[list[Task], list[Task]]:
    """The defaults' tasks on the problems to train on, and on those held out."""

    def tasks_on(some: Any) -> list[Task]:
        return grid({"defaults": base}, some, **options)

    training = list(Study(tasks_on(problems)).tasks)
    if held_out is None:
        # A function in another dimension is not unseen.
        names = list(dict.fromkeys(task.key[1:3] for task in training))[_HELD_OUT - 1 :: _HELD_OUT]
        unseen = [task for task in training if task.key[1:3] in names]
        return [task for task in training if task not in unseen], unseen
    unseen, keys = tasks_on(held_out), {task.key for task in training}
    if shared := [task.problem for task in unseen if task.key in keys]:
        raise ValueError(f"{shared[0]} is both trained on and held out; leave it out of one")
    return training, list(Study(unseen).tasks) if unseen else []


def _cells(tasks: list[Task], out: Path | None, shown: bool) -> list[Cell]:
    try:
        results = Study(tasks).run(out, progress=shown)
    except OtherRunsError as error:  # a study's remedies are not a tuning's
        raise OtherRunsError(error.args[0], "use another directory") from None
    if results.failures:
        raise results.failures[0].error
    return results.cells
