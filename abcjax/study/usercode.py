"""Users' own functions and classes: finding them by name, and reading their source."""

import ast
import functools
import hashlib
import importlib
import inspect
import sys
import textwrap
from pathlib import Path
from typing import Any

import jax

# What was imported by name may exist on this machine only, so clusters are sent its code.
local_modules: set[str] = set()


def import_object(reference: str, folder: Path = Path(), *, x64: bool = True) -> Any:
    """The object named ``module:name`` or ``path/file.py:name``, looked for in ``folder`` first."""
    place, _, attribute = reference.strip().rpartition(":")
    if not place or not attribute:
        raise ValueError(f"expected module:name or file.py:name, got {reference!r}")
    file = (folder / place).resolve() if place.endswith(".py") else None
    if file is not None:
        if not file.is_file():
            raise ValueError(f"cannot import {reference!r}: there is no file {file}")
        folder, place = file.parent, file.stem
    if str(folder.resolve()) not in sys.path:
        sys.path.insert(0, str(folder.resolve()))
    importlib.invalidate_caches()
    try:
        # Arrays that the module makes as it loads would otherwise be rounded to float32.
        with jax.enable_x64(x64):
            module = importlib.import_module(place)
    except Exception as error:
        raise ValueError(f"cannot import {reference!r}: {type(error).__name__}: {error}") from error
    origin = Path(getattr(module, "__file__", None) or "/").resolve()
    if file is not None and origin != file:
        raise ValueError(f"cannot import {file}: another module is named {place!r}; rename it")
    package = place.partition(".")[0]
    if package != "abcjax" and (folder / package).resolve() in (
        origin.with_suffix(""),
        *origin.parents,
    ):
        local_modules.add(package)
    try:
        return functools.reduce(getattr, attribute.split("."), module)
    except AttributeError:
        own = [
            name
            for name, value in vars(module).items()
            if callable(value) and not name.startswith("_")
        ]
        has = ", ".join(own[:20]) or "no functions"
        raise ValueError(f"{place} has no {attribute!r}; it has {has}") from None


def code_digest(thing: Any) -> str | None:
    """A digest of a user's function or class that ignores comments and layout.

    Cells stored without signatures have only this. It is None for abcjax's own code, and where
    the source cannot be found.
    """
    while isinstance(thing, functools.partial):
        thing = thing.func
    if not (inspect.isroutine(thing) or inspect.isclass(thing) or hasattr(thing, "__wrapped__")):
        thing = type(thing)
    if (getattr(thing, "__module__", None) or "").partition(".")[0] == "abcjax":
        return None
    try:
        text = syntax_of(thing, is_lambda=getattr(thing, "__name__", None) == "<lambda>")
    except (OSError, TypeError, SyntaxError):
        return None
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def syntax_of(thing: Any, *, is_lambda: bool) -> str:
    """The source without comments and layout."""
    tree = ast.parse(textwrap.dedent(inspect.getsource(thing)))
    # The source of a lambda is its whole line, of which the rest may change freely.
    lambdas = [node for node in ast.walk(tree) if isinstance(node, ast.Lambda)]
    return "".join(map(ast.unparse, lambdas)) if is_lambda else ast.unparse(tree)
