"""The tables that let a reader repeat a study: settings, seeds, versions and running times."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from abcjax.records import Cell
from abcjax.report.comparison import Comparison, budget_of
from abcjax.report.document import MISSING, Table
from abcjax.text.plain import span


def settings(comparison: Comparison) -> Table:
    """A row per algorithm, with whatever its cells record."""
    by_algorithm: dict[str, list[Cell]] = {name: [] for name in comparison.algorithms}
    for cell in comparison.cells:
        by_algorithm[cell.algorithm].append(cell)
    rows = []
    software: dict[str, list[str]] = {}
    for name, cells in by_algorithm.items():
        runs = [
            count
            for cell in cells
            if (count := cell.published.runs if cell.published else len(cell.run))
        ]
        seeds = _distinct(cells, lambda cell: cell.provenance.get("seed"))
        described = [span(runs) if runs else MISSING, _budget(cells), ", ".join(seeds) or MISSING]
        rows.append([comparison.label(name), *described, _settings(cells)])
        for text in dict.fromkeys(text for cell in cells for text in _software(cell)):
            software.setdefault(text, []).append(comparison.label(name))
    notes = [
        f"{', '.join(names)}: run with {text}." if len(names) < len(rows) else f"Run with {text}."
        for text, names in software.items()
    ]
    if any(row[3] != MISSING for row in rows):
        notes.append(
            "Each run's own seed is derived from the seed, the problem and the run's index."
        )
    header = ["Algorithm", "Runs", "Evaluations", "Seed", "Settings"]
    caption = "Settings, seeds and versions"
    return Table(caption, header, rows, notes=notes + comparison.footnotes(), prose=True)


def times(group: Comparison) -> Table | None:
    """The seconds per run of the algorithms that were timed."""
    seconds = {
        (problem, name): time
        for problem in group.problems
        for name, sample in group.samples(problem).items()
        if (time := seconds_per_run(sample.cell)) is not None
    }
    names = [name for name in group.algorithms if any(key[1] == name for key in seconds)]
    if not names:
        return None
    rows = [
        [group.name(problem), *(_shown(seconds.get((problem, name))) for name in names)]
        for problem in group.problems
    ]
    complete = [[seconds.get((problem, name)) for problem in group.problems] for name in names]
    totals = [_shown(None if None in own else sum(filter(None, own))) for own in complete]
    note = (
        "Wall time without compilation, divided by the number of runs. Compiled runs advance "
        "together, so one alone takes longer; the times also depend on the machine and its load."
    )
    header = ["Function", *map(group.label, names)]
    notes = [note, *group.footnotes(names)]
    return Table("Running time in seconds per run", header, rows, [["Total", *totals]], notes)


def seconds_per_run(cell: Cell) -> float | None:
    # A cell may hold only the first of the runs that were timed.
    ends = [batch["runs"][1] for batch in cell.provenance.get("batches", ()) if "runs" in batch]
    seconds = cell.provenance.get("seconds")
    return None if seconds is None else seconds / max([len(cell.run), *ends])


def _shown(seconds: float | None) -> str:
    if seconds is None:
        return MISSING
    return f"{seconds:,.0f}" if seconds >= 99.95 else f"{seconds:#.3g}"


def _distinct(cells: Iterable[Cell], fact: Callable[[Cell], Any]) -> list[str]:
    return list(dict.fromkeys(str(said) for cell in cells if (said := fact(cell)) is not None))


def _budget(cells: list[Cell]) -> str:
    budgets = [budget for cell in cells if (budget := budget_of(cell))]
    text = span(budgets) if budgets else MISSING
    if cycles := _distinct(cells, lambda cell: cell.provenance.get("max_cycles")):
        text += f" ({', '.join(cycles)} cycles)"
    return text + " (assumed)" * any(cell.provenance.get("budget_assumed") for cell in cells)


def _settings(cells: list[Cell]) -> str:
    keys = dict.fromkeys(key for cell in cells for key in cell.settings)
    values = {
        key: dict.fromkeys(_value(c.settings[key]) for c in cells if key in c.settings)
        for key in keys
    }
    parts = [", ".join(f"{key}={' or '.join(shown)}" for key, shown in values.items())]
    parts += [
        f"from {origin}"
        for origin in _distinct(cells, lambda cell: cell.provenance.get("imported"))
    ]
    return "; ".join(filter(None, parts)) or MISSING


def _value(setting: Any) -> str:
    if isinstance(setting, Mapping):
        return f"({', '.join(f'{key}={_value(inner)}' for key, inner in setting.items())})"
    if isinstance(setting, list | tuple):
        return f"({', '.join(map(_value, setting))})"
    return "default" if setting is None else str(setting)


def _software(cell: Cell) -> list[str]:
    """A line for each batch of runs, since a study may be continued elsewhere."""
    lines = []
    for batch in cell.provenance.get("batches") or [cell.provenance]:
        versions = [f"{name} {version}" for name, version in batch.get("versions", {}).items()]
        facts = [", ".join(versions), cell.provenance.get("dtype"), batch.get("device")]
        lines.append("; ".join(filter(None, facts)))
    return [line for line in lines if line]
