"""The results in one table or matrix, whatever its layout."""

import warnings
from collections.abc import Iterator

import numpy as np

from abcjax.report.importing import curves
from abcjax.report.importing.columns import Table, plain_matrix, read_columns
from abcjax.report.importing.found import Found, NotResultsError, Options, check_cell_count, listed
from abcjax.report.importing.groups import Group, counts, drop_footers, gather, mixed_labels
from abcjax.report.importing.headings import RESULTS
from abcjax.report.importing.layout import find_layout
from abcjax.report.importing.names import Facts, facts_of
from abcjax.report.importing.roles import STEPS, Roles, assign_roles
from abcjax.report.importing.runs import found_of, read_runs
from abcjax.report.importing.summaries import is_summary, read_summary
from abcjax.text.plain import counted


def read_table(data: list[bytes], facts: Facts, place: str, options: Options) -> list[Found]:
    """The results in a text, which is taken out of ``data`` so that it can be freed once parsed."""
    try:
        layout = find_layout(data[0], place, options)
    except NotResultsError as error:
        if facts.function:
            raise ValueError(str(error)) from None
        raise
    title = facts_of(layout.title, options)
    facts = facts.over(Facts(suite=title.suite, dim=title.dim))
    roles = assign_roles(layout, facts, place, options)
    if "function" in roles.named or any(said.function for said, _ in roles.series.values()):
        facts = facts._replace(function="").with_number_as_dim()
    whole = not roles.named and len(roles.matrix) == len(layout.headings) and not roles.steps
    if whole and options.decimal != "," and (matrix := plain_matrix(data[0], layout)) is not None:
        return read_matrix(matrix, facts, place, options, roles.runs_in)
    table = read_columns(data.pop(), layout, roles.kinds(layout), place, options.decimal)
    drop_footers(table, roles)
    per_run = {*RESULTS, "best"} & set(roles.named) and not {"mean", "std"} & set(roles.named)
    merged = "statistic" in roles.named or (not per_run and len(roles.named) > 1)
    groups = gather(table, roles.named, facts, options, merged=merged)
    if roles.matrix:
        return list(_read_matrices(table, roles, groups, options))
    check_cell_count(len(groups) * len(roles.series), place)
    if is_summary(table, roles, groups):
        return read_summary(table, roles, groups)
    for index in roles.strays:
        if labels := mixed_labels(table.columns[index], groups):
            warnings.warn(
                f"{place}: rows with {listed(labels, 3)} in column {index + 1} are read as runs of "
                "one algorithm; if those are algorithms, head the column 'algorithm'",
                stacklevel=1,
            )
    return read_runs(table, roles, groups, options)


def read_matrix(
    matrix: np.ndarray, facts: Facts, place: str, options: Options, runs_in: str | None = None
) -> list[Found]:
    """Numbers without labels: one function's runs or, failing that, a line for each function."""
    runs_in = runs_in or options.runs_in
    along = {"columns": matrix, "rows": matrix.T}
    falls = any(curves.never_rises(along[name]) for name in along if runs_in in (None, name))
    # A lone number in a name is the function, unless the matrix may be all functions at that D.
    of_one = falls or 1 in matrix.shape or not facts.with_number_as_dim().dim
    if facts.function or (facts.number is not None and of_one):
        runs = curves.runs_of(matrix, runs_in, place, insist=bool(options.runs_in))
        return [_of_runs(runs, facts, place)]
    if not (runs_in and options.runs_in) or len(along[runs_in]) in curves.USUAL_COUNTS:
        summary = "; if they are best, worst, mean and so on, add a row of headings"
        raise NotResultsError(
            f"{place} has {counted(len(matrix), 'row')} of {counted(matrix.shape[1], 'number')} "
            "and names no function: call it Algorithm_Function_D, or give --as-function; if it "
            "has the final results of F1, F2 ... in turn, say where the runs are with --runs-in"
            + summary
            * (3 < matrix.shape[1] < 8)
        )
    lines, facts = along[runs_in], facts.with_number_as_dim()
    check_cell_count(len(lines), place)
    functions, layout = np.arange(1, len(lines) + 1), f"a line per function, the runs in {runs_in}"
    first = lines[:, 0]
    if lines.shape[1] > 1 and np.isin(first, range(1, 31)).all() and np.all(first[1:] > first[:-1]):
        functions, lines, layout = first.astype(int), lines[:, 1:], f"{layout}, after its number"
    return [
        found_of(facts._replace(function=f"F{number}"), place, layout, line, leaning="either")
        for number, line in zip(functions, lines, strict=True)
    ]


def _of_runs(runs: curves.Runs, facts: Facts, place: str, labelled: bool = False) -> Found:
    found = found_of(facts, place, runs.layout, runs.final, leaning="error")
    found.history, found.steps, found.evals = runs.history, runs.steps, runs.evals
    found.by_competition = runs.history is not None or not labelled
    return found


def _read_matrices(
    table: Table, roles: Roles, groups: list[Group], options: Options
) -> Iterator[Found]:
    """A matrix for each algorithm and problem, whose rows or columns may be labelled."""
    step = next((role for role in STEPS if role in roles.named), None)
    labels = None if step is None else counts(table, roles.named[step], step)
    bare, insist = not any(table.headings), bool(options.runs_in)
    for facts, rows, matrix in _matrices(table, roles.matrix, groups):
        runs_in = roles.runs_in or options.runs_in
        if not facts.function and (facts.number is None or not (roles.named or roles.steps)):
            yield from read_matrix(matrix, facts, table.place, options, runs_in)
            continue
        if len(matrix) == 1 and "function" in roles.named:
            runs_in = runs_in or "columns"
        runs = curves.runs_of(matrix, runs_in, table.place, bare=bare, insist=insist)
        steps = roles.steps if runs.runs_in == "rows" else None
        if runs.runs_in == "columns" and labels is not None and step:
            steps = labels[rows].tolist(), step
        if steps and runs.history is not None:
            recorded = np.array(steps[0][: runs.history.shape[1]])
            runs = runs._replace(steps=curves.steps_of(recorded, steps[1]))
        yield _of_runs(runs, facts, table.place, "function" in roles.named)


def _matrices(
    table: Table, indices: list[int], groups: list[Group]
) -> Iterator[tuple[Facts, slice, np.ndarray]]:
    """The numbers of each group, without the empty columns of one that has fewer runs."""
    columns, count = [table.columns[index] for index in indices], len(table.lines)
    unknown, no_text = np.full(count, np.nan), np.full(count, -1, np.int8)
    entries = np.column_stack([unknown if c.numbers is None else c.numbers for c in columns])
    codes = np.column_stack([no_text if c.codes is None else c.codes for c in columns])
    for facts, rows in groups:
        width = 1 + np.flatnonzero(codes[rows].any(axis=0)).max(initial=0)
        if (texts := codes[rows, :width] >= 0).any():
            row, column = map(int, np.unravel_index(texts.argmax(), texts.shape))
            row += rows.start
            if column and not codes[row, column:].any():
                raise ValueError(f"{table.at(row)}: {column} numbers, but {width} on other lines")
            table.refuse(row, columns[column].text(row) or "")
        yield facts, rows, entries[rows, :width]
