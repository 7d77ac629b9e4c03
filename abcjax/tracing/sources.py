"""Digests of code: of a function, of source files, and of installed distributions."""

import ast
import base64
import bisect
import contextlib
import csv
import dis
import functools
import hashlib
import importlib.util
import os
import re
import sys
import types
from collections.abc import Iterable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

from abcjax.tracing.identity import once
from abcjax.tracing.installed import is_core_file, metadata_of

_LARGEST_HASHED_FILE = 2**30  # bytes
_MOST_MODULES_IN_A_SMALL_LIBRARY = 30
# Their upgrades do not count, as they do not for built-in algorithms and problems.
_TOOLCHAIN = ("abcjax", "jax", "jaxlib")


def text_digest(text: str) -> str:
    """A short digest of any text."""
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]


def instructions(code: types.CodeType) -> list[dis.Instruction]:
    """The bytecode, less the instructions that only mark lines or pad."""
    steps = dis.get_instructions(code)
    return [step for step in steps if step.opname not in ("NOP", "EXTENDED_ARG", "NOT_TAKEN")]


@functools.lru_cache(4096)
def bytecode_digest(code: types.CodeType) -> str:
    """A digest of the code that runs, without its layout. It needs no source file."""
    steps = instructions(code)
    position = functools.partial(bisect.bisect_left, [step.offset for step in steps])
    counts = (code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount)
    parts: list[Any] = [counts, code.co_varnames]
    for step in steps:
        value = position(step.argval) if step.opcode in dis.hasjrel else step.argval
        if isinstance(value, types.CodeType):
            value = bytecode_digest(value)
        parts.append((step.opname, sorted(map(repr, value)) if type(value) is frozenset else value))
    for handler in dis.Bytecode(code).exception_entries:  # type: ignore[attr-defined]
        parts.append([position(offset) for offset in (handler.start, handler.end, handler.target)])
    return text_digest(repr(parts))


def file_digest(path: str | Path, *, as_syntax: bool = True) -> str | None:
    """A digest of a file; for Python source, without comments and layout. None if it is no file."""
    try:
        if not os.path.isfile(path):
            return None
        stat = os.stat(path)
        if as_syntax and str(path).endswith(".py"):
            with contextlib.suppress(SyntaxError, ValueError, RecursionError):
                return _parsed(Path(path).read_bytes())[0]
        if stat.st_size > _LARGEST_HASHED_FILE:
            return f"{stat.st_size} bytes at {stat.st_mtime_ns}"
        with open(path, "rb") as file:
            digest = hashlib.file_digest(file, "sha256").digest()
    except OSError:
        return None
    return "sha256=" + base64.urlsafe_b64encode(digest).decode().rstrip("=")  # as in a RECORD


@functools.lru_cache(1024)
def _parsed(source: bytes) -> tuple[str, list[str]]:
    """A digest of a module's syntax, and the names that it imports unconditionally."""
    tree, names = ast.parse(source), []
    for node in ast.walk(tree):
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            node.value = ast.Constant("")  # a docstring
    for statement in tree.body:
        if isinstance(statement, ast.Import):
            names += [alias.name for alias in statement.names]
        elif isinstance(statement, ast.ImportFrom):
            base = "." * statement.level + (statement.module or "")
            prefix = base + "." * bool(statement.module)
            names += [base, *(prefix + alias.name for alias in statement.names)]
    return text_digest(ast.dump(tree)), names


def location(name: str) -> str | None:
    """A module's file, or a namespace package's folder. Nothing is imported."""
    if name in sys.modules:
        variables = getattr(sys.modules[name], "__dict__", {})
        return variables.get("__file__") or next(iter(variables.get("__path__", ())), None)
    spec = importlib.util.find_spec(name) if name.isidentifier() else None
    if spec is None:
        return None
    folders = iter(spec.submodule_search_locations or ())
    return spec.origin if spec.has_location else next(folders, None)


def module_digests(name: str) -> dict[str, str]:
    """Digests, by name, of a module's file or distribution and of all that it depends on.

    The main script is left out: it also holds the study's own options, such as ``keep``.
    """
    return once(("module digests", name), lambda: dict(_module_digests(name, {"__main__"})))


def _module_digests(name: str, seen: set[str]) -> Iterator[tuple[str, str]]:
    if name in seen or name.partition(".")[0] in _TOOLCHAIN or not (file := location(name)):
        return
    seen.add(name)
    if info := metadata_of(file):
        yield from _library_digests(metadata.PathDistribution(info), seen)
    elif not is_core_file(file) and (digest := file_digest(file)):
        yield f"the module {name}", digest
        package = getattr(sys.modules.get(name), "__package__", None)
        with contextlib.suppress(OSError, SyntaxError, ValueError, ImportError):
            for other in _parsed(Path(file).read_bytes())[1] if file.endswith(".py") else ():
                yield from _module_digests(importlib.util.resolve_name(other, package), seen)


def _library_digests(library: metadata.Distribution, seen: set[str]) -> Iterator[tuple[str, str]]:
    about = library.metadata
    label = f"the library {about['Name']}"
    if label in seen or about["Name"] in _TOOLCHAIN:
        return
    seen.add(label)
    yield label, once(label, lambda: text_digest(repr((about["Version"], _contents(library)))))
    for requirement in library.requires or ():
        if not re.search(r"\bextra\s*==", requirement):
            with contextlib.suppress(metadata.PackageNotFoundError):
                needed = metadata.distribution(re.split(r"[^\w.-]", requirement)[0])
                yield from _library_digests(needed, seen)


def _contents(library: metadata.Distribution) -> list[tuple[str, str | None]]:
    """A digest of each file. In a large library, only files touched since install are read."""
    root, listed = Path(str(library.locate_file(""))), _listed(library)
    records = [name for name in listed if name.endswith(".dist-info/RECORD")]
    is_short = _is_short(listed)
    installed = _modified(root / records[0]) if records and not is_short else 0
    return [
        (
            name,
            digest
            if digest and 0 < _modified(root / name) <= installed
            else file_digest(root / name, as_syntax=is_short),
        )
        for name, digest in sorted(listed.items())
        if not re.search(r"^\.\.|\.dist-info/|__pycache__|\.pth$", name)
    ]


def _listed(library: metadata.Distribution) -> dict[str, str]:
    """The files of a distribution, with the digests that its installer recorded."""
    if record := library.read_text("RECORD"):
        return {row[0]: "".join(row[1:2]) for row in csv.reader(record.splitlines()) if row}
    root = Path(str(library.locate_file("")))
    tops = (library.read_text("top_level.txt") or library.name.lower().replace("-", "_")).split()
    files = (file for top in tops for kind in (".*", "/**/*") for file in root.glob(top + kind))
    return {file.relative_to(root).as_posix(): "" for file in files}


def _modified(path: Path) -> int:
    try:
        return path.stat().st_mtime_ns
    except OSError:
        return 0


def _is_short(files: Iterable[str]) -> bool:
    return sum(name.endswith(".py") for name in files) <= _MOST_MODULES_IN_A_SMALL_LIBRARY


@functools.cache
def is_small_library(info: Path) -> bool:
    """Whether a distribution is small enough to be read as closely as the user's own files."""
    return _is_short(_listed(metadata.PathDistribution(info)))
