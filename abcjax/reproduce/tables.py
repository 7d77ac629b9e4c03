"""The report of a reproduction: our figures beside the published ones."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from abcjax import published
from abcjax.published import Row
from abcjax.report import stats
from abcjax.report.comparison import RECONSTRUCTION_NOTE
from abcjax.report.document import (
    MISSING,
    Block,
    Document,
    Heading,
    Paragraph,
    Record,
    Table,
    mean_and_std,
    scientific,
)
from abcjax.report.marks import SIGNS
from abcjax.report.methods import seconds_per_run
from abcjax.report.tables import describe
from abcjax.reproduce.costs import cycles_to_best, evals_to_threshold
from abcjax.reproduce.figures import EXPERIMENTS, SECONDS_NOTE, convergence, fixed
from abcjax.reproduce.papers import FUNCTION_NOTES, PAPERS
from abcjax.reproduce.verdicts import Column, Pair, Section, as_tested, sections, tally

_RULES = (
    "Figures are mean ± standard deviation: of the error on the CEC suites, of the value "
    "elsewhere. A cell agrees when our mean differs from the published one by at most two "
    "published deviations, 10%, or 1e-8; otherwise ours is lower (better) or higher. That rule is "
    "lenient. It is within 100× when the means are within two orders of magnitude, or both below "
    "1e-13. Evaluations are the mean number of calls of the objective that a run made.",
    "The stricter verdict is Welch's test on the published mean, deviation and run count, allowing "
    "for the printed digits, at 0.05 after Holm's correction over the functions of a column. "
    "'Same' means that it finds no difference, as happens with few or widely scattered runs even "
    "where the means lie far apart; a cell is reproduced well if it agrees and is the same. In all "
    "tests and ranks, errors below 1e-8 on the CEC suites count as 0.",
)
_DOUBTFUL_NOTE = (
    "‡ This deviation is too large to go with this mean in {runs} runs that cannot be negative. "
    "It weakens both verdicts, so trust the column 'Within 100×' more."
)
_STANDING = {"+": "worse", "=": "same", "-": "better"}
_MARKS_NOTE = (
    "+, = and −: our runs of {proposal} are better than, not told apart from, or worse than our "
    "runs of this algorithm (two-sided Wilcoxon rank-sum test, α = 0.05)."
)


def document(paper: str, pairs: Sequence[Pair], caveats: list[str], quick: bool) -> Document:
    """A section per table of the paper, and then the totals per algorithm."""
    citation = f"Published in: {published.CITATIONS[paper]}."
    blocks: list[Block] = [*map(Paragraph, [*caveats, citation, *_RULES, *PAPERS[paper].notes])]
    records, judged = [], []
    for section in sections(pairs):
        blocks.append(Heading(f"Table {section.name}".replace("Table fig-", "Figure ")))
        if experiment := EXPERIMENTS.get((paper, section.pairs[0].row.table)):
            blocks += experiment.blocks(section)
        else:
            judged.append(section)
            blocks += [_side_by_side(section, caveats), *_details(section), *_ranks(section)]
            blocks += convergence(section)
        records += [_record(section, one, p, quick) for one in section.columns for p in one.pairs]
    if judged:
        blocks += [Heading("Totals"), _totals(judged, caveats)]
    return Document(f"{paper.upper()}: abcjax beside the published figures", blocks, records)


def _function(row: Row) -> str:
    return (
        f"{row.function} (paper: {row.paper_function})" if row.suite == "cec2017" else row.function
    )


def _evals(evals: float | None) -> str:
    return fixed(evals, ",.0f")


def _side_by_side(section: Section, caveats: list[str]) -> Table:
    pairs, marks = section.pairs, section.marks
    rows = [
        [
            one.name,
            _function(pair.row),
            mean_and_std(pair.row.mean, pair.row.std) + " ‡" * pair.doubtful,
            (describe(pair.ours, 3) if pair.ours else MISSING)
            + (f" {SIGNS[marks[pair]]}" if pair in marks else ""),
            pair.verdict,
            {True: "yes", False: "no", None: MISSING}[pair.within_orders],
            _evals(pair.evals),
            one.strict_verdict(pair) or MISSING,
        ]
        for one in section.columns
        for pair in one.pairs
    ]
    first, paper = pairs[0].row, PAPERS[pairs[0].row.paper]
    notes = {
        _MARKS_NOTE.format(proposal=paper.proposal): bool(marks),
        RECONSTRUCTION_NOTE: any(pair.reconstruction for pair in pairs),
        _DOUBTFUL_NOTE.format(runs=paper.runs): any(pair.doubtful for pair in pairs),
        "Published only: too little is known of this rival to implement it.": any(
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
        f"Table {first.table}: {first.suite}, D = {first.dim}",
        [*header, "Evaluations", "Welch"],
        rows,
        notes=caveats + [note for note, applies in notes.items() if applies],
        key_columns=2,
    )


def _further(pair: Pair) -> dict[str, tuple[float | None, float | None]]:
    """What tables print beside a mean: the published figure, and ours."""
    theirs, ours, cell = published.details(pair.row), pair.ours, pair.cell
    cycles = pair.row.settings.get("mean_cycles_to_best")
    return {
        "best": (theirs.get("best"), ours.best if ours else None),
        "worst": (theirs.get("worst"), ours.worst if ours else None),
        "seconds": (theirs.get("seconds"), seconds_per_run(cell) if cell else None),
        "cycles_to_best": (cycles, cycles_to_best(cell) if cell and cycles else None),
    }


def _details(section: Section) -> Iterator[Table]:
    further = {pair: _further(pair) for pair in section.pairs}
    printed = [key for key, (theirs, _) in further[section.pairs[0]].items() if theirs is not None]
    if not printed:
        return

    def text(key: str, number: float | None) -> str:
        return _evals(number) if key == "cycles_to_best" else scientific(number)

    rows = [
        [one.name, pair.row.function, *(text(k, x) for k in printed for x in further[pair][k])]
        for one in section.columns
        for pair in one.pairs
    ]
    names = [key.replace("_", " ") for key in printed]
    header = [f"{name.capitalize()}, {whose}" for name in names for whose in ("published", "ours")]
    notes = {
        SECONDS_NOTE: "seconds" in printed,
        "Ours is the mean cycle after which 1/(1 + f) rose no more, to a hundredth of the run.": (
            "cycles_to_best" in printed
        ),
        RECONSTRUCTION_NOTE: any(one.reconstruction for one in section.columns),
    }
    yield Table(
        f"Table {section.name}: {', '.join(names)}",
        ["Algorithm", "Function", *header],
        rows,
        notes=[note for note, applies in notes.items() if applies],
        key_columns=2,
    )


def _ranks(section: Section) -> Iterator[Table]:
    columns = [one for one in section.columns if any(pair.cell for pair in one.pairs)]
    rows = [
        row for row in zip(*(c.pairs for c in columns), strict=True) if all(p.cell for p in row)
    ]
    if len(columns) < 2 or len(rows) < 2:
        return

    def our_mean(pair: Pair) -> float:
        return pair.ours.mean if pair.ours and pair.ours.valid == pair.ours.runs else math.inf

    suite = rows[0][0].row.suite
    theirs = stats.friedman(as_tested([[pair.row.mean for pair in row] for row in rows], suite))
    ours = stats.friedman(as_tested([[our_mean(pair) for pair in row] for row in rows], suite))
    ranks = np.transpose([theirs.mean_ranks, ours.mean_ranks])
    note = (
        f"Both rank only the columns that were run. Friedman's p is {theirs.p_value:.3g} for the "
        f"published means, whose rounding makes ties, and {ours.p_value:.3g} for ours."
    )
    yield Table(
        f"Table {section.name}: Friedman ranks of the means on {len(rows)} functions",
        ["Algorithm", "Published means", "abcjax"],
        [[one.name, *(f"{r:.2f}" for r in both)] for one, both in zip(columns, ranks, strict=True)],
        notes=[note] + [RECONSTRUCTION_NOTE] * any(one.reconstruction for one in columns),
    )


def _total(section: Section, column: Column) -> list[str]:
    pairs = column.pairs
    verdicts, strict = [pair.verdict for pair in pairs], [*map(column.strict_verdict, pairs)]
    marks = [section.marks.get(pair) for pair in pairs]
    runs = sorted({pair.ours.runs for pair in pairs if pair.ours})
    evals = [pair.evals for pair in pairs if pair.evals is not None]
    span = [_evals(min(evals, default=None)), _evals(max(evals, default=None))]
    welch = "/".join(str(strict.count(verdict)) for verdict in ("same", "lower", "higher"))
    both = list(zip(verdicts, strict, strict=True)).count(("agrees", "same"))
    return [
        section.name,
        column.name,
        f"{verdicts.count('agrees')}/{len(pairs)}",
        str(verdicts.count("lower")),
        str(verdicts.count("higher")),
        str(verdicts.count("failed runs") + verdicts.count("not run")),
        f"{sum(bool(pair.within_orders) for pair in pairs)}/{len(pairs)}",
        ", ".join(map(str, runs)) or MISSING,
        " to ".join(dict.fromkeys(span)),
        welch if any(strict) else MISSING,
        f"{both}/{len(pairs)}" if any(strict) else MISSING,
        tally(marks) if any(marks) else MISSING,
    ]


def _totals(judged: Sequence[Section], caveats: list[str]) -> Table:
    run = [(s, c) for s in judged for c in s.columns if c.pairs[0].verdict != "published only"]
    proposal = PAPERS[judged[0].pairs[0].row.paper].proposal
    notes = caveats + [_MARKS_NOTE.format(proposal=proposal)] * any(s.marks for s in judged)
    header = ["Table", "Algorithm", "Agree", "Lower", "Higher", "Failed", "Within 100×", "Runs"]
    return Table(
        "Cells by verdict",
        [*header, "Evaluations", "Welch: same/lower/higher", "Agree and same", "+/=/−"],
        [_total(section, column) for section, column in run],
        notes=notes + [RECONSTRUCTION_NOTE] * any(column.reconstruction for _, column in run),
        key_columns=2,
    )


def _record(section: Section, column: Column, pair: Pair, quick: bool) -> Record:
    row, ours = pair.row, pair.ours
    further = {
        prefix + key: number
        for key, both in _further(pair).items()
        for prefix, number in zip(("published_", ""), both, strict=True)
    }
    return {
        "paper": row.paper,
        "table": row.table,
        "column": column.heading,
        "algorithm": pair.cell.algorithm if pair.cell else None,
        "suite": row.suite,
        "function": row.function,
        "paper_function": row.paper_function,
        "dim": row.dim,
        "published_mean": None if math.isnan(row.mean) else row.mean,
        "published_std": row.std,
        "mean": ours.mean if ours else None,
        "std": ours.std if ours else None,
        "runs": ours.runs if ours else None,
        "evals": pair.evals,
        "verdict": pair.verdict,
        "within_orders": pair.within_orders,
        "reconstruction": pair.reconstruction,
        "quick": quick,
        "welch_verdict": column.strict_verdict(pair),
        "welch_p": pair.p_value,
        "welch_p_holm": column.p_holm.get(pair),
        "against_proposal": _STANDING.get(section.marks.get(pair, "")),
        "evals_to_threshold": evals_to_threshold(pair.cell) if pair.cell else None,
        **further,
    }
