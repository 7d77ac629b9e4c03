"""Reading any object as a mapping from keys to what it holds."""

import collections
import contextlib
import copyreg
import ctypes
import dataclasses
import dis
import hashlib
import importlib
import importlib.machinery
import importlib.util
import itertools
import os
import pickle
import re
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from abcjax.tracing import sources
from abcjax.tracing.identity import digest_of
from abcjax.tracing.installed import is_core_file, metadata_of
from abcjax.tracing.reach import (
    GENERATORS,
    LINKS,
    WRAPPERS,
    attributes,
    inner_code,
    is_core,
    is_users,
    module_name,
)

ATOMS = (str, bytes, int, float, complex, type(None), np.generic)
SEQUENCES = (list, tuple, collections.deque)
_CODE = (types.FunctionType, types.ModuleType, type)
_PLAIN = (*ATOMS, *SEQUENCES, dict, set, frozenset, np.ndarray, jax.Array, types.SimpleNamespace)
_ANY_GLOBAL = {"globals", "eval", "exec"}
_ANY_ATTRIBUTE = {"eval", "exec", "getattr", "vars", "__dict__", "getmembers", "attrgetter"}
# The private attributes of these packages' objects are caches, thread ids and handles.
_PUBLIC_ONLY = ("abcjax", "jax", "jaxlib", "asyncio", "concurrent", "multiprocessing", "threading")
_LONGEST_ITEMIZED = 256
CONTENT = "[...]"
"""The key of contents that are digested in one piece."""


@dataclasses.dataclass
class Node:
    """An object as it was first read."""

    thing: Any
    held: dict[str, Any]
    changed: set[str] = dataclasses.field(default_factory=set)
    """The keys that have changed since."""
    modules: set[str] = dataclasses.field(default_factory=set)
    """The modules that define it, or that it imports."""
    strings: set[str] = dataclasses.field(default_factory=set)
    """The strings in it, which may name files and folders."""


class Reader:
    """Reads objects one at a time."""

    def __init__(self) -> None:
        self.names: set[str] = set()
        """The names and strings in the code read so far. They choose among a module's variables."""

    def read(self, thing: Any) -> Node:
        node = Node(thing, {}, modules={module_name(thing)})
        if isinstance(thing, types.FunctionType):
            self._read_function(thing, node)
        elif isinstance(thing, types.ModuleType):
            named = None if self.names & _ANY_ATTRIBUTE and is_users(thing) else self.names
            node.held = {".__name__": thing.__name__} | _variables(thing, vars(thing), named)
        else:
            node.held = _held_by(thing)
            node.modules |= _defining_modules(thing) if callable(thing) else set()
        node.strings |= {one for one in node.held.values() if isinstance(one, str)}
        return node

    def _read_function(self, function: types.FunctionType, node: Node) -> None:
        code = function.__code__
        held = {".__name__": function.__name__, ".__defaults__": function.__defaults__}
        node.held = held | {".__kwdefaults__": function.__kwdefaults__}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # not assigned yet
                node.held[f".<{name}>"] = cell.cell_contents
        if not _is_read(function):
            return
        codes = list(inner_code(code))
        names = {name for one in codes for name in one.co_names}
        strings = {text for one in codes for text in one.co_consts if isinstance(text, str)}
        self.names |= names | strings
        node.held[".__code__"] = sources.bytecode_digest(code)
        node.held |= {f".{key}": value for key, value in vars(function).items()}
        steps = [step for one in codes for step in sources.instructions(one)]
        used = {step.argval for step in steps if step.opname.endswith(("_GLOBAL", "LOAD_NAME"))}
        named = None if used & _ANY_GLOBAL and is_users(function) else used
        node.held |= _variables(function, function.__globals__, named)
        if names & {"environ", "getenv"}:
            node.held |= {f".environ[{text!r}]": os.environ.get(text) for text in sorted(strings)}
        imports = list(_imports(steps, function.__globals__))
        if names & {"import_module", "__import__"}:
            imports += [(text, ()) for text in sorted(strings)]
        for name, members in imports:
            node.modules.add(name.partition(".")[0])
            if is_users(function) and (module := _users_module(name, members)):
                node.held[f".import {name}"] = module
        node.strings |= {*strings, os.path.dirname(code.co_filename)}


