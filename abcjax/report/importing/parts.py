"""Which sheets of a workbook, or variables of a MAT-file, hold results, and of what."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from abcjax.report.importing.found import Found, NotResultsError, Options, listed
from abcjax.report.importing.headings import RESULTS, role_of
from abcjax.report.importing.names import Facts, facts_of
from abcjax.report.importing.tables import read_matrix, read_table
from abcjax.report.importing.workbooks import Part

_OF_RESULTS = {"", *RESULTS, "best", "runs"}


def read_part(part: Part, facts: Facts, place: str, options: Options) -> list[Found]:
    if not isinstance(part.content, np.ndarray):
        return read_table(part.content, facts, place, options)
    if part.content.ndim > 2:
        raise ValueError(
            f"{place} has {part.content.ndim} axes, and nothing says which is which; "
            "save a matrix for each function"
        )
    return read_matrix(np.atleast_2d(part.content), facts, place, options)


def part_facts(part: Part, options: Options) -> Facts:
    said = Facts()
    for name in reversed(part.names):
        if cell := re.fullmatch(r"\{(\d+)\}", name):
            said = said.over(Facts(number=int(cell[1])))
        else:
            own = facts_of(name, options)
            said = said.over(own._replace(algorithm="") if role_of(name) else own)
    return said


def scalar_facts(parts: list[Part]) -> Facts:
    """Read facts from scalar variables such as ``func_num`` and ``D``."""
    said = Facts()
    for part in parts:
        if isinstance(part.content, np.ndarray) and part.content.size == 1:
            role, number = role_of(part.names[-1]), part.content.item()
            if 0 < number < 2**31 and number == int(number):
                meanings = {
                    "dim": Facts(dim=int(number)),
                    "function": Facts(function=f"F{number:.0f}"),
                }
                said = said.over(meanings.get(role, Facts()))
    return said


def chosen(parts: list[Part], said: Facts, file: Path, options: Options) -> list[Part]:
    """The parts that hold results, in a file of whose results ``said`` is known."""
    names = listed(list(dict.fromkeys(part.names[0] for part in parts if part.names)))
    if options.sheet and names:
        wanted = options.sheet.casefold()
        if not (parts := [part for part in parts if wanted in map(str.casefold, part.names)]):
            raise NotResultsError(f"{file} has no {options.sheet!r}; choose from {names}")
        return parts
    sheets = [part for part in parts if isinstance(part.content, list)]
    parts = _narrowed(parts, lambda part: isinstance(part.content, list) or part.content.size > 1)
    parts = _narrowed(parts, lambda part: set(map(role_of, part.names)) <= _OF_RESULTS)
    if left := sorted(part.names[0] for part in set(sheets) - set(parts)):
        warnings.warn(f"{file}: passed over {listed(left)}; --sheet reads one", stacklevel=1)
    kinds = {part_facts(part, options)._replace(algorithm="", leaning="") for part in parts}
    if len(parts) > 1 and len(kinds) == 1 and said.algorithm and (said.function or said.number):
        # Nothing tells them apart, so only one can be the results.
        parts = _narrowed(parts, lambda part: part_facts(part, options).leaning == "error")
        parts = _narrowed(parts, lambda part: not part_facts(part, options).algorithm)
        if len(parts) > 1:
            raise ValueError(f"{file} holds {names}; choose the results with --sheet")
    return parts


def _narrowed(parts: list[Part], test: Callable[[Part], Any]) -> list[Part]:
    return [part for part in parts if test(part)] or parts
