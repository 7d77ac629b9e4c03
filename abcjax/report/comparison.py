"""Cells arranged as problems × algorithms, each run scored by one rule."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from abcjax.records import Cell
from abcjax.report import stats

DEFAULT_THRESHOLD = 1e-8
RECONSTRUCTION_MARK = "†"
RECONSTRUCTION_NOTE = "† A reconstruction: part of the algorithm's definition is guessed."


class ProblemKey(NamedTuple):
    suite: str
    function: str
    dim: int

    @classmethod
    def of(cls, cell: Cell) -> "ProblemKey":
        return cls(cell.suite, cell.function, int(cell.dim))

    def __str__(self) -> str:
        return f"{self.suite}/{self.function}, D = {self.dim}".removeprefix("/")


@dataclass(frozen=True, eq=False)
class Sample:
    """A cell as it is compared: infeasible and non-finite runs score +inf."""

    cell: Cell
    scores: np.ndarray
    history: np.ndarray | None
    measure: str
    """``error``, or ``value`` where the optimum is unknown."""
    threshold: float | None

    @cached_property
    def summary(self) -> stats.Summary:
        return stats.summarize(self.scores)

    @property
    def successes(self) -> np.ndarray | None:
        """Which runs reached the threshold; None where the optimum is unknown."""
        return None if self.threshold is None else self.scores <= self.threshold

    @property
    def evals_to_target(self) -> float | None:
        """The mean over the successful runs, if that was recorded."""
        counts = self.cell.evals_to_target
        if counts is None or self.successes is None or self.cell.threshold != self.threshold:
            return None
        reached = counts[self.successes & (counts >= 0)]
        return float(reached.mean()) if reached.size else None

    @property
    def budget(self) -> int | None:
        """The evaluations allowed or, failing that, the most that a run used."""
        if self.cell.max_evals is None and self.cell.evals is not None:
            return int(np.max(self.cell.evals))
        return self.cell.max_evals


class Comparison:
    """The cells of a study, ready for tables, tests and plots.

    Errors smaller in size than ``zero_below`` count as 0, as the CEC rules have it for 1e-8.
    """

    def __init__(self, cells: Iterable[Cell], *, zero_below: float | None = None) -> None:
        check_zero_below(zero_below)
        self.cells = list(cells)
        if not self.cells:
            raise ValueError("there are no results to compare")
        self.zero_below = zero_below
        self.algorithms = list(dict.fromkeys(cell.algorithm for cell in self.cells))
        self._reconstructions = {cell.algorithm for cell in self.cells if cell.reconstruction}
        by_problem = cells_by_problem(self.cells)
        self.problems = list(by_problem)
        self._samples = {
            problem: _score(peers, zero_below) for problem, peers in by_problem.items()
        }

    def sample(self, problem: ProblemKey, algorithm: str) -> Sample | None:
        """The scored runs of one cell, or None if it is missing."""
        return self._samples[problem].get(algorithm)

    def samples(self, problem: ProblemKey) -> dict[str, Sample]:
        """The scored runs of every algorithm that was run on ``problem``."""
        return dict(self._samples[problem])

    def measure(self, problem: ProblemKey) -> str:
        """``error``, or ``value`` where the optimum is unknown."""
        return next(iter(self._samples[problem].values())).measure

    def label(self, algorithm: str) -> str:
        """The algorithm's name, with a dagger if it is a reconstruction."""
        return algorithm + RECONSTRUCTION_MARK * (algorithm in self._reconstructions)

    def name(self, problem: ProblemKey) -> str:
        """The shortest name that tells ``problem`` from the others here."""
        name = problem.function
        if len({other.suite for other in self.problems}) > 1:
            name = f"{problem.suite}/{name}"
        if len({other.dim for other in self.problems}) > 1:
            name = f"{name}, D = {problem.dim}"
        return name

    def groups(self) -> dict[str, "Comparison"]:
        """A comparison per suite and dimension, by title.

        A suite whose functions each come in a dimension of their own stays together.
        """
        groups = {}
        for suite in dict.fromkeys(problem.suite for problem in self.problems):
            problems = [problem for problem in self.problems if problem.suite == suite]
            dims = sorted({problem.dim for problem in problems})
            if 1 < len(dims) == len(problems) == len({problem.function for problem in problems}):
                groups[suite] = self._part(problems)
                continue
            for dim in dims:
                title = f"{suite}, D = {dim}".removeprefix(", ")
                groups[title] = self._part([p for p in problems if p.dim == dim])
        return groups

    def friedman(self, algorithms: Sequence[str] | None = None) -> stats.Friedman | None:
        """Ranks by mean over the problems that all of ``algorithms`` were run on, if any."""
        names = self.algorithms if algorithms is None else algorithms
        rows = []
        for samples in self._samples.values():
            if all(name in samples for name in names):
                keys = [samples[name].summary.order for name in names]
                rows.append([sorted(keys).index(key) for key in keys])
        return stats.friedman(rows) if rows and len(names) > 1 else None

    def _part(self, problems: Sequence[ProblemKey]) -> "Comparison":
        cells = [cell for cell in self.cells if ProblemKey.of(cell) in problems]
        part = Comparison(cells, zero_below=self.zero_below)
        part.algorithms.sort(key=self.algorithms.index)
        part.problems = list(problems)
        return part


