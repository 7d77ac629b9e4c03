"""Reading text files as people save them, and writing users' labels so that they stay text."""

import codecs
import hashlib
import io
import os
import re
import unicodedata
import warnings
from pathlib import Path

import numpy as np

__all__ = ["MAX_BYTES", "csv_text", "from_csv_text", "read_text", "safe_filename"]

MAX_BYTES = 256 * 2**20

_PIECE = 2**18
# The UTF-32 marks come first because one of them begins with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1f]")
_WESTERN_CHARACTER = re.compile("[\xa0-\xff€‘’“”„–—…•™]")
_WESTERN_LETTER_PAIR = re.compile("[a-zA-Z][ß-ÿ]{2}.?|.?[À-ÿ][ß-ÿ][a-z]", re.DOTALL)
_DEVICE_NAME = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?")
_FORMULA_START = re.compile(r"'|[\t\r\n]|\s*[=+\-@＝＋－＠]")


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """The text of a file, without its byte-order mark and with ``\\n`` line ends.

    UTF-8, UTF-16 and marked UTF-32 are recognised. A legacy file does not say which code page it
    is in: one that looks Western European is read as Windows-1252 with a ``UnicodeWarning``, and
    any other raises ``ValueError`` unless ``encoding`` names it. A byte-order mark overrules
    ``encoding``.
    """
    return read_utf8(path, encoding).decode()


def read_utf8(path: str | os.PathLike[str], encoding: str | None = None) -> bytes:
    """:func:`read_text` as UTF-8, which for a large file takes far less memory than a string."""
    data = read_bytes(path)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"MATLAB 5.0", b"MATLAB 7.3")):
        raise ValueError(f"{path} is a workbook, archive or MAT-file; save it as text or CSV")
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(data[:_PIECE])
    try:
        if encoding or not data.isascii():
            b"x".decode(encoding or "utf-8", "ignore")  # refuses codecs that are not for text
            data = _transcoded(data, encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; try utf-8, cp1252 or gbk") from None
    except _UndecodableError as error:
        place = f"{path}, line {error.args[0]}"
        if encoding:
            raise ValueError(f"{place}: the text is not valid {encoding}") from None
        data = data if _is_binary(data) else _legacy_text(data, place).encode()
    while data.startswith(codecs.BOM_UTF8):
        data = data[len(codecs.BOM_UTF8) :]
    data = data.rstrip(b"\x1a")  # DOS tools end a file with Ctrl-Z
    data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data
    if _is_binary(data) and (control := _CONTROL.search(data)):
        line = data.count(b"\n", 0, control.start()) + 1
        raise ValueError(
            f"{path}, line {line} holds the control character U+{ord(control[0]):04X}; "
            "delete it, unless this is not a text file"
        )
    return data


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """The content of a file that is within the limit of size."""
    with Path(path).open("rb") as file:
        size = os.fstat(file.fileno()).st_size  # 0 for a pipe
        data = b"" if size > MAX_BYTES else file.read(size or MAX_BYTES + 1)
    check_size(max(size, len(data)), str(path))
    return data


def check_size(size: int, subject: str, limit: int | None = None) -> None:
    limit = limit or MAX_BYTES
    if size > limit:
        raise ValueError(f"{subject} is larger than the limit of {limit // 2**20} MiB")


class _UndecodableError(Exception):
    """Its argument is the line."""


def _transcoded(data: bytes, encoding: str) -> bytes:
    decoder, output = codecs.getincrementaldecoder(encoding)(), io.BytesIO()
    for start in range(0, len(data), _PIECE):
        piece = data[start : start + _PIECE]
        try:
            output.write(decoder.decode(piece, final=start + _PIECE >= len(data)).encode())
        except UnicodeError as error:
            end = start + getattr(error, "start", 0)
            raise _UndecodableError(data.count(b"\n", 0, end) + 1) from None
    return output.getvalue()


def _is_binary(data: bytes) -> bool:
    """Whether there are control characters other than white space."""
    codes = np.frombuffer(data.rstrip(b"\x1a"), np.uint8)
    pieces = (codes[start : start + _PIECE] for start in range(0, len(codes), _PIECE))
    return any(piece.min() < 0x09 or (piece - 0x0E).min() < 0x20 - 0x0E for piece in pieces)


def _unmarked_utf16(data: bytes) -> str | None:
    """Detect UTF-16 without a byte order mark: in ASCII text, every other byte is zero."""
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) <= len(data) // 8:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _legacy_text(data: bytes, place: str) -> str:
    text = data.decode("cp1252", errors="replace")
    if not all(_looks_western(text, run) for run in re.finditer(r"[^\x00-\x7f]+", text)):
        raise ValueError(
            f"{place}: the text is in a legacy code page that the file does not name (gbk, "
            "shift_jis, cp1251, cp1252, ...); save it as UTF-8 or state its encoding"
        )
    warnings.warn(f"{place}: not UTF-8, so read as Windows-1252", UnicodeWarning, stacklevel=4)
    return text


def _looks_western(text: str, run: re.Match[str]) -> bool:
    """Western text has lone accents and signs; other scripts fill whole words with high bytes."""
    if len(run[0]) == 2:
        return bool(_WESTERN_LETTER_PAIR.fullmatch(text[max(run.start() - 1, 0) : run.end() + 1]))
    return bool(_WESTERN_CHARACTER.fullmatch(run[0]))


def safe_filename(label: str) -> str:
    """A portable file name for ``label``, at most 60 ASCII characters long.

    A label of lower-case letters, digits and inner ``-`` and ``.`` is kept. Any other is
    simplified and gets ``--`` and a digest, so distinct labels stay distinct even on a disk that
    ignores case. The name has no underscore, which leaves that free to join names.
    """
    plain = re.fullmatch(r"[a-z0-9]+([-.][a-z0-9]+)*", label)
    if plain and len(label) <= 60 and not _DEVICE_NAME.fullmatch(label):
        return label
    letters = unicodedata.normalize("NFKD", label).encode("ascii", "ignore").decode()
    readable = re.sub(r"[^A-Za-z0-9]+", "-", letters)[:46].strip("-") or "x"
    digest = hashlib.sha256(label.encode("utf-8", "surrogatepass")).hexdigest()[:12]
    return f"{readable}--{digest}"


def csv_text(label: str) -> str:
    """``label`` behind an apostrophe if a spreadsheet would take it for a formula.

    Quoting is left to the CSV writer.
    """
    return f"'{label}" if _FORMULA_START.match(label) else label


def from_csv_text(field: str) -> str:
    """The label that :func:`csv_text` turned into ``field``."""
    return field[1:] if field.startswith("'") and _FORMULA_START.match(field[1:]) else field
