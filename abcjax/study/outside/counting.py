"""The objective as an outside optimizer gets it: counted, recorded, and stopped at the budget."""

import math
from typing import Any

import jax
import numpy as np

from abcjax.problems import Problem
from abcjax.spaces.integers import rounded


class BudgetSpent(BaseException):
    """Ends a run. It is no ``Exception``, so that an optimizer's own handlers let it pass."""


class CountedObjective:
    """Evaluates a point or ``[N, D]`` points, and counts and records them as any search does."""

    def __init__(
        self, problem: Problem, max_evals: int, checkpoints: np.ndarray, seed: int
    ) -> None:
        self._problem, self._max_evals, self._checkpoints = problem, max_evals, checkpoints
        self._lower, self._upper = (np.array(end) for end in problem.bounds.T)
        self._key = jax.random.key(seed) if problem.noisy else None
        self._gains: list[tuple[int, float]] = []
        """The evaluations that lowered the best feasible value, with that value."""
        self.constraints = None if problem.constraints is None else self._constraints
        """None, or a function of a point whose outputs must be ≤ 0. Its calls are free."""
        self.evals = self.outside = 0
        self.x, self.best = np.full(problem.dim, np.nan), (math.inf, math.inf)
        """The best point inside the box, and its violation and value."""

    def __call__(self, x: Any) -> Any:
        x, dim = np.array(x, np.float64), len(self.x)
        if x.ndim not in (1, 2) or x.shape[-1] != dim:
            raise ValueError(f"fun takes a point of {dim} numbers, or [N, {dim}]; got {x.shape}")
        x, left = self._rounded(x), self._max_evals - self.evals
        if left == 0:
            raise BudgetSpent
        key = None if self._key is None else jax.random.fold_in(self._key, self.evals)
        if x.ndim == 1:
            value = float(self._problem(x, key))
            self._note(x, value)
            return value
        values = self._values(x[:left], key)
        for point, value in zip(x, values.tolist(), strict=False):
            self._note(point, value)
        if len(x) > left:
            raise BudgetSpent
        return values

    def _constraints(self, x: Any) -> Any:
        assert self._problem.constraints is not None
        return self._problem.constraints(self._rounded(x))

    def _rounded(self, x: Any) -> Any:
        """Make the integer coordinates whole. One that was within its bounds stays within them."""
        if self._problem.integrality is None:
            return x
        x, integer = np.asarray(x, np.float64), self._problem.integrality
        inside = integer & (self._lower <= x) & (x <= self._upper)
        nearest = x.clip(np.ceil(self._lower), np.floor(self._upper))
        return rounded(np.where(inside, nearest, x), integer)

    def _values(self, x: np.ndarray, key: Any) -> np.ndarray:
        if self._problem.fun is not None or not len(x):
            return self._problem(x, key)
        # Each size is compiled, and a population may shrink through hundreds.
        rows = 1 << (len(x) - 1).bit_length()
        return self._problem(np.resize(x, (rows, x.shape[1])), key)[: len(x)]

    def _note(self, x: np.ndarray, value: float) -> None:
        self.evals += 1
        if self._problem.bounded and not ((self._lower <= x) & (x <= self._upper)).all():
            self.outside += 1
            return
        violation = 0.0 if self.constraints is None else np.maximum(self.constraints(x), 0).sum()
        if math.isfinite(value + violation) and (violation, value) < self.best:
            self.x, self.best = x, (violation, value)
            self._gains += [(self.evals, value)] * bool(violation == 0)

    def record(self) -> dict[str, Any]:
        """The run's row of each array of a cell."""
        problem, (violation, value) = self._problem, self.best
        at, values = np.array([(0, np.inf), *self._gains]).T
        history = values[np.searchsorted(at, self._checkpoints, side="right") - 1]
        solved = at[values - problem.optimum <= problem.threshold]
        return {
            "value": value,
            "error": value - problem.optimum,
            "evals": self.evals,
            "violation": violation,
            "x": self.x,
            "history_error": history - np.nan_to_num(problem.optimum),
            "evals_to_target": int(solved[0]) if len(solved) else -1,
        }
