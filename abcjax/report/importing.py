"""Other people's results, read from files and matched to the problems of a study."""

import os
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from abcjax.records import Cell
from abcjax.report.cec_files import FILE_NAME, read_cec
from abcjax.report.comparison import ProblemKey, function_number
from abcjax.report.csv_files import NoHeaderError, read_csv


def read_results(
    path: str | os.PathLike[str],
    *,
    like: Iterable[Cell] = (),
    suite: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> list[Cell]:
    """Read per-run results from a CSV file, a CEC text file, or a folder of either.

    Args:
        like: The cells to compare with. They supply the suite and dimension where a file does
            not, and results on other problems are left out with a warning.
        suite: The suite of results that do not name one.
        encoding: The code page of files that are not Unicode.
        decimal: ``.`` or ``,``, for files whose numbers can be read both ways.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"the decimal sign must be '.' or ',', not {decimal!r}")
    source = Path(path)
    cells = [cell for file in _files(source) for cell in _read(file, encoding, decimal)]
    return adopt([replace(cell, suite=cell.suite or suite or "") for cell in cells], like, source)


def adopt(cells: Sequence[Cell], like: Iterable[Cell], source: Path) -> list[Cell]:
    """``cells`` marked as imported, under the problem names of ``like`` and labels of their own."""
    like, origin = list(like), source.resolve().name
    if like:
        cells = _matched(cells, list(dict.fromkeys(map(ProblemKey.of, like))), source)
    elif any(cell.dim == 0 for cell in cells):
        raise ValueError(f"{source} does not give the dimension; add a 'dim' column")
    taken = {cell.algorithm for cell in like}

    def label(name: str) -> str:
        return label(f"{name} ({origin})") if name in taken else name

    return [
        replace(
            cell,
            algorithm=label(cell.algorithm),
            family=None,  # someone else's runs are no part of our sweeps
            provenance={**cell.provenance, "imported": origin},
        )
        for cell in cells
    ]


def _files(source: Path) -> list[Path]:
    if not source.exists():
        raise ValueError(f"there is no file or folder {source}")
    if not source.is_dir():
        return [source]
    if (source / "runs.csv").is_file():
        return [source / "runs.csv"]
    files = [
        file
        for file in sorted(source.rglob("*"))
        if (FILE_NAME.fullmatch(file.name) or file.suffix.lower() in (".csv", ".tsv"))
        and not file.name.startswith((".", "~$"))  # left behind by macOS and Office
        and file.is_file()
    ]
    if not files:
        raise ValueError(f"{source} holds no CSV file and none named Algorithm_Function_D.txt")
    return files


def _read(file: Path, encoding: str | None, decimal: str | None) -> list[Cell]:
    try:
        return read_csv(file, encoding, decimal)
    except NoHeaderError:
        if not FILE_NAME.fullmatch(file.name):
            raise
    return [read_cec(file, encoding, decimal)]


def _plain(name: str) -> str:
    """A name without the differences of case, spacing and leading zeros that people make."""
    number = function_number(name)
    return re.sub(r"[\s_-]", "", name.casefold()) if number is None else f"f{number}"


def _matched(cells: Sequence[Cell], problems: Sequence[ProblemKey], source: Path) -> list[Cell]:
    matched, strays = [], []
    for cell in cells:
        matches = [p for p in problems if p == ProblemKey.of(cell)] or [
            problem
            for problem in problems
            if _plain(problem.function) == _plain(cell.function)
            and _plain(cell.suite) in ("", _plain(problem.suite))
            and cell.dim in (0, problem.dim)
        ]
        if len(matches) > 1:
            raise ValueError(
                f"{cell.function} in {source} may be {matches[0]} or {matches[1]}; "
                "state its suite and dimension"
            )
        if matches:
            matched.append(replace(cell, **matches[0]._asdict()))
        else:
            strays.append(cell)
    if not matched:
        raise ValueError(
            f"{source} shares no problem with the study: it has {ProblemKey.of(cells[0])} "
            f"where the study has {problems[0]}"
        )
    if any(cell.suite == "cec2017" for cell in matched):
        _check_cec2017_numbering(cells, source)
    if strays:
        names = list(dict.fromkeys(str(ProblemKey.of(cell)) for cell in strays))
        more = f" and {len(names) - 1} more" if len(names) > 1 else ""
        warnings.warn(f"{source}: left out {names[0]}{more}, not in the study", stacklevel=4)
    return matched


def _check_cec2017_numbering(cells: Sequence[Cell], source: Path) -> None:
    """F2 was withdrawn, and many authors close the gap, which shifts every later function."""
    found: dict[str, set[int | None]] = {}
    for cell in cells:
        if _plain(cell.suite) in ("", "cec2017"):
            found.setdefault(cell.algorithm, set()).add(function_number(cell.function))
    for algorithm, numbers in found.items():
        if 2 in numbers and 30 not in numbers:
            raise ValueError(
                f"{source}: {algorithm!r} has an F2 but no F30, so it may number CEC2017 from 1 to "
                "29; use the official numbers F1, F3 ... F30, which leave F2 out"
            )
