"""The sheets of a workbook and the variables of a MAT-file, as text tables or as matrices."""

import contextlib
import csv
import io
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from abcjax.report.importing.headings import RESULTS, role_of
from abcjax.text.files import check_size, read_bytes, read_utf8

# A workbook is read far more slowly than text.
MOST_WORKBOOK_BYTES = 64 * 2**20
MOST_ENTRIES = 2**25

_MOST_PARTS = 10_000


@dataclass(frozen=True, eq=False)
class Part:
    names: tuple[str, ...]
    """The sheet, or the variable and the fields within it; none for a text file."""
    content: list[bytes] | np.ndarray


def parts_of(file: Path, encoding: str | None) -> list[Part]:
    """The tables in a file of any kind. The kind is told by content, since suffixes often lie."""
    start = b""
    if file.is_file():  # a pipe can be read only once
        with file.open("rb") as stream:
            start = stream.read(16)
    if start.startswith(b"MATLAB 7.3"):
        raise ValueError(f"{file} is a MAT-file of version 7.3; in MATLAB, save it with -v7")
    if start.startswith(b"MATLAB 5.0") or (file.suffix.lower() == ".mat" and b"\0" in start):
        with _reading(file, "MAT-file"):
            return _variables(read_bytes(file), file)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        with _reading(file, "workbook"):
            sheets = _sheets(read_bytes(file), file)
            return [Part((name,), [text]) for name, rows in sheets if (text := _text(rows, file))]
    return [Part((), [read_utf8(file, encoding)])]


