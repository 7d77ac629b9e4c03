"""A choice of published figures, and the study that reproduces them."""

from collections.abc import Iterable, Sequence
from functools import cache

from abcjax import published
from abcjax.algorithms import algorithm
from abcjax.problems import problem
from abcjax.published import Row
from abcjax.records import Cell
from abcjax.report.formats import Printable
from abcjax.reproduce.papers import PAPERS, column, recipe
from abcjax.reproduce.verdicts import Pair, document
from abcjax.study import Study, Task
from abcjax.study.contenders import label_of

_QUICK_FUNCTIONS = 3
_QUICK_RUNS = 4
_QUICK_DIVISOR = 20


class Reproduction:
    """The experiments of ``paper``, with the paper's settings.

    Run ``study`` and hand its cells to :meth:`report`. Papers and tables can share a directory,
    and a cell that several of them need is then computed once.

    Args:
        table: A table's number, or ``"all"``; by default the paper's main comparison.
        algorithms: The columns to keep, by their names in the paper or in abcjax.
        quick: Try it out on three functions a table, with four runs of a twentieth of the budget.
        runs: In place of the paper's number of runs.
    """

    def __init__(
        self,
        paper: str,
        table: str | int | None = None,
        *,
        algorithms: Sequence[str] = (),
        quick: bool = False,
        runs: int | None = None,
        seed: int = 0,
    ) -> None:
        self.paper, self.quick = paper.lower(), quick
        rows = _narrowed(_rows(self.paper, table), algorithms)
        self._rows = _first_functions(rows) if quick else rows
        if runs is None:
            runs = _QUICK_RUNS if quick else PAPERS[self.paper].runs
        self._tasks = _tasks(self._rows, quick, runs, seed)
        if not any(self._tasks):
            raise ValueError(f"abcjax does not implement {rows[0].algorithm}, so there is no run")
        self.study = Study(task for task in self._tasks if task)

    def report(self, cells: Iterable[Cell]) -> Printable:
        """Our figures beside the published ones, with verdicts; see ``render`` and ``save``."""
        found = {(cell.algorithm, cell.suite, cell.function, cell.dim): cell for cell in cells}
        pairs = [
            Pair(row, found.get(task.key) if task else None)
            for row, task in zip(self._rows, self._tasks, strict=True)
        ]
        return Printable(document(self.paper, pairs, self.quick))


def _rows(paper: str, table: str | int | None) -> list[Row]:
    if table is not None:
        return published.load(paper, None if str(table).lower() == "all" else table)
    rows, main = published.load(paper), PAPERS[paper].main
    return [r for r in rows if r.table in main and r.algorithm in (main[r.table] or [r.algorithm])]


def _narrowed(rows: list[Row], algorithms: Sequence[str]) -> list[Row]:
    def names(row: Row) -> set[str]:
        ours = recipe(row)
        return {row.algorithm.lower(), column(row).lower(), ours.algorithm if ours else ""}

    wanted = [
        name.lower() for name in ([algorithms] if isinstance(algorithms, str) else algorithms)
    ]
    known = set().union(*map(names, rows))
    if unknown := [name for name in wanted if name not in known]:
        choices = ", ".join(dict.fromkeys(row.algorithm for row in rows))
        raise ValueError(f"no column {unknown[0]!r} here; choose another table, or from {choices}")
    return [row for row in rows if not wanted or names(row) & set(wanted)]


def _first_functions(rows: list[Row]) -> list[Row]:
    functions: dict[str, dict[str, None]] = {}
    for row in rows:
        functions.setdefault(row.table, {})[row.function] = None
    return [row for row in rows if row.function in list(functions[row.table])[:_QUICK_FUNCTIONS]]


def _tasks(rows: list[Row], quick: bool, runs: int, seed: int) -> list[Task | None]:
    shared_problem, divisor = cache(problem), _QUICK_DIVISOR if quick else 1

    def task(row: Row) -> Task | None:
        if (plan := recipe(row)) is None:
            return None
        chosen = algorithm(plan.algorithm, **plan.settings)
        # Within a directory, a label stands for one budget on each function.
        label = label_of(chosen)
        if plan.max_cycles not in (None, PAPERS[row.paper].cycles):
            label += f" {plan.max_cycles} cycles"
        return Task(
            chosen,
            shared_problem(f"{row.suite}/{row.function}", dim=row.dim),
            runs=runs,
            max_evals=plan.max_evals and plan.max_evals // divisor,
            max_cycles=plan.max_cycles and plan.max_cycles // divisor,
            seed=seed,
            label=label + " quick" * quick,
        )

    return [task(row) for row in rows]
