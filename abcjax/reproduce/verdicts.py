"""The verdicts on our runs: against the published figures, and against each other."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from abcjax import published
from abcjax.published import Row
from abcjax.records import Cell
from abcjax.report import stats
from abcjax.report.comparison import RECONSTRUCTION_MARK
from abcjax.report.marks import SIGNS
from abcjax.reproduce.papers import PAPERS, PUBLISHED_ONLY, column, is_proposal
from abcjax.reproduce.significance import ALPHA, welch

_SOLVED = 1e-8


def scores(cell: Cell, suite: str) -> np.ndarray:
    """Return each run's result as the papers print it; +inf if infeasible or not finite."""
    numbers = cell.error if suite.startswith("cec") else cell.value
    sound = np.isfinite(numbers) & (True if cell.violation is None else cell.violation <= 0)
    return np.where(sound, numbers, np.inf)


def as_tested(numbers: ArrayLike, suite: str) -> np.ndarray:
    """Scores for a test. By the rules of the CEC suites, their errors below 1e-8 are 0."""
    numbers = np.asarray(numbers, float)
    return np.where(suite.startswith("cec") & (np.abs(numbers) < _SOLVED), 0.0, numbers)


def tally(marks: Iterable[str | None]) -> str:
    """Rank-sum marks counted as +/=/−."""
    listed = list(marks)
    return "/".join(str(listed.count(mark)) for mark in SIGNS)


@dataclass(frozen=True, eq=False)
class Pair:
    """A published figure, and our runs of it if there are any."""

    row: Row
    cell: Cell | None

    @cached_property
    def ours(self) -> stats.Summary | None:
        return None if self.cell is None else stats.summarize(scores(self.cell, self.row.suite))

    @property
    def verdict(self) -> str:
        if self.ours is None:
            return "published only" if self.row.algorithm in PUBLISHED_ONLY else "not run"
        if self.ours.valid < self.ours.runs:
            return "failed runs"
        if math.isnan(self.row.mean):
            return "no published mean"
        if published.agrees(self.ours.mean, self.row.mean, self.row.std):
            return "agrees"
        return "lower" if self.ours.mean < self.row.mean else "higher"

    @property
    def within_orders(self) -> bool | None:
        if self.ours is None or math.isnan(self.row.mean):
            return None
        sound = self.ours.valid == self.ours.runs
        return sound and published.within_orders(self.ours.mean, self.row.mean)

    @cached_property
    def p_value(self) -> float | None:
        """Welch's, which needs a published deviation and two or more of our runs, all sound."""
        row, ours = self.row, self.ours
        if ours is None or row.std is None or ours.valid < max(2, ours.runs):
            return None
        if not as_tested([ours.mean, row.mean], row.suite).any():
            return 1.0
        return welch(ours, row.mean, row.std, PAPERS[row.paper].runs)

    @property
    def evals(self) -> float | None:
        if self.cell is None or self.cell.evals is None:
            return None
        return float(np.mean(self.cell.evals))

    @property
    def reconstruction(self) -> bool:
        return self.cell is not None and self.cell.reconstruction

    @property
    def doubtful(self) -> bool:
        """The deviation of n non-negative numbers is at most √n times their mean."""
        limit = math.sqrt(PAPERS[self.row.paper].runs) * 1.01  # the figures are rounded
        return self.row.mean > 0 and (self.row.std or 0.0) > limit * self.row.mean


@dataclass(frozen=True, eq=False)
class Column:
    """The figures of one algorithm in one table, at one dimension."""

    pairs: Sequence[Pair]

    @property
    def heading(self) -> str:
        return column(self.pairs[0].row)

    @property
    def reconstruction(self) -> bool:
        return any(pair.reconstruction for pair in self.pairs)

    @property
    def name(self) -> str:
        return self.heading + RECONSTRUCTION_MARK * self.reconstruction

    @cached_property
    def p_holm(self) -> dict[Pair, float]:
        """The p-values that there are, corrected for their number."""
        tested = {pair: pair.p_value for pair in self.pairs if pair.p_value is not None}
        return dict(zip(tested, stats.holm(list(tested.values())).tolist(), strict=True))

    def strict_verdict(self, pair: Pair) -> str | None:
        """``same``, ``lower`` or ``higher`` by Welch's test; None if there can be no test."""
        if pair.ours is None or pair not in self.p_holm:
            return None
        if self.p_holm[pair] >= ALPHA:
            return "same"
        return "lower" if pair.ours.mean < pair.row.mean else "higher"


@dataclass(frozen=True, eq=False)
class Section:
    """One table of a paper, at one dimension."""

    name: str
    """The table's number, with the dimension if it has several."""
    columns: Sequence[Column]

    @property
    def pairs(self) -> list[Pair]:
        return [pair for one in self.columns for pair in one.pairs]

    @cached_property
    def marks(self) -> dict[Pair, str]:
        """``+`` where our runs of the paper's own algorithm beat these, as the papers mark it."""
        suite = self.pairs[0].row.suite
        samples = {p: as_tested(scores(p.cell, suite), suite) for p in self.pairs if p.cell}
        own = {p.row.function: sample for p, sample in samples.items() if is_proposal(p.row)}
        return {
            pair: stats.rank_sum(own[pair.row.function], sample, ALPHA).mark
            for pair, sample in samples.items()
            if pair.row.function in own and not is_proposal(pair.row)
        }


def sections(pairs: Sequence[Pair]) -> list[Section]:
    """The pairs by table, dimension and column."""
    tables: dict[str, dict[int, dict[str, list[Pair]]]] = {}
    for pair in pairs:
        columns = tables.setdefault(pair.row.table, {}).setdefault(pair.row.dim, {})
        columns.setdefault(column(pair.row), []).append(pair)
    return [
        Section(table + f", D = {dim}" * (len(dims) > 1), [Column(one) for one in columns.values()])
        for table, dims in tables.items()
        for dim, columns in dims.items()
    ]
