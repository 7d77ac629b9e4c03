"""The papers' experiments that print no means: most are pictures, whose numbers are not known."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from abcjax import published
from abcjax.published import Row
from abcjax.records import Cell
from abcjax.report import plots
from abcjax.report.comparison import RECONSTRUCTION_NOTE, Comparison
from abcjax.report.document import MISSING, Block, Figure, Table, scientific
from abcjax.report.methods import seconds_per_run
from abcjax.report.report import convergence_figures
from abcjax.reproduce.costs import evals_to_threshold
from abcjax.reproduce.verdicts import Pair, Section

SECONDS_NOTE = (
    "Our seconds are the wall time of a batch divided by its runs, on whatever machine made them. "
    "Compare them only with each other, and only if that machine was otherwise idle."
)


@dataclass(frozen=True)
class Experiment:
    """Runs like those of another table, and what is shown of them."""

    paper: str
    name: str
    table: str
    columns: Sequence[str]
    blocks: Callable[[Section], Iterator[Block]]
    dim: int | None = None
    functions: Sequence[str] = ()
    """If not all."""
    settings: Sequence[dict[str, int]] = ({},)

    def rows(self) -> list[Row]:
        return [
            replace(row, table=self.name, settings=settings, mean=math.nan, std=None)
            for row in published.load(self.paper, self.table, dim=self.dim or "all")
            if row.algorithm in self.columns and row.function in (self.functions or [row.function])
            for settings in self.settings
        ]


def comparison(section: Section) -> Comparison | None:
    """The section's runs under the paper's headings, for plots."""
    cells = [
        replace(pair.cell, algorithm=one.heading)
        for one in section.columns
        for pair in one.pairs
        if pair.cell
    ]
    return Comparison(cells) if cells else None


def convergence(section: Section) -> Iterator[Figure]:
    """The convergence plots of the runs that have a history."""
    if runs := comparison(section):
        yield from convergence_figures(runs, f"Table {section.name}")


def fixed(number: float | None, form: str) -> str:
    return MISSING if number is None else format(number, form)


def _grid(section: Section, caption: str, entry: Callable[[Pair], str], *notes: str) -> Table:
    """A row per function, and a column per column."""
    rows = zip(*(one.pairs for one in section.columns), strict=True)
    return Table(
        caption,
        ["Function", *(one.name for one in section.columns)],
        [[pairs[0].row.function, *map(entry, pairs)] for pairs in rows],
        notes=[*notes, *[RECONSTRUCTION_NOTE] * any(c.reconstruction for c in section.columns)],
    )


def _topology_use(section: Section) -> Iterator[Block]:
    traced = [p.cell for p in section.pairs if p.cell and "topology_use" in p.cell.traces]

    def shares(cell: Cell) -> list[str]:
        return [f"{share:.1%}" for share in np.nanmean(cell.traces["topology_use"], (0, 1))]

    if runs := comparison(section):
        rows = [[cell.function, *shares(cell)] for cell in traced]
        caption = "Use of each topology: the share of sources, over all runs and the whole budget"
        yield Table(caption, ["Function", *plots.TOPOLOGIES], rows)
        for name in (cell.function for cell in traced if cell.function in ("F4", "F8", "F23")):
            caption = f"Use of the topologies on {name}, one of the paper's three functions"
            yield Figure("topologies", caption, partial(plots.topology_use, runs, [name]))


def _pool_sizes(section: Section) -> Iterator[Block]:
    functions = [pair.row.function for pair in section.columns[0].pairs]
    rows = [
        [one.name, *(scientific(p.ours.mean if p.ours else None) for p in one.pairs)]
        for one in section.columns
    ]
    notes = [RECONSTRUCTION_NOTE] * any(one.reconstruction for one in section.columns)
    caption = "Mean value by the size of the elite pool"
    yield Table(caption, ["Algorithm", *functions], rows, notes=notes)
    if runs := comparison(section):
        for family in plots.sweeps(runs):
            caption = f"Sensitivity of {family} to the size of the elite pool"
            yield Figure("sensitivity", caption, partial(plots.sensitivity, runs, family, "elites"))


def _time_to_threshold(section: Section) -> Iterator[Block]:
    def entry(pair: Pair) -> str:
        theirs, cell = f"{published.details(pair.row)['seconds']:.2f} s", pair.cell
        evals = cell and evals_to_threshold(cell)
        if cell is None or evals is None or cell.evals_to_target is None:
            return f"{theirs}; {MISSING}"
        return f"{theirs}; {evals:,.0f} ({np.sum(cell.evals_to_target >= 0)}/{len(cell.run)})"

    note = (
        "The published CPU time; then our mean evaluations, and the runs that reached the "
        "threshold. The others are charged their whole run. Evaluations stand in for time, because "
        "the runs of a batch have no times of their own."
    )
    yield _grid(section, f"Table {section.name}: time to the threshold", entry, note)


def _running_time(section: Section) -> Iterator[Block]:
    def entry(pair: Pair) -> str:
        return fixed(seconds_per_run(pair.cell) if pair.cell else None, ".3g")

    yield _grid(section, "Running time, in seconds per run", entry, SECONDS_NOTE)


_EXPERIMENTS = [
    Experiment("rlabc", "fig-10", "5", ["RLABC"], _topology_use),
    Experiment("erabc", "10", "2", ["ABC", "ERABC"], _time_to_threshold),
    Experiment(
        "erabc",
        "fig-1",
        "2",
        ["EABC", "ERABC"],
        _pool_sizes,
        dim=30,
        functions=["sphere", "griewank", "penalized-1", "shifted-sphere", "shifted-penalized-1"],
        settings=[{"NE": size} for size in (1, 10, 20, 25, 30, 40, 50, 60)],
    ),
    Experiment("flabc", "fig-3-2", "3-4", ["FLABC", "FLABC-LM"], _running_time, dim=30),
]
EXPERIMENTS = {(one.paper, one.name): one for one in _EXPERIMENTS}