def cells_by_problem(cells: Iterable[Cell]) -> dict[ProblemKey, list[Cell]]:
    """Cells grouped in order of appearance, except that numbered functions are in order."""
    groups: dict[ProblemKey, list[Cell]] = {}
    for cell in cells:
        problem = ProblemKey.of(cell)
        peers = groups.setdefault(problem, [])
        if any(peer.algorithm == cell.algorithm for peer in peers):
            raise ValueError(f"there are two sets of results for {cell.algorithm!r} on {problem}")
        if not len(cell.value):
            raise ValueError(f"{cell.algorithm!r} has no runs on {problem}")
        peers.append(cell)
    suites = list(dict.fromkeys(problem.suite for problem in groups))
    order = sorted(
        groups, key=lambda p: (suites.index(p.suite), p.dim, function_number(p.function) or 0)
    )
    return {problem: groups[problem] for problem in order}


def function_number(name: str) -> int | None:
    """5 for ``F5``, ``f05`` or ``5``; None for a name that is not a number."""
    match = re.fullmatch(r"[fF]?[ _]?([0-9]{1,9})", name)
    return int(match[1]) if match else None


def has_errors(cell: Cell) -> bool:
    """False if the optimum is unknown, so that the cell holds objective values only."""
    return not np.any(np.isnan(cell.error) & np.isfinite(cell.value))


def check_zero_below(zero_below: float | None) -> None:
    if zero_below is not None and not 0 <= zero_below < np.inf:
        raise ValueError(f"zero_below must be a finite number of 0 or more, not {zero_below}")


def zeroed(errors: np.ndarray, zero_below: float | None) -> np.ndarray:
    """Errors under the CEC rule. A clearly negative one is kept: it shows a wrong optimum."""
    return np.where(np.abs(errors) < (zero_below or 0.0), 0.0, errors)


def _score(peers: Sequence[Cell], zero_below: float | None) -> dict[str, Sample]:
    """Score the cells of one problem by error if any of them knows the optimum."""
    optimum = _optimum(peers)
    by_error = optimum is not None or all(map(has_errors, peers))
    threshold = next((c.threshold for c in peers if c.threshold is not None), DEFAULT_THRESHOLD)

    def scored(numbers: np.ndarray, offset: float) -> np.ndarray:
        numbers = np.where(np.isfinite(numbers), np.asarray(numbers, float) - offset, np.inf)
        return zeroed(numbers, zero_below) if by_error else numbers

    samples = {}
    for cell in peers:
        if not by_error and np.any(np.isnan(cell.value) & np.isfinite(cell.error)):
            raise ValueError(
                f"on {ProblemKey.of(cell)}, {cell.algorithm!r} has errors and others have "
                "objective values, but the optimum is unknown; give values for all"
            )
        offset = 0.0 if has_errors(cell) else optimum or 0.0
        scores = scored(cell.error if by_error and has_errors(cell) else cell.value, offset)
        if cell.violation is not None:
            scores = np.where(cell.violation <= 0, scores, np.inf)
        history = None
        if cell.history_error is not None and cell.history_evals is not None:
            history = scored(cell.history_error, offset)
        samples[cell.algorithm] = Sample(
            cell, scores, history, "error" if by_error else "value", threshold if by_error else None
        )
    return samples


def _optimum(peers: Sequence[Cell]) -> float | None:
    """Value less error, from the run with the smallest error, where rounding is least."""
    pairs = [
        (abs(error), value - error)
        for cell in peers
        for value, error in zip(cell.value.tolist(), cell.error.tolist(), strict=True)
        if np.isfinite(value) and np.isfinite(error)
    ]
    return min(pairs)[1] if pairs else None
