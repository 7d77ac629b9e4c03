"""Reading the results in a file or a folder, and naming them by heading, sheet or path."""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from abcjax.report import cec_files
from abcjax.report.importing.found import Found, NotResultsError, Options, check_cell_count
from abcjax.report.importing.names import USUAL_DIMS, Facts, facts_of, function_of, suite_of
from abcjax.report.importing.parts import chosen, part_facts, read_part, scalar_facts
from abcjax.report.importing.workbooks import parts_of
from abcjax.text.ranges import function_number

_TABLES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".ods")
_SUFFIXES = (*_TABLES, ".txt", ".dat", ".mat")
_THREE_PARTS = re.compile(r"(.+)_([^_]+)_D?([0-9]+)D?", re.IGNORECASE)


def read_source(sources: Sequence[Path], options: Options) -> list[Found]:
    """Everything in these files and folders, which together are one set of results."""
    named = [pair for source in sources for pair in _files(source, options)]
    several = len(named) > 1
    facts = _unswapped([said for _, said in named])
    indexes = {
        folder: cec_files.read_index(folder) for folder in {file.parent for file, _ in named}
    }
    found: list[Found] = []
    passed: list[str] = []
    for (file, _), said in zip(named, facts, strict=True):
        entry = indexes[file.parent].get(file.name)
        try:
            found += (
                _read_export(file, entry, options) if entry else _read_file(file, said, options)
            )
        except ValueError as error:
            # Text and MAT-files hold many other things. Only their names promise results.
            promised = file.suffix.lower() in _TABLES or said.function or said.number is not None
            if not several or (promised and not isinstance(error, NotResultsError)):
                raise
            if not re.match(r"readme|licen[cs]e", file.name, re.IGNORECASE):
                passed.append(str(error))
        check_cell_count(len(found), str(sources[0]))
    if not found:
        raise ValueError(": ".join([f"{sources[0]} holds no results", *passed[:1]]))
    _say_passed_over(passed, "file")
    return found


def _say_passed_over(reasons: list[str], noun: str) -> None:
    if reasons:
        more = f" (and {len(reasons) - 1} more like it)" * (len(reasons) > 1)
        warnings.warn(f"passed over a {noun}{more}: {reasons[0]}", stacklevel=1)


def _files(source: Path, options: Options) -> Iterator[tuple[Path, Facts]]:
    """Each file, with what its name and those of its folders say."""
    if not source.exists():
        raise ValueError(f"there is no file or folder {source}")
    top = source.resolve()
    outer = Facts()
    for parent in top.parents[:2]:  # as in cec2017/D30/
        said = facts_of(parent.name, options)
        if said.algorithm or not (said.suite or said.dim):
            break
        outer = outer.over(Facts(suite=said.suite, dim=said.dim))
    if not source.is_dir():
        yield source, _name_facts(source, options).over(outer)
        return
    files = sorted(source.rglob("*"))
    files = [file for file in files if _is_wanted(file.relative_to(source)) and file.is_file()]
    if (table := source / "runs.csv") in files:  # a study's; its exports and reports repeat it
        others = [f"{file}, as only {table.name} is read" for file in files if file != table]
        _say_passed_over(others, "file")
        files = [table]
    if not files:
        raise ValueError(f"{source} holds no text file, workbook or MAT-file of results")
    for file in files:
        said = _name_facts(file, options)
        for name in (*reversed(file.relative_to(source).parent.parts), top.name):
            said = said.over(_folder_facts(name, options))
        yield file, said.over(outer)


def _is_wanted(path: Path) -> bool:
    litter = (".", "~$", "__MACOSX")  # left behind by macOS and Office
    return path.suffix.lower() in _SUFFIXES and not any(p.startswith(litter) for p in path.parts)


def _folder_facts(name: str, options: Options) -> Facts:
    said = facts_of(name, options)._replace(leaning="")
    if said.algorithm and said.number is not None:  # a part of the algorithm's name
        return said._replace(algorithm=f"{said.algorithm}_{said.number}", number=None)
    return said.with_number_as_dim()._replace(number=None)


