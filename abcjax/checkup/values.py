"""The suites' values on a device, held to the CPU's and to their known minima."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from abcjax.compiling.programs import compiled
from abcjax.evaluators.builtin import problem_objective
from abcjax.evaluators.objective import Objective, SideBySide
from abcjax.problems import Problem
from abcjax.runtime.process import host_device, precision

_POINTS, _NEIGHBOURS = 8, 8
_ROUNDINGS = 64


def mismatches(problems: Sequence[Problem], device: Any, dtype: np.dtype) -> Iterator[str]:
    """Compute these side by side, as an accelerator's loop does, and list the wrong values."""
    alike = defaultdict(list)
    for problem in problems:
        alike[problem.dim, problem.constraints is None].append(problem)
    for group in alike.values():
        points = [_points(problem, dtype) for problem in group]
        found = _on_device(group, np.concatenate(points), device, dtype)
        for problem, x, values, usual in zip(
            group, points, found, _on_cpu(group, points), strict=True
        ):
            if wrong := _wrong(problem, x, values, usual):
                yield f"{problem.name}: {wrong}"


def _points(problem: Problem, dtype: np.dtype) -> np.ndarray:
    """The minimiser, if it is known; points ever nearer to it; and uniform ones."""
    low, high = problem.bounds.T
    x = np.random.RandomState(0).uniform(low, high, (_POINTS, problem.dim))
    if problem.minimizer is not None:
        for row, share in enumerate((0, 1e-3, 1e-2, 1e-1)):
            x[row] = problem.minimizer + share * (x[row] - problem.minimizer)
    return x.astype(dtype)


def _scores(objective: Any, x: Any) -> Any:
    return objective(x)


def _on_device(problems: list[Problem], x: np.ndarray, device: Any, dtype: np.dtype) -> np.ndarray:
    """``[functions, points, 1 or 2]``: the values less their bias, and any violations."""
    objectives = tuple(problem_objective(problem, dtype, 0.0) for problem in problems)
    together = SideBySide(objectives, (1,) * len(objectives)).stacked()
    with precision(dtype):
        arguments = jax.device_put((together, x), device)
        score = compiled(_scores, device, arguments)(*arguments)
    return np.stack(jax.tree.leaves(score), -1).reshape(len(problems), _POINTS, -1)


def _each_alone(objectives: list[Objective], points: list[Any]) -> list[Any]:
    return [objective(x) for objective, x in zip(objectives, points, strict=True)]


def _on_cpu(problems: list[Problem], points: list[np.ndarray]) -> list[np.ndarray]:
    """``[neighbours, points, 1 or 2]`` for each: at the points, and a few roundings away."""
    dtype, random, host = points[0].dtype, np.random.RandomState(1), host_device()
    around = []
    for problem, x in zip(problems, points, strict=True):
        steps = random.uniform(-1, 1, (_NEIGHBOURS, *x.shape)) * np.abs(problem.bounds).max(1)
        steps[0] = 0
        near = x + _ROUNDINGS * np.finfo(dtype).eps * steps
        around.append(near.astype(dtype).reshape(-1, problem.dim))
    objectives = [problem_objective(problem, dtype, 0.0) for problem in problems]
    with precision(dtype):
        arguments = jax.device_put((objectives, around), host)
        scores = compiled(_each_alone, host, arguments, quickly=True)(*arguments)
    return [np.stack(jax.tree.leaves(one), -1).reshape(_NEIGHBOURS, _POINTS, -1) for one in scores]


def _wrong(problem: Problem, x: np.ndarray, found: np.ndarray, usual: np.ndarray) -> str | None:
    """A function may magnify rounding, so a value may stray as far as the CPU's own do nearby."""
    with np.errstate(invalid="ignore"):
        rounding = _ROUNDINGS * np.finfo(x.dtype).eps * (1 + np.abs(usual[0]))
        slack = 4 * np.ptp(usual, axis=0) + rounding
        strays = ~((np.abs(found - usual[0]) <= slack) | (found == usual).any(0))
    if strays.any():
        first = tuple(np.argwhere(strays)[0])
        bias, what = (0, "a violation of ") if first[1] else (problem.bias, "")
        here, there = float(found[first]) + bias, float(usual[0][first]) + bias
        return f"{what}{here:.15g} where the CPU has {there:.15g}"
    if problem.minimizer is not None and np.isfinite(problem.optimum):
        least = float(found[0, 0]) + problem.bias
        if not abs(least - problem.optimum) <= problem.threshold + slack[0, 0]:
            return f"{least:.15g} at its minimiser, and not {problem.optimum:.15g}"
    return None
