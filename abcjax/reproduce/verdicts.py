"""Our figures beside the published ones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from abcjax import published
from abcjax.published import Row
from abcjax.records import Cell
from abcjax.report import stats
from abcjax.report.comparison import RECONSTRUCTION_MARK, RECONSTRUCTION_NOTE
from abcjax.report.document import (
    MISSING,
    Block,
    Document,
    Heading,
    Paragraph,
    Record,
    Table,
    mean_and_std,
)
from abcjax.report.tables import describe
from abcjax.reproduce.papers import FUNCTION_NOTES, PAPERS, PUBLISHED_ONLY, column

_RULES = (
    "Figures are mean ± standard deviation: of the error on the CEC suites, of the value "
    "elsewhere. A cell agrees when our mean differs from the published one by at most two "
    "published deviations, 10%, or 1e-8; otherwise ours is lower (better) or higher. It is within "
    "100× when the means are within two orders of magnitude, or both below 1e-13. Evaluations "
    "are the mean number of calls of the objective that a run made."
)
_QUICK = "A quick trial on a fraction of the paper's budget: the verdicts say nothing of the paper."
_DOUBTFUL_NOTE = (
    "‡ This deviation is too large to go with this mean in {runs} runs that cannot be negative. "
    "It widens the tolerance, so trust the column 'Within 100×' more."
)


@dataclass(frozen=True, eq=False)
class Pair:
    """A published figure, and our runs of it if there are any."""

    row: Row
    cell: Cell | None

    @cached_property
    def ours(self) -> stats.Summary | None:
        if self.cell is None:
            return None
        scores = self.cell.error if self.row.suite.startswith("cec") else self.cell.value
        if self.cell.violation is not None:
            scores = np.where(self.cell.violation <= 0, scores, np.inf)
        return stats.summarize(scores)

    @property
    def verdict(self) -> str:
        if self.ours is None:
            return "published only" if self.row.algorithm in PUBLISHED_ONLY else "not run"
        if self.ours.valid < self.ours.runs:
            return "failed runs"
        if published.agrees(self.ours.mean, self.row.mean, self.row.std):
            return "agrees"
        return "lower" if self.ours.mean < self.row.mean else "higher"

    @property
    def within_orders(self) -> bool | None:
        if self.ours is None:
            return None
        sound = self.ours.valid == self.ours.runs
        return sound and published.within_orders(self.ours.mean, self.row.mean)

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


def document(paper: str, pairs: Sequence[Pair], quick: bool) -> Document:
    """A table per table of the paper, and then the totals per algorithm."""
    tables: dict[str, dict[str, list[Pair]]] = {}
    for pair in pairs:
        tables.setdefault(pair.row.table, {}).setdefault(column(pair.row), []).append(pair)
    caveats = [_QUICK] * quick
    texts = [*caveats, f"Published in: {published.CITATIONS[paper]}.", _RULES, *PAPERS[paper].notes]
    blocks: list[Block] = [Paragraph(text) for text in texts]
    for number, columns in tables.items():
        blocks += [Heading(f"Table {number}"), _side_by_side(number, columns, caveats)]
    blocks += [Heading("Totals"), _totals(tables, caveats)]
    title = f"{paper.upper()}: abcjax beside the published figures"
    return Document(title, blocks, [_record(pair, quick) for pair in pairs])


def _name(pairs: Sequence[Pair]) -> str:
    return column(pairs[0].row) + RECONSTRUCTION_MARK * any(pair.reconstruction for pair in pairs)


def _function(row: Row) -> str:
    return (
        f"{row.function} (paper: {row.paper_function})" if row.suite == "cec2017" else row.function
    )


def _evals(evals: float | None) -> str:
    return MISSING if evals is None else f"{evals:,.0f}"


def _side_by_side(number: str, columns: dict[str, list[Pair]], caveats: list[str]) -> Table:
    rows = [
        [
            _name(pairs),
            _function(pair.row),
            mean_and_std(pair.row.mean, pair.row.std) + " ‡" * pair.doubtful,
            describe(pair.ours, 3) if pair.ours else MISSING,
            pair.verdict,
            {True: "yes", False: "no", None: MISSING}[pair.within_orders],
            _evals(pair.evals),
        ]
        for pairs in columns.values()
        for pair in pairs
    ]
    pairs = [pair for pairs in columns.values() for pair in pairs]
    first = pairs[0].row
    notes = {
        RECONSTRUCTION_NOTE: any(pair.reconstruction for pair in pairs),
        _DOUBTFUL_NOTE.format(runs=PAPERS[first.paper].runs): any(p.doubtful for p in pairs),
        "Published only: abcjax does not implement this rival.": any(
            pair.verdict == "published only" for pair in pairs
        ),
        "[k/n]: only k of n runs ended feasible and finite.": any(
            pair.verdict == "failed runs" for pair in pairs
        ),
        "Functions carry their official numbers; the paper closes the gap at F2.": (
            first.suite == "cec2017"
        ),
        **{note: name == first.function for name, note in FUNCTION_NOTES.items()},
    }
    header = ["Algorithm", "Function", "Published", "abcjax", "Verdict", "Within 100×"]
    return Table(
        f"Table {number}: {first.suite}, D = {first.dim}",
        [*header, "Evaluations"],
        rows,
        notes=caveats + [note for note, applies in notes.items() if applies],
        key_columns=2,
    )


def _totals(tables: dict[str, dict[str, list[Pair]]], caveats: list[str]) -> Table:
    rows, guessed = [], False
    for number, columns in tables.items():
        for pairs in columns.values():
            verdicts = [pair.verdict for pair in pairs]
            if "published only" in verdicts:
                continue
            guessed |= any(pair.reconstruction for pair in pairs)
            runs = sorted({pair.ours.runs for pair in pairs if pair.ours})
            evals = [pair.evals for pair in pairs if pair.evals is not None]
            span = [_evals(min(evals, default=None)), _evals(max(evals, default=None))]
            rows.append(
                [
                    number,
                    _name(pairs),
                    f"{verdicts.count('agrees')}/{len(pairs)}",
                    str(verdicts.count("lower")),
                    str(verdicts.count("higher")),
                    str(verdicts.count("failed runs") + verdicts.count("not run")),
                    f"{sum(bool(pair.within_orders) for pair in pairs)}/{len(pairs)}",
                    ", ".join(map(str, runs)) or MISSING,
                    " to ".join(dict.fromkeys(span)),
                ]
            )
    header = ["Table", "Algorithm", "Agree", "Lower", "Higher", "Failed", "Within 100×", "Runs"]
    notes = caveats + [RECONSTRUCTION_NOTE] * guessed
    return Table("Cells by verdict", [*header, "Evaluations"], rows, notes=notes, key_columns=2)


def _record(pair: Pair, quick: bool) -> Record:
    row, ours = pair.row, pair.ours
    return {
        "paper": row.paper,
        "table": row.table,
        "column": column(row),
        "algorithm": pair.cell.algorithm if pair.cell else None,
        "suite": row.suite,
        "function": row.function,
        "paper_function": row.paper_function,
        "dim": row.dim,
        "published_mean": row.mean,
        "published_std": row.std,
        "mean": ours.mean if ours else None,
        "std": ours.std if ours else None,
        "runs": ours.runs if ours else None,
        "evals": pair.evals,
        "verdict": pair.verdict,
        "within_orders": pair.within_orders,
        "reconstruction": pair.reconstruction,
        "quick": quick,
    }
