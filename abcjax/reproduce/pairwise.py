"""Pairwise comparisons of algorithms over a suite, and the report that judges claims by them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from abcjax.records import Cell
from abcjax.report import stats
from abcjax.report.chances import signed_rank, superiority
from abcjax.report.comparison import RECONSTRUCTION_MARK, RECONSTRUCTION_NOTE
from abcjax.report.document import MISSING, Block, Document, Heading, Paragraph, Record, Table
from abcjax.report.marks import SIGNS
from abcjax.report.tables import describe
from abcjax.reproduce.significance import ALPHA
from abcjax.reproduce.verdicts import as_tested, scores, tally

_RULES = (
    "Both sides have the same budget, and every call of the objective counts. On each function, "
    "the chance is that of a run of the first algorithm ending lower than a run of the second, "
    "with ties counted half; +, = and − say whether the first is better, not told apart, or worse "
    "(two-sided rank-sum test, α = 0.05, uncorrected as in the papers). Errors below 1e-8 on the "
    "CEC suites count as 0.",
    "The verdict rests on Wilcoxon's signed-rank test of those chances against ½ across the "
    "functions, with Holm's correction over the comparisons of a claim. At 0.05 a comparison "
    "holds, is reversed, or else is not shown, which does not prove the two equal. A claim holds "
    "if all its comparisons do.",
)


@dataclass(frozen=True, eq=False)
class PairwiseComparison:
    """The runs of two algorithms, on those of the ``planned`` functions that both have."""

    subject: str
    rival: str
    cells: Sequence[tuple[Cell, Cell]]
    planned: int

    @cached_property
    def samples(self) -> list[list[np.ndarray]]:
        return [
            [as_tested(scores(cell, cell.suite), cell.suite) for cell in both]
            for both in self.cells
        ]

    @cached_property
    def marks(self) -> list[str]:
        return [stats.rank_sum(ours, theirs, ALPHA).mark for ours, theirs in self.samples]

    @cached_property
    def chances(self) -> list[float]:
        return [superiority(ours, theirs) for ours, theirs in self.samples]

    @property
    def names(self) -> list[str]:
        guessed = [any(both[side].reconstruction for both in self.cells) for side in (0, 1)]
        sides = zip((self.subject, self.rival), guessed, strict=True)
        return [name + RECONSTRUCTION_MARK * mark for name, mark in sides]


def judged(comparisons: Sequence[PairwiseComparison]) -> list[tuple[float | None, str]]:
    """The corrected p-value and the verdict of each comparison of one claim."""
    whole = [len(compared.cells) == compared.planned for compared in comparisons]
    tests = [
        signed_rank(c.chances if run else []) for c, run in zip(comparisons, whole, strict=True)
    ]
    corrected = stats.holm([p_value for p_value, _ in tests]).tolist()
    return [
        (p, "not shown" if p >= ALPHA else "holds" if ahead else "reversed")
        if run
        else (None, "not run")
        for p, (_, ahead), run in zip(corrected, tests, whole, strict=True)
    ]


def overall(verdicts: Sequence[str]) -> str:
    """The verdict on a claim, from those on its comparisons."""
    if len(set(verdicts)) == 1:
        return verdicts[0]
    if "not run" in verdicts:
        return "not run in full"
    return "in part" if "holds" in verdicts else "reversed in part"


def document(
    paper: str, claims: Mapping[tuple[str, str], Sequence[PairwiseComparison]], caveats: list[str]
) -> Document:
    """The functions of each comparison, and then the verdicts. Keys are a name and a statement."""
    blocks: list[Block] = [*map(Paragraph, [*caveats, *_RULES])]
    records: list[Record] = []
    rows, summary = [], []
    for (name, statement), comparisons in claims.items():
        outcomes = judged(comparisons)
        summary.append([name, statement, overall([verdict for _, verdict in outcomes])])
        blocks += [
            Heading(statement),
            *(_functions(compared) for compared in comparisons if compared.cells),
        ]
        for compared, (p_holm, verdict) in zip(comparisons, outcomes, strict=True):
            runs = min((len(cell.run) for both in compared.cells for cell in both), default=0)
            chance = float(np.mean(compared.chances)) if compared.cells else None
            tests = [MISSING] * 2 if p_holm is None else [f"{chance:.2f}", f"{p_holm:.2g}"]
            rows.append([name, *compared.names, str(runs), tally(compared.marks), *tests, verdict])
            sides = {
                "paper": paper,
                "claim": name,
                "algorithm": compared.subject,
                "rival": compared.rival,
            }
            counts = zip(("wins", "ties", "losses"), map(compared.marks.count, SIGNS), strict=True)
            figures = {"mean_chance": chance, "p_holm": p_holm, "verdict": verdict}
            records.append({**sides, "runs": runs, **dict(counts), **figures})
    header = ["Claim", "Algorithm", "Rival", "Runs", "+/=/−", "Mean chance", "Holm p", "Verdict"]
    notes = caveats + _reconstruction_notes(
        [compared for comparisons in claims.values() for compared in comparisons]
    )
    blocks += [
        Heading("Verdicts"),
        Table("Comparisons", header, rows, notes=notes, key_columns=3),
        Table("Claims", ["Claim", "Statement", "Verdict"], summary, notes=caveats),
    ]
    return Document(f"{paper.upper()}: its claims, tested", blocks, records)


def _reconstruction_notes(comparisons: Sequence[PairwiseComparison]) -> list[str]:
    guessed = any(
        cell.reconstruction for compared in comparisons for both in compared.cells for cell in both
    )
    return [f"{RECONSTRUCTION_NOTE} A verdict is then on our version, not its authors'."] * guessed


def _functions(compared: PairwiseComparison) -> Table:
    rows = [
        [
            both[0].function,
            *(describe(stats.summarize(scores(cell, cell.suite)), 3) for cell in both),
            f"{chance:.2f} {SIGNS[mark]}",
        ]
        for both, chance, mark in zip(compared.cells, compared.chances, compared.marks, strict=True)
    ]
    first = compared.cells[0][0]
    where = f"{first.suite}, D = {first.dim}, {first.max_evals:,} evaluations"
    return Table(
        f"{' against '.join(compared.names)}: {where}",
        ["Function", *compared.names, "Chance"],
        rows,
        notes=_reconstruction_notes([compared]),
    )
