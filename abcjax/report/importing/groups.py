"""The rows of a table, gathered by algorithm and problem."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from abcjax.report.importing import numbers
from abcjax.report.importing.columns import Column, Table
from abcjax.report.importing.found import Options, check_cell_count
from abcjax.report.importing.headings import STATISTICS, role_of, step_of
from abcjax.report.importing.names import Facts, facts_of, function_of, suite_of
from abcjax.report.importing.roles import KEYS, STEPS, Roles
from abcjax.text.files import from_csv_text


class Group(NamedTuple):
    facts: Facts
    rows: slice


def drop_footers(table: Table, roles: Roles) -> None:
    """Leave out rows such as ``Mean`` below the runs, and ``Total`` below the functions."""
    counters = (roles.counter, *map(roles.named.get, ("function", "run", *STEPS)))
    tests = [(index, _is_statistic) for index in counters]
    # An algorithm may well be called "Best" or "Median".
    for index, is_footer in [*tests, (roles.named.get("algorithm"), _is_total)]:
        if index is not None:
            footers = table.columns[index].where(is_footer)
            if footers is not None:
                table.take(~footers)
    if not len(table.lines):
        raise ValueError(f"{table.place} has a header but no runs")


def _is_statistic(text: str) -> bool:
    return role_of(text) in STATISTICS


def _is_total(text: str) -> bool:
    return text.strip(" :").casefold() in ("total", "totals", "grand total", "sum", "合计", "总计")


def gather(
    table: Table, named: dict[str, int], facts: Facts, options: Options, *, merged: bool
) -> list[Group]:
    """Sort ``table`` so that each group's rows are together, in their order of appearance.

    With ``merged``, an empty label repeats the one above, as merged cells of a spreadsheet do.
    """
    spellings: dict[str, str] = {}

    def said(role: str, label: str) -> Facts | None:
        if role == "dim":
            dim = numbers.count(label)
            dim = (facts_of(label, options).dim or -1) if dim is None else dim
            return Facts(dim=int(dim)) if 0 < dim < 2**31 and dim == int(dim) else None
        label = from_csv_text(label)
        if role == "algorithm":
            return Facts(algorithm=label) if label else None
        label = spellings.setdefault(label.casefold(), label)
        if role == "suite":
            return Facts(suite=suite_of(label))
        lacking = not label or numbers.LACKING.fullmatch(label) or label.lower() in ("nan", "inf")
        return None if lacking else function_of(label, options) or Facts(function=label)

    ids, known = np.zeros(len(table.lines), np.int32), [facts]
    for role in (role for role in KEYS if role in named):
        column = table.columns.pop(named[role])
        codes = _filled(column) if merged else column.codes
        assert codes is not None
        check_cell_count(len(column.texts), table.place)
        meanings = [said(role, text) for text in column.texts]
        faulty = np.array([meaning is None for meaning in meanings])[codes]
        if faulty.any():
            row = int(faulty.argmax())
            text = column.texts[codes[row]]
            wanted = "a whole number" if role == "dim" else "a name or a number"
            fault = f"must be {wanted}, not {text!r}" if text else "is empty"
            raise ValueError(f"{table.at(row)}: the {role} {fault}")
        distinct = list(dict.fromkeys(meanings))
        places = {meaning: place for place, meaning in enumerate(distinct)}
        ids, pairs = _refined(
            ids, np.array([places[m] for m in meanings], np.int32)[codes], len(distinct)
        )
        check_cell_count(len(pairs), table.place)
        changes = [_changes(meaning) for meaning in distinct]
        known = [_with(known[old], changes[new]) for old, new in pairs]
    if np.any(ids[1:] < ids[:-1]):
        # NumPy sorts 16-bit keys in linear time.
        table.take(np.argsort(ids.astype(np.uint16) if len(known) < 2**16 else ids, kind="stable"))
    ends = np.cumsum(np.bincount(ids)).tolist()
    return list(map(Group, known, map(slice, [0, *ends], ends)))


def mixed_labels(column: Column, groups: list[Group]) -> list[str]:
    """The labels of the first group that has several in this column."""
    if column.codes is None:
        return []
    for _, rows in groups:
        codes = np.unique(column.codes[rows])
        if len(labels := [column.texts[code] for code in codes[codes > 0]]) > 1:
            return labels
    return []


def counts(table: Table, index: int, role: str) -> np.ndarray:
    """A column of runs, evaluations or checkpoints as numbers; NaN where it is empty."""
    column = table.columns[index]
    signs = numbers.shared_signs(column.texts)

    def read(text: str) -> float | None:
        if not text:
            return np.nan
        if (number := numbers.count(text, signs)) is not None:
            return number
        if role in STEPS and (step := step_of(text)):
            return step[0]
        # A row of evaluation counts may close a matrix.
        optional = role not in ("run", "evals", "milestone") or role_of(text) == "evals"
        return np.nan if optional else None

    if column.codes is None:
        assert column.numbers is not None
        return column.numbers
    if (
        role == "run"
        and not all(numbers.is_number(text) for text in column.texts[1:])
        and column.numbers is None
    ):
        return np.where(column.codes > 0, column.codes - 1.0, np.nan)  # labels such as "Run 3"
    meanings = [read(text) for text in column.texts]
    faulty = np.array([*(meaning is None for meaning in meanings), False])[column.codes]
    if faulty.any():
        row = int(faulty.argmax())
        raise ValueError(
            f"{table.at(row)}: the {role} must be a whole number, not {column.text(row)!r}"
        )
    read_texts = np.array([*meanings, np.nan], float)[column.codes]
    return (
        read_texts
        if column.numbers is None
        else np.where(column.codes < 0, column.numbers, read_texts)
    )


def _changes(meaning: Facts | None) -> list[tuple[int, Any]]:
    return [(index, fact) for index, fact in enumerate(meaning or ()) if fact]


def _with(facts: Facts, changes: list[tuple[int, Any]]) -> Facts:
    """As ``Facts.over``, but quick enough for a hundred thousand groups."""
    changed = list(facts)
    for index, fact in changes:
        changed[index] = fact
    return Facts._make(changed)


def _refined(
    ids: np.ndarray, codes: np.ndarray, count: int
) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """Groups split by ``codes``, numbered as they appear, and the old id and code of each."""
    # Rows of one group mostly stand together, so only the first of each stretch is looked up.
    starts = np.flatnonzero(np.r_[True, (ids[1:] != ids[:-1]) | (codes[1:] != codes[:-1])])
    fresh, pairs = pd.factorize(
        ids[starts].astype(np.int64) * count + codes[starts], size_hint=1024
    )
    lengths = np.diff(starts, append=len(ids))
    return np.repeat(fresh.astype(np.int32), lengths), [
        divmod(pair, count) for pair in pairs.tolist()
    ]


def _filled(column: Column) -> np.ndarray:
    assert column.codes is not None
    return column.codes[
        np.maximum.accumulate(np.where(column.codes > 0, np.arange(len(column.codes)), 0))
    ]