def _defining_modules(function: Any) -> set[str]:
    """Name the modules that define a callable. Some compiled ones, such as f2py's, do not say."""
    if isinstance(name := getattr(function, "__module__", None), str):
        return {name}
    compiled = tuple(importlib.machinery.EXTENSION_SUFFIXES)
    return {
        name
        for name, module in dict(sys.modules).items()
        if (sources.location(name) or "").endswith(compiled)
        and any(value is function for value in list(vars(module).values()))
    }


def _is_read(code: Any) -> bool:
    """Whether a function's variables are followed: it is the user's, or a small library's."""
    if is_users(code) or is_core(code):
        return not is_core(code)
    info = metadata_of(sources.location(module_name(code)) or "")
    return info is not None and sources.is_small_library(info)


def _variables(code: Any, variables: dict[str, Any], names: set[str] | None) -> dict[str, Any]:
    """The named variables of a function or module, or all; of a library's, not its caches."""
    if is_core(code):
        return {}
    variables = dict(variables)
    chosen = sorted(variables.keys() if names is None else variables.keys() & names)
    if not is_users(code):
        is_read = _is_read(code)
        chosen = [
            name
            for name in chosen
            if (is_read and isinstance(variables[name], _CODE))
            or (_is_plain(variables[name]) and not name.startswith("_"))
        ]
    return {f"{module_name(code)}.{n}".lstrip("."): variables[n] for n in chosen if n[-2:] != "__"}


def _is_plain(value: Any) -> bool:
    return isinstance(value, _PLAIN) or dataclasses.is_dataclass(type(value))


