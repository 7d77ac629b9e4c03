"""Reading a study file, and correcting the syntax errors that have only one meaning."""

import itertools
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from abcjax.study.description import STUDY_KEYS, Description, checked
from abcjax.text.files import read_text

FORMAT_VERSION = 1
MOST_CHARACTERS = 2**20

_STRING_OR_COMMENT = re.compile(r""""(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*""")
_HIDDEN = "\0"
_INNERMOST_LIST = re.compile(r"\[[^\[\]{}]*\]")
_COMMA_IN_NUMBER = re.compile(r"(?<=\d),(?=\d)")
# 300,000 may be three hundred thousand or three hundred.
_MAYBE_THOUSANDS = re.compile(r"(?<![\d,])[1-9]\d{0,2},\d{3}(?!\d)")
_LONE_NUMBER = re.compile(r"([\w-]+)([ \t]*=[ \t]*)([-+]?\d+,\d+(?:[eE][-+]?\d+)?)(?![\w.]|,\d)")
_COUNT_WITH_POINT = re.compile(r"(?i)(?:evals|cycles|dim|runs|limit)\s*=\s*(\d{1,3}\.000)(?![\w.])")
_LIST_KEYS = ("dim", "dims", "functions", "bounds", "integrality")


def read_description(path: Path, encoding: str | None = None) -> Description:
    """The study in a TOML file."""
    text = unicodedata.normalize("NFC", read_text(path, encoding))
    if len(text) > MOST_CHARACTERS:
        raise ValueError(f"{path} is longer than the limit of {MOST_CHARACTERS} characters")
    try:
        table = checked(_parse(text), STUDY_KEYS, "a study")
    except RecursionError:
        raise ValueError(f"{path}: its lists are nested too deeply") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if str(table.get("version", FORMAT_VERSION)) != str(FORMAT_VERSION):
        raise ValueError(
            f"{path} has version {table['version']!r}; this abcjax reads version {FORMAT_VERSION}"
        )
    return Description(table, path.parent)


def _parse(text: str) -> dict[str, Any]:
    _refuse_doubtful_numbers(_STRING_OR_COMMENT.sub(_HIDDEN, text))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        pass
    try:
        return tomllib.loads(_mended(text))
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        shown = f": {line[:80]}" if line else ""
        raise ValueError(f'not TOML, where text needs "quotes": {error}{shown}') from None


def _refuse_doubtful_numbers(code: str) -> None:
    """Refuse what is valid TOML but probably means something else."""
    if found := _COUNT_WITH_POINT.search(code):
        raise _ambiguous(found, found[1], found[1].replace(".", ""), f"{float(found[1]):g}")
    for found in _INNERMOST_LIST.finditer(code):
        items = re.split(r",\s+", found[0][1:-1].strip())
        doubtful = [item for item in items if re.fullmatch(r"[-+]?\d+,\d+", item)]
        of_dims = re.search(r"(?i)dims?\s*=\s*$", code[max(found.start() - 40, 0) : found.start()])
        if doubtful and len(items) > 1 and not of_dims:
            first = doubtful[0]
            raise _ambiguous(found, first, first.replace(",", "."), first.replace(",", ", "))


def _ambiguous(found: re.Match[str], number: str, *readings: str) -> ValueError:
    line = found.string.count("\n", 0, found.start()) + 1
    return ValueError(f"line {line}: {number} is ambiguous; write {' or '.join(readings)}")


def _mended(text: str) -> str:
    """The text as TOML, with every line where it was."""
    text = re.sub("[“”„]", '"', _without_title(text))
    kept = iter(_STRING_OR_COMMENT.findall(text))
    code = _STRING_OR_COMMENT.sub(_HIDDEN, text)
    code = re.sub(r"[^\S\n]", " ", code).replace("\ufeff", "").replace("−", "-")
    code = re.sub(rf"(?m)^[ ,;`]+$|;[ ;]*(?={_HIDDEN}?$)(?![^\[]*\])", "", code)
    code = re.sub(r"(?i)\b(true|false)\b", lambda word: word[0].lower(), code)
    code = _INNERMOST_LIST.sub(_mended_list, code)
    code = _LONE_NUMBER.sub(_mended_number, code).replace(";", ",")
    return re.sub(_HIDDEN, lambda _: next(kept), code)


def _without_title(text: str) -> str:
    def is_title(line: str) -> bool:
        word = re.match(r"\s*([\w-]*)", line.lower())[1].replace("-", "_")  # type: ignore[index]
        starts_the_study = re.match(r"\s*(\[|[\w.\"'-]+\s*=)", line)
        return not starts_the_study and not {word, word + "s"} & set(STUDY_KEYS)

    lines = text.split("\n")
    count = sum(1 for _ in itertools.takewhile(is_title, lines))
    return text if count == len(lines) else "\n" * count + "\n".join(lines[count:])


def _mended_list(found: re.Match[str]) -> str:
    """Read commas inside numbers as decimal marks, if semicolons separate the items."""
    if ";" not in found[0]:
        return found[0]
    return _decimal_points(found[0], found)


def _mended_number(found: re.Match[str]) -> str:
    key, equals, number = found.groups()
    if key.lower() in _LIST_KEYS:
        return found[0]
    return key + equals + _decimal_points(number, found)


def _decimal_points(numbers: str, found: re.Match[str]) -> str:
    if doubtful := _MAYBE_THOUSANDS.search(numbers):
        raise _ambiguous(
            found, doubtful[0], *(doubtful[0].replace(",", mark) for mark in ("", "."))
        )
    return _COMMA_IN_NUMBER.sub(".", numbers)
