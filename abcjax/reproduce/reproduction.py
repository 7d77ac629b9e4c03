"""A choice of published figures, and the study that reproduces them."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any

from abcjax import published
from abcjax.problems import problem
from abcjax.published import Row
from abcjax.records import Cell
from abcjax.report.formats import Printable
from abcjax.reproduce.figures import EXPERIMENTS
from abcjax.reproduce.options import QUICK_FUNCTIONS, QUICK_RUNS, TaskMaker, narrowed
from abcjax.reproduce.papers import MAIN_DIM, PAPERS, column, recipe, varied
from abcjax.reproduce.tables import document
from abcjax.reproduce.verdicts import Pair
from abcjax.study import Study, Task


class Reproduction:
    """The experiments of ``paper``, with the paper's settings.

    Run ``study`` and hand its cells to ``report``. Papers and tables can share a directory,
    and a cell that several of them need is then computed once.

    Args:
        paper: The paper's short name, such as ``"rlabc"``.
        table: A table's number, a figure such as ``"fig-10"``, or ``"all"``; by default the
            paper's main comparison, up to D = 30.
        algorithms: The columns to keep, by their names in the paper or in abcjax.
        functions: The functions to keep, by their names in abcjax.
        dims: The dimensions to keep.
        settings: In place of the paper's, for every algorithm that has such a setting.
        quick: Try it out on three functions a table, with four runs of a twentieth of the budget.
        runs: In place of the paper's number of runs.
        seed: The seed of the runs.

    Examples:
        >>> from abcjax.reproduce import Reproduction
        >>> {task.runs for task in Reproduction("iabc", quick=True).study.tasks}
        {4}
    """

    def __init__(
        self,
        paper: str,
        table: str | int | None = None,
        *,
        algorithms: Sequence[str] = (),
        functions: Sequence[str] = (),
        dims: Sequence[int] = (),
        settings: Mapping[str, Any] | None = None,
        quick: bool = False,
        runs: int | None = None,
        seed: int = 0,
    ) -> None:
        self.paper, self.quick = paper.lower(), quick
        rows = _rows(self.paper, table)
        if table is None and not dims:
            rows = [row for row in rows if row.dim <= MAIN_DIM]
        rows = narrowed(rows, dims, lambda row: [row.dim], "dimension")
        rows = narrowed(rows, algorithms, _column_names, "column")
        rows = narrowed(rows, functions, lambda row: [row.function], "function")
        self._rows = _first_functions(rows) if quick else rows
        if runs is None:
            runs = QUICK_RUNS if quick else PAPERS[self.paper].runs
        _check_not_varied(self._rows, settings or {})
        maker = TaskMaker(settings or {}, runs, seed, quick)
        self._tasks = _tasks(self._rows, maker)
        if not any(self._tasks):
            raise ValueError(f"abcjax does not implement {rows[0].algorithm}, so there is no run")
        self._caveats = maker.caveats()
        self.study = Study(task for task in self._tasks if task)

    def report(self, cells: Iterable[Cell]) -> Printable:
        """Report ``cells`` beside the published figures; the report has ``render`` and ``save``."""
        found = {(cell.algorithm, cell.suite, cell.function, cell.dim): cell for cell in cells}
        pairs = [
            Pair(row, found.get(task.key) if task else None)
            for row, task in zip(self._rows, self._tasks, strict=True)
        ]
        return Printable(document(self.paper, pairs, self._caveats, self.quick))


def _rows(paper: str, table: str | int | None) -> list[Row]:
    rows = published.load(paper, dim="all")
    if table is None:
        main = PAPERS[paper].main
        return [
            r for r in rows if r.table in main and r.algorithm in (main[r.table] or [r.algorithm])
        ]
    rows += [row for one in EXPERIMENTS.values() if one.paper == paper for row in one.rows()]
    wanted = [] if str(table).lower() == "all" else [str(table)]
    return narrowed(rows, wanted, lambda row: [row.table], "table")


def _column_names(row: Row) -> list[str]:
    ours = recipe(row)
    return [row.algorithm, column(row), *([ours.algorithm] if ours else [])]


def _first_functions(rows: list[Row]) -> list[Row]:
    functions: dict[str, dict[str, None]] = {}
    for row in rows:
        functions.setdefault(row.table, {})[row.function] = None
    return [row for row in rows if row.function in list(functions[row.table])[:QUICK_FUNCTIONS]]


def _check_not_varied(rows: list[Row], settings: Mapping[str, Any]) -> None:
    for row in rows:
        if clash := varied(row).keys() & settings.keys():
            raise ValueError(f"table {row.table} varies {clash.pop()}, so it cannot be set")


def _tasks(rows: list[Row], maker: TaskMaker) -> list[Task | None]:
    shared_problem = cache(problem)

    def task(row: Row) -> Task | None:
        if (plan := recipe(row)) is None:
            return None
        unusual = plan.max_cycles not in (None, PAPERS[row.paper].cycles)
        chosen = shared_problem(f"{row.suite}/{row.function}", dim=row.dim)
        return maker.task(plan, chosen, f" {plan.max_cycles} cycles" * unusual)

    return [task(row) for row in rows]