def _imports(steps: list[dis.Instruction], variables: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """The module of each import statement, with the names that are taken from it."""
    for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            with contextlib.suppress(ImportError):
                name = "." * level.argval + step.argval
                yield (
                    importlib.util.resolve_name(name, variables.get("__package__")),
                    members.argval,
                )


def _users_module(name: str, members: Any) -> types.ModuleType | None:
    """Import a module unless it is a library's: the function may not have done so yet."""
    file = sources.location(name.partition(".")[0])
    if file is None or not (is_core_file(file) or metadata_of(file)):
        with contextlib.suppress(Exception, SystemExit):
            __import__(name, fromlist=members or ())
            module = importlib.import_module(name)
            return None if is_core(module) else module
    return None


def _held_by(thing: Any) -> dict[str, Any]:
    """What a class or an instance holds."""
    if isinstance(thing, type):
        bases = thing.__bases__ if is_users(thing) else ()
        own = {"__name__": thing.__name__} | attributes(thing, is_users(thing))
        return _dotted(own | {f"__bases__[{n}]": base for n, base in enumerate(bases)})
    held = {".__class__": type(thing)}
    if isinstance(thing, GENERATORS):  # the state moves; an unseeded one has 128 random bits
        seeds = getattr(getattr(thing, "bit_generator", thing), "seed_seq", None)
        seed = getattr(seeds, "entropy", None)
        return held | {".seed": seed if isinstance(seed, int) and seed < 2**64 else None}
    if isinstance(thing, ctypes.CDLL):
        return held | {".file": str(thing._name)}
    if isinstance(thing, ctypes._CFuncPtr):  # type: ignore[attr-defined]
        return held | {".library": thing._objects, ".name": getattr(thing, "__name__", None)}
    if isinstance(thing, os.PathLike):
        return held | {".path": os.fspath(thing)}
    own = attributes(thing, module_name(thing).partition(".")[0] not in _PUBLIC_ONLY)
    if isinstance(thing, WRAPPERS):
        links = {link: getattr(thing, link, None) for link in (*LINKS, "__name__")}
        return held | _dotted(links | (own if is_users(thing) else {}))
    if "__wrapped__" in own and not is_users(thing):  # the rest is what it has compiled or cached
        return held | _dotted({name: value for name, value in own.items() if callable(value)})
    if isinstance(thing, collections.defaultdict):
        own["default_factory"] = thing.default_factory
    with contextlib.suppress(Exception):  # it cannot be read, as a file or a lock cannot
        if (items := _items(thing)) is not None:
            return held | _dotted(own) | items
        if _has_hidden_state(thing):
            return held | _pickled(thing)
    # Of the environment, only the variables that the code names are read.
    return held if thing is os.environ else held | _dotted(own)


def _dotted(own: Mapping[str, Any]) -> dict[str, Any]:
    return {f".{name}": own[name] for name in sorted(own, key=str)}


def _items(thing: Any) -> dict[str, Any] | None:
    """The items of a container or an array; None for anything else."""
    if isinstance(thing, dict | types.MappingProxyType):
        items = {}
        pairs = dict.items(thing) if isinstance(thing, dict) else thing.items()
        for n, (key, value) in enumerate(list(pairs)):
            if isinstance(key, ATOMS):
                items[f"[{text_of(key)}]"] = value
            else:
                items |= {f"[key {n}]": key, f"[value {n}]": value}
        return items
    if isinstance(thing, np.ndarray | jax.Array) and thing.dtype != object:
        return {CONTENT: digest_of(thing)}
    if isinstance(thing, np.ndarray):
        values = [str(thing.shape), *thing.flat]
    elif isinstance(thing, set | frozenset):
        values = sorted(thing, key=lambda one: re.sub("0x[0-9a-f]+", "", repr(one)))
    elif isinstance(thing, SEQUENCES):
        values = list(thing)
    elif isinstance(thing, itertools.count):
        return {CONTENT: repr(thing)}
    elif hasattr(type(thing), "__dlpack__"):  # a tensor, whose pickle may hold its address
        return {CONTENT: sources.text_digest(repr(thing.tolist()))}
    else:
        return None
    if len(values) > _LONGEST_ITEMIZED and all(isinstance(one, ATOMS) for one in values):
        return {CONTENT: sources.text_digest(" ".join(map(text_of, values)))}
    return {f"[{n}]": value for n, value in enumerate(values)}


def _has_hidden_state(thing: Any) -> bool:
    """Whether a library's object pickles as something other than its attributes."""
    kind, hooks = type(thing), ("__reduce_ex__", "__reduce__", "__getstate__", "__getnewargs__")
    if is_users(kind) or isinstance(thing, types.SimpleNamespace):
        return False
    own = (getattr(kind, hook, None) is not getattr(object, hook, None) for hook in hooks)
    return kind in copyreg.dispatch_table or any(own)


def _pickled(thing: Any) -> dict[str, Any]:
    """A digest of an object's pickle, and the code and the user's objects within it."""
    digest = hashlib.sha256()
    inner: list[Any] = []

    class Pickler(pickle.Pickler):
        def persistent_id(self, part: Any) -> Any:
            if type(part) in (set, frozenset):
                return sorted(map(repr, part))
            if isinstance(part, _CODE + GENERATORS) or is_users(part):
                inner.append(part)
                return len(inner)
            return None

    pickler = Pickler(types.SimpleNamespace(write=digest.update), 4)
    pickler.fast = True  # or the bytes would depend on which equal strings are one object
    pickler.dump(thing)
    return {CONTENT: digest.hexdigest()} | {f"[{n}]": part for n, part in enumerate(inner)}


def text_of(atom: Any) -> str:
    return hex(atom) if type(atom) is int and atom.bit_length() > 64 else repr(atom)