@contextlib.contextmanager
def _reading(file: Path, kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and other things that are not read
            yield
    except ImportError as error:
        raise ValueError(
            f"{file} needs another package, or to be saved as .xlsx: {error}"
        ) from None
    except Exception as error:  # a damaged file fails in a dozen ways
        if isinstance(error, MemoryError) or str(error).startswith(str(file)):
            raise
        raise ValueError(f"{file} cannot be read as a {kind}: {error}") from None


def _sheets(data: bytes, file: Path) -> Iterator[tuple[str, Iterable[Iterable[Any]]]]:
    members: list[zipfile.ZipInfo] = []
    if data.startswith(b"PK"):
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
        if not {"[Content_Types].xml", "content.xml"} & {member.filename for member in members}:
            raise ValueError(f"{file} is an archive; unpack it, and give its folder")
    size = sum(member.file_size for member in members) or len(data)
    check_size(size, f"{file}, unpacked,", MOST_WORKBOOK_BYTES)
    if not any(member.filename == "xl/workbook.xml" for member in members):
        import pandas as pd

        frames = pd.read_excel(
            io.BytesIO(data), sheet_name=None, header=None, dtype=object, na_filter=False
        )
        # All that is NaN here was an error such as #N/A.
        yield from ((name, frame.fillna("#N/A").to_numpy()) for name, frame in frames.items())
        return
    # pandas would pad each sheet to a rectangle, which one far-off entry makes enormous.
    import openpyxl

    with contextlib.closing(
        openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    ) as book:
        for sheet in book.worksheets:
            sheet.reset_dimensions()
            yield sheet.title, sheet.iter_rows(values_only=True)


def _text(rows: Iterable[Iterable[Any]], file: Path) -> bytes:
    """Rows as CSV with a line for each, so that a line's number is the row's."""
    output, entries = io.StringIO(), 0
    writer = csv.writer(output, delimiter="\t", lineterminator="\n")
    for row in rows:
        fields = [" ".join(entry.split()) if isinstance(entry, str) else entry for entry in row]
        entries += len(fields)
        _check_entries(entries, file)
        check_size(output.tell(), f"{file}, as text,")
        writer.writerow([*fields, None] if fields else [])
    text = output.getvalue()
    return text.encode() if text.strip('\t\n"') else b""


def _check_entries(count: int, file: Path) -> None:
    if count > MOST_ENTRIES:
        raise ValueError(f"{file} has more than the limit of {MOST_ENTRIES:,} entries")


def _variables(data: bytes, file: Path) -> list[Part]:
    import scipy.io

    check_size(_unpacked_size(data), f"{file}, unpacked,")
    loaded = scipy.io.loadmat(io.BytesIO(data), struct_as_record=False)
    parts: list[Part] = []
    entries = 0
    for names, array in _arrays((), {k: v for k, v in loaded.items() if not k.startswith("__")}):
        entries += array.size
        _check_entries(entries, file)
        if len(parts) == _MOST_PARTS:
            raise ValueError(f"{file} has more than the limit of {_MOST_PARTS:,} arrays")
        parts.append(
            Part(names, [_text(array, file)] if array.dtype == object else array.astype(float))
        )
    if not parts:
        raise ValueError(f"{file} holds no arrays of numbers; save a MATLAB table with writetable")
    return parts


def _unpacked_size(data: bytes) -> int:
    """The sum of the sizes that the variables of a MAT-file declare."""
    if not data.startswith(b"MATLAB 5.0"):
        return len(data)
    tag, offset, total = struct.Struct("<II" if data[126:128] == b"IM" else ">II"), 128, 0
    while offset + tag.size <= len(data):
        kind, size = tag.unpack_from(data, offset)
        offset += tag.size
        start = data[offset : offset + min(size, 1024)]
        compressed = kind == 15
        total += (
            tag.unpack(zlib.decompressobj().decompress(start, tag.size))[1] if compressed else size
        )
        offset += size
    return total


def _arrays(names: tuple[str, ...], value: Any) -> Iterator[tuple[tuple[str, ...], np.ndarray]]:
    """Every array of numbers within a value, and every table as an array of objects."""
    if hasattr(value, "_fieldnames"):
        value = {field: getattr(value, field) for field in value._fieldnames}
    if isinstance(value, dict):
        if (table := _table([value])) is not None:
            yield names, table
        else:
            for name, member in value.items():
                yield from _arrays((*names, name), member)
    elif not isinstance(value, np.ndarray) or not value.size:
        return
    elif value.dtype.kind in "fiu":
        yield names, value if value.ndim == 2 else np.squeeze(value)
    elif value.dtype == object:
        members = value.ravel().tolist()
        if len(members) == 1:
            yield from _arrays(names, members[0])
        elif (
            all(hasattr(member, "_fieldnames") for member in members)
            and (table := _table([vars(member) for member in members])) is not None
        ):
            yield names, table
        elif all(
            isinstance(member, np.ndarray) and member.size <= 1 and member.dtype != object
            for member in members
        ):
            yield names, np.array(_entries(value), object).reshape(len(value), -1)
        else:
            for number, member in enumerate(members, 1):
                yield from _arrays((*names, f"{{{number}}}"), member)


def _entries(value: Any) -> list[Any]:
    """The numbers or texts of a vector, or of a cell array of single ones."""
    if not isinstance(value, np.ndarray):
        return [None]
    if value.dtype != object:
        return value.ravel().tolist()
    return [next(iter(_entries(member)), None) for member in value.ravel()]


def _table(records: list[dict[str, Any]]) -> np.ndarray | None:
    """Fields such as ``func``, ``dim`` and ``error`` as columns, which a single value fills."""
    names = [
        name
        for name, value in records[0].items()
        if role_of(name) not in ("", "other")
        and isinstance(value, np.ndarray)
        and value.size == max(value.shape)
    ]
    roles = set(map(role_of, names))
    if "function" not in roles or not roles & {*RESULTS, "mean", "best"}:
        return None
    rows: list[Any] = [names]
    for record in records:
        columns = [_entries(record[name]) for name in names]
        length = max(map(len, columns))
        if any(len(column) not in (1, length) for column in columns):
            return None
        rows += zip(*(column * (length // len(column)) for column in columns), strict=True)
    return np.array(rows, object)
