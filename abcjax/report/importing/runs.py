"""Tables with a row per run, or per run and checkpoint."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from abcjax.report.importing import curves
from abcjax.report.importing.columns import Column, Table
from abcjax.report.importing.found import NO_ALGORITHM_COLUMN, Found, NotResultsError, Options
from abcjax.report.importing.groups import Group, counts
from abcjax.report.importing.headings import RESULTS
from abcjax.report.importing.names import Facts
from abcjax.report.importing.roles import STEPS, Roles

LEANINGS = {"fitness": "value", "result": "either", "best": "either"}


class _Series(NamedTuple):
    """A column of results."""

    column: int
    facts: Facts | None
    role: str


def found_of(
    facts: Facts, place: str, layout: str, results: np.ndarray, *, leaning: str = ""
) -> Found:
    function = facts.function or ("" if facts.number is None else f"F{facts.number}")
    if not function:
        raise NotResultsError(
            f"{place} names no function: add a 'function' column, call the file "
            "Algorithm_Function_D, or give --as-function"
        )
    found = Found(place, layout, facts.algorithm, facts.suite, function, facts.dim, results)
    found.leaning, found.file_run = facts.leaning or leaning, facts.run
    return found


def read_runs(table: Table, roles: Roles, groups: list[Group], options: Options) -> list[Found]:
    reader = _Reader(table, roles, options)
    if roles.series:
        series = [_Series(index, said, "result") for index, (said, _) in roles.series.items()]
        return [found for group in groups for one in series for found in reader.read(group, [one])]
    named = [role for role in (*RESULTS, "best") if role in roles.named]
    series = [
        _Series(roles.named[role], None, role) for role in named[: 1 + ("value" in named[1:])]
    ]
    return [found for group in groups for found in reader.read(group, series)]


class _Reader:
    def __init__(self, table: Table, roles: Roles, options: Options) -> None:
        named = roles.named
        self._table, self._named, self._options = table, named, options
        self._counts = {
            role: counts(table, named[role], role)
            for role in ("run", "max_evals", *STEPS)
            if role in named
        }
        if "seed" in named:
            self._counts["run"] = np.asarray(table.columns[named["seed"]].codes)
        self._lacks_algorithm = "algorithm" not in roles.named and not any(
            said.algorithm for said, _ in roles.series.values()
        )
        self._step = next((role for role in STEPS if role in named), None)

    def read(self, group: Group, choices: list[_Series]) -> Iterator[Found]:
        """The runs of one group, from the first of ``choices`` that is filled in."""
        table, (facts, rows) = self._table, group
        filled = [one for one in choices if not _is_empty(table.columns[one.column], rows)]
        if not filled:
            if choices[0].facts:  # an algorithm or function that the others have and this lacks
                return
            raise ValueError(f"{table.at(rows.start)}: there is neither an error nor a value")
        index, said, role = filled[0]
        if said:
            facts, rows = said.over(facts), _without_empty_end(table.columns[index], rows)
            layout = f"a column for each {'function' if said.function else 'algorithm'}"
        else:
            layout = f"column {table.headings[index]!r}"
        results = self._numbers(index, rows, role)
        found = found_of(facts, table.place, layout, results, leaning=LEANINGS.get(role, ""))
        found.measure = role if role in ("error", "value") else ""
        if role == "fitness":
            found.leaning = "value"
        last = self._settle_runs(found, rows)
        if len(filled) > 1:
            found.values = self._numbers(filled[1].column, rows, "value")[last]
        self._add_details(found, rows, last)
        yield found

    def _settle_runs(self, found: Found, rows: slice) -> slice | np.ndarray:
        """Tell the runs apart, and return the last row of each."""
        run = self._whole("run", rows)
        unordered = run is not None and np.count_nonzero(run[1:] <= run[:-1])
        repeated = run is not None and unordered and not np.diff(np.sort(run)).all()
        if self._step and (repeated or run is None):
            steps = self._counts[self._step][rows]
            if (last := self._as_curves(found, rows, run, steps)) is not None:
                return last
        if run is not None and repeated:
            self._refuse_repeat(found, rows, run)
        found.run = run
        if run is None and self._options.runs_in != "rows" and _varies(found.results):
            place = f"{found.place}, {found.function}"
            if curves.is_one_curve(found.results, place, may_be_sorted="function" in self._named):
                found.layout += f", one falling curve of {len(found.results)} checkpoints"
                found.history, found.results = found.results[None], found.results[-1:]
                return slice(-1, None)
        found.layout += ", a row per run"
        return slice(None)

    def _as_curves(
        self, found: Found, rows: slice, run: np.ndarray | None, steps: np.ndarray
    ) -> np.ndarray | None:
        """Read the rows as checkpoints, unless evaluations or iterations are each run's total."""
        certain = self._step == "milestone" or run is not None
        if (empty := np.isnan(steps)).any():
            if self._step == "milestone":
                raise ValueError(f"{self._at(rows, empty.argmax())}: the checkpoint is empty")
            return None
        ids = _implied_runs(steps) if run is None else run
        order = np.lexsort((steps, ids))
        ids, steps, results = ids[order], steps[order], found.results[order]
        within = ids[1:] == ids[:-1]
        ends = np.flatnonzero(np.r_[~within, True])
        lengths = np.diff(ends, prepend=-1)
        if np.any(within & (steps[1:] == steps[:-1])):
            return None
        rises = within & curves.rises(results)
        even = np.ptp(lengths) == 0 and np.ptp(steps.reshape(len(ends), -1), axis=0).max() == 0
        # Runs that all reach the optimum never rise either, but each has a total of its own.
        logged = (within & curves.rises(-results)).any() or (even and len(ends) > 1)
        if not certain and (rises.any() or not logged or lengths.mean() < 3 or len(steps) < 6):
            return None
        if rises.any() and not self._options.runs_in:
            raise ValueError(
                f"{self._at(rows, order[rises.argmax() + 1])}: the result rises within a run, so "
                "it is not the best so far; to use the last of each, give --runs-in rows"
            )
        cut = ends[(steps[ends] < steps.max()) & (results[ends] > curves.SOLVED)]
        if self._step == "milestone" and cut.size:
            raise ValueError(
                f"{self._at(rows, order[cut[0]])}: a run of {found.function} ends at checkpoint "
                f"{steps[cut[0]]:g}, and others at {steps.max():g}"
            )
        found.layout += ", a row per run and checkpoint"
        found.results, found.run = results[ends], ids[ends]
        if even and lengths[0] > 1:
            found.history = results.reshape(len(ends), -1)
            found.steps = curves.steps_of(steps[: lengths[0]].astype(float), self._step or "")
            found.by_competition = self._step == "milestone"
        return order[ends]

    def _add_details(self, found: Found, rows: slice, last: slice | np.ndarray) -> None:
        named, table = self._named, self._table
        if (evals := self._whole("evals", rows)) is not None:
            found.evals = evals[last]
        if (budgets := self._whole("max_evals", rows)) is not None:
            found.max_evals = int(budgets.max())
        if "violation" in named and not _is_empty(table.columns[named["violation"]], rows):
            found.violation = self._numbers(named["violation"], rows, "violation")[last]
        if "reconstruction" in named:
            text = table.columns[named["reconstruction"]].text(rows.start) or ""
            found.reconstruction = text.lower() in ("true", "yes", "1")

    def _numbers(self, index: int, rows: slice, role: str) -> np.ndarray:
        column = self._table.columns[index]
        if column.codes is not None and (texts := column.codes[rows] >= 0).any():
            row = rows.start + int(texts.argmax())
            self._table.refuse(row, column.text(row) or "", f"the {role} ")
        assert column.numbers is not None
        return column.numbers[rows].astype(float, copy=False)

    def _whole(self, role: str, rows: slice) -> np.ndarray | None:
        """The counts in these rows; None if there are none."""
        if role not in self._counts:
            return None
        numbers = self._counts[role][rows]
        if numbers.dtype.kind == "i":
            return numbers
        if np.isnan(numbers).all():
            return None
        faulty = ~((numbers >= 0) & (numbers < 2**63) & (numbers == np.floor(numbers)))
        if faulty.any():
            row = int(faulty.argmax())
            shown = "empty" if np.isnan(numbers[row]) else numbers[row]
            raise ValueError(
                f"{self._at(rows, row)}: the {role} must be a whole number, not {shown}"
            )
        return numbers.astype(np.int64)

    def _at(self, rows: slice, row: int | np.integer) -> str:
        return self._table.at(rows.start + int(row))

    def _refuse_repeat(self, found: Found, rows: slice, run: np.ndarray) -> None:
        values, times = np.unique(run, return_counts=True)
        repeat = values[(times > 1).argmax()]
        first, second = self._table.lines[rows][run == repeat][:2]
        whose = f" of {found.algorithm!r}" if found.algorithm else ""
        raise ValueError(
            f"{found.place}, lines {first} and {second}: a run{whose} on {found.function} is "
            "given twice" + NO_ALGORITHM_COLUMN * self._lacks_algorithm
        )


def _implied_runs(steps: np.ndarray) -> np.ndarray:
    """The run of each row, where rows are in the order of the runs or of the checkpoints."""
    if np.all(steps[1:] >= steps[:-1]):
        return np.arange(len(steps)) - np.searchsorted(steps, steps)
    return np.cumsum(np.r_[False, steps[1:] <= steps[:-1]])


def _varies(results: np.ndarray) -> bool:
    return bool(np.any(results != results[0]))


def _is_empty(column: Column, rows: slice) -> bool:
    return column.codes is not None and not column.codes[rows].any()


def _without_empty_end(column: Column, rows: slice) -> slice:
    """Drop the empty end of a wide table's column that has fewer runs than the others."""
    if column.codes is None:
        return rows
    return slice(rows.start, rows.start + int(np.flatnonzero(column.codes[rows])[-1]) + 1)