def _name_facts(file: Path, options: Options) -> Facts:
    said, match = facts_of(file.stem, options), _THREE_PARTS.fullmatch(file.stem)
    # With nothing else to supply the dimension, the last number is that, after a function's name.
    needs_dim = options.alone and not options.dim and not said.function
    if match and needs_dim and said.algorithm.endswith(match[2]):
        return said._replace(algorithm=match[1], function=match[2], dim=int(match[3]), number=None)
    return said


def _unswapped(facts: list[Facts]) -> list[Facts]:
    """Correct files named Algorithm_D_Function, which show as dimensions such as 1, 3 and 4."""
    pairs = [(function_number(said.function), said.dim) for said in facts if said.dim]
    firsts, seconds = {pair[0] for pair in pairs}, {pair[1] for pair in pairs}
    if not firsts <= USUAL_DIMS or len(seconds - USUAL_DIMS) < 3 or max(seconds) > 30:
        return facts
    warnings.warn("the files are taken to be named Algorithm_D_Function", stacklevel=1)
    return [
        said._replace(function=f"F{said.dim}", dim=function_number(said.function) or 0)
        if said.dim
        else said
        for said in facts
    ]


def _stated(options: Options) -> Facts:
    function = str(options.function or "")
    said = function_of(function, options) or Facts(function=function)
    return said._replace(
        algorithm=options.algorithm or "", suite=suite_of(options.suite or ""), dim=options.dim or 0
    )


def _read_export(file: Path, entry: dict[str, Any], options: Options) -> list[Found]:
    """A file of ``abcjax export``, whose index has its exact labels."""
    dim = int(file.stem.rpartition("_")[2])
    said = Facts(options.algorithm or entry["algorithm"], entry["suite"], entry["function"], dim)
    (part,) = parts_of(file, options.encoding)
    (found,) = read_part(part, said, str(file), replace(options, runs_in="columns", decimal="."))
    found.measure, found.max_evals = entry["measure"], entry["max_evals"]
    found.reconstruction, found.numbering = entry["reconstruction"], "official"
    if found.history is not None and found.history.shape[1] == cec_files.ROWS_WITH_COUNTS:
        found.evals = found.history[:, -1].astype(np.int64)
        found.history, found.results = found.history[:, :-1], found.history[:, -2]
    return [found]


def _read_file(file: Path, said: Facts, options: Options) -> list[Found]:
    parts = parts_of(file, options.encoding)
    said = said.over(scalar_facts(parts))
    parts = chosen(parts, said, file, options)
    inner = [part_facts(part, options) for part in parts]
    distinct = len({one.algorithm for one in inner}) > 1
    found, passed = [], []
    for part, own in zip(parts, inner, strict=True):
        facts = _stated(options).over(own if distinct else own._replace(algorithm=""))
        place = ", ".join([str(file), *part.names])
        try:
            read = read_part(part, facts.over(said._replace(algorithm="")), place, options)
        except NotResultsError as error:
            passed.append(error)
            continue
        if nameless := [one for one in read if not one.algorithm]:
            name = _by_name(file, nameless, options) or own.algorithm
            # results_5_10.txt is called after its folder or, given alone, "results".
            fallback = said.algorithm or re.sub(r"([ _-]+[A-Za-z]?\d+D?)+$", "", file.stem)
            for one in nameless:
                one.algorithm, one.named = name or fallback, bool(name)
        found += read
    if not found:
        raise passed[0] if passed else NotResultsError(f"{file} is empty")
    _say_passed_over(list(map(str, passed)), "sheet")
    return found


def _by_name(file: Path, found: list[Found], options: Options) -> str:
    """The algorithm in a file's name. A plain list of runs keeps a name that says nothing else."""
    said = _name_facts(file, options)
    tagged = said.suite or said.dim or said.function or said.run is not None
    tagged = tagged or any(one.dim == said.number for one in found)
    own_function = said.number is not None and all(
        one.function == f"F{said.number}" for one in found
    )
    listing = found[0].layout.startswith("column") and file.suffix.lower() in (".csv", ".tsv")
    return (
        file.stem if said.algorithm and listing and not (tagged or own_function) else said.algorithm
    )
