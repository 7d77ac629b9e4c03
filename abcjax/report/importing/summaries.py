"""Tables of means and deviations, as papers print them."""

import math

import numpy as np

from abcjax.records import Published
from abcjax.report.importing import numbers
from abcjax.report.importing.columns import Table
from abcjax.report.importing.found import (
    NO_ALGORITHM_COLUMN,
    Found,
    NotResultsError,
    check_cell_count,
)
from abcjax.report.importing.groups import Group, mixed_labels
from abcjax.report.importing.headings import RESULTS, role_of
from abcjax.report.importing.names import Facts, leaning_of
from abcjax.report.importing.roles import STEPS, Roles
from abcjax.report.importing.runs import LEANINGS, found_of


def is_summary(table: Table, roles: Roles, groups: list[Group]) -> bool:
    named = set(roles.named)
    per_run = named & {*RESULTS, "best"}
    results = [*roles.series, *(roles.named[role] for role in per_run)]
    if "statistic" in named and not named & {"run", "seed"}:
        labels = table.columns[roles.named["statistic"]]
        if "mean" in map(role_of, labels.texts) or mixed_labels(labels, groups):
            return True
    if {"mean", "std"} <= named and not named & {*RESULTS, "run", "seed", *STEPS}:
        return True
    if any(statistic for _, statistic in roles.series.values()) or (
        "mean" in named and not per_run
    ):
        return True
    texts = [text for index in results for text in table.columns[index].texts[:100]]
    if any(
        len(parts := numbers.mean_and_std(t)) > 1 and numbers.is_number(parts[0]) for t in texts
    ):
        return True
    if len(groups) < len(table.lines) or named & {"run", "seed", "milestone"}:
        return False
    if roles.series:  # functions one way and algorithms the other
        return bool(named & {"function", "algorithm"}) and not named & set(STEPS)
    beside_others = per_run == {"best"} and "other statistic" in map(role_of, table.headings)
    return beside_others or bool(named & {"mean", "std", "runs"})


def read_summary(table: Table, roles: Roles, groups: list[Group]) -> list[Found]:
    named, series = roles.named, dict(roles.series)
    check_cell_count(len(table.lines) // 10, table.place)
    role = next((role for role in ("mean", *RESULTS) if role in named), "")
    if role and not series:
        series = {named[role]: (Facts(), "")}
        if "std" in named:
            series[named["std"]] = Facts(), "std"
    figures: dict[Facts, dict[str, tuple[int, float]]] = {}
    for facts, rows in groups:
        for row in range(rows.start, rows.stop):
            label = table.columns[named["statistic"]].text(row) if "statistic" in named else None
            by_row = role_of(label) if label and role != "mean" else "mean"
            for index, (said, by_column) in series.items():
                statistic = by_column or by_row
                if statistic in ("mean", "std"):
                    known = figures.setdefault(said.over(facts), {})
                    for name, figure in zip(
                        (statistic, "std"), _entry(table, index, row), strict=False
                    ):
                        if known.setdefault(name, (row, figure))[0] != row:
                            raise ValueError(
                                f"{table.at(row)} gives a second {name} after line "
                                f"{table.lines[known[name][0]]}"
                                + NO_ALGORITHM_COLUMN
                                * (not said.algorithm and "algorithm" not in named)
                            )
    found = [_found(table, named, role, *item) for item in figures.items() if "mean" in item[1]]
    if not found:
        raise NotResultsError(
            f"{table.place} has a summary without means, by which it would be ranked"
        )
    return found


def _entry(table: Table, index: int, row: int) -> list[float]:
    """The number in an entry, or its mean and deviation. A paper may leave an entry out."""
    column = table.columns[index]
    text = column.text(row)
    if text is None:
        assert column.numbers is not None
        return [float(column.numbers[row])]
    if not text or (numbers.LACKING.fullmatch(text) and not text.startswith("#")):
        return []
    parsed = [numbers.parse(part, table.decimal) for part in numbers.mean_and_std(text)]
    if not parsed or None in parsed:
        table.refuse(row, text)
    return [number for number in parsed if number is not None]


def _found(
    table: Table,
    named: dict[str, int],
    role: str,
    facts: Facts,
    figures: dict[str, tuple[int, float]],
) -> Found:
    row, mean = figures["mean"]
    std = figures["std"][1] if "std" in figures else math.nan
    if std < 0:
        raise ValueError(f"{table.at(figures['std'][0])}: a deviation cannot be negative")

    def count(*names: str) -> int | None:
        column = next((table.columns[named[name]] for name in names if name in named), None)
        if column is None:
            return None
        text = column.text(row)
        number = (
            column.numbers[row]
            if text is None and column.numbers is not None
            else numbers.count(text or "")
        )
        return int(number) if number is not None and 1 <= number < 2**63 else None

    layout = "means" if math.isnan(std) else "means and deviations"
    found = found_of(
        facts, table.place, layout, np.array([mean]), leaning=LEANINGS.get(role, "either")
    )
    found.published = Published(None if math.isnan(std) else std, count("runs"))
    found.max_evals = count("max_evals", "evals")
    if role == "mean":
        found.leaning = leaning_of(table.headings[named[role]]) or found.leaning
    elif role == "error" or (role == "value" and "statistic" not in named):
        found.measure = role
    return found
