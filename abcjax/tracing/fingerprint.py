"""Digests of all the code and data that some functions can reach.

Every object is read as a mapping from keys to what it holds, and has a path such as
``model.OPTIONS['shift']``. What is seen to change while the functions run is a log, a counter or
a cache. Its path is stored beside the digests, and left out when they are taken again.
"""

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
from collections.abc import Callable, Collection, Iterator, Mapping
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

_ATOMS = (str, bytes, int, float, complex, type(None), np.generic)
_SEQUENCES = (list, tuple, collections.deque)
_CODE = (types.FunctionType, types.ModuleType, type)
_PLAIN = (*_ATOMS, *_SEQUENCES, dict, set, frozenset, np.ndarray, jax.Array, types.SimpleNamespace)
_ANY_GLOBAL = {"globals", "eval", "exec"}
_ANY_ATTRIBUTE = {"eval", "exec", "getattr", "vars", "__dict__", "getmembers", "attrgetter"}
# The private attributes of these packages' objects are caches, thread ids and handles.
_PUBLIC_ONLY = ("abcjax", "jax", "jaxlib", "asyncio", "concurrent", "multiprocessing", "threading")
_LONGEST_ITEMIZED = 256
_LONGEST_PATH = 200
_CONTENT = "[...]"
"""The key of contents that are digested in one piece."""
_ITEMS = "[*]"
"""Stands for every item of a container, except those whose keys the code names."""
_ABSENT = object()


@dataclasses.dataclass
class _Node:
    """An object as it was first read."""

    thing: Any
    held: dict[str, Any]
    changed: set[str] = dataclasses.field(default_factory=set)
    """The keys that have changed since."""
    modules: set[str] = dataclasses.field(default_factory=set)
    """The modules that define it, or that it imports."""
    strings: set[str] = dataclasses.field(default_factory=set)
    """The strings in it, which may name files and folders."""


class Fingerprint:
    """The code and data within reach of some named objects, as they are when it is made."""

    def __init__(
        self, roots: Mapping[str, Any], ignored: Collection[str] = (), *, with_modules: bool = True
    ) -> None:
        self._ignored = frozenset(ignored)
        self._names: set[str] = set()
        """The names and strings in the code reached. They choose among a module's variables."""
        self._root = _Node(None, dict(roots))
        self._nodes: dict[int, _Node] = {}
        waiting = list(roots.values())
        while waiting:
            while waiting:
                thing = waiting.pop()
                if not isinstance(thing, _ATOMS) and id(thing) not in self._nodes:
                    self._nodes[id(thing)] = node = self._read(thing)
                    waiting += node.held.values()
            for node in self._nodes.values():  # code found later may name more variables
                if isinstance(node.thing, types.ModuleType):
                    known, node.held = node.held, self._read(node.thing).held
                    waiting += [value for key, value in node.held.items() if key not in known]
        nodes = self._nodes.values()
        modules = {name for node in nodes for name in node.modules if with_modules}
        self._modules = {name: sources.module_digests(name) for name in modules}
        strings = {text for node in nodes for text in node.strings}
        folders = sorted({"", *filter(os.path.isdir, strings)})
        self._paths = {text: _files_named(text, folders) for text in strings}
        files = {path for paths in self._paths.values() for path in paths}
        self._files = {path: (_stamp(path), sources.file_digest(path)) for path in files}
        self._digests: dict[frozenset[str], tuple[dict[str, str], list[str]]] = {}
        self.has_changed = bool(ignored)
        """Whether the code has been seen to change anything."""

    @classmethod
    def after(cls, first_call: Callable[[], Any], roots: Mapping[str, Any]) -> "Fingerprint":
        """The fingerprint after a first call, with what it loads and without what it overwrites."""
        before, overwritten = cls(roots), set()
        first_call()
        for _, path, node in before._reached(()):
            if node is not before._root:
                keys = before._changed_keys(node)
                overwritten |= {_joined(path, k) for k in keys if not before._is_filled(node, k)}
        return cls(roots, overwritten)

    def _is_filled(self, node: _Node, key: str) -> bool:
        """Whether a change gave an empty place something other than a number, as loading does."""
        if key == _ITEMS or node.held.get(key) is not None:
            return key == _ITEMS and isinstance(node.thing, dict)
        return not isinstance(self._read(node.thing).held.get(key), int | float | np.number)

    def note_changes(self) -> None:
        """Read everything again, and from now on leave out what has changed."""
        written = [path for path, (stamp, _) in self._files.items() if _stamp(path) != stamp]
        for path in written:
            del self._files[path]
        found = bool(written)
        for _, _, node in self._reached(self._ignored):
            if node is not self._root:
                changed = self._changed_keys(node)
                found |= not changed <= node.changed
                node.changed |= changed
        if found:
            self.has_changed = True
            self._digests.clear()

    def digests(self, ignored: Collection[str] = ()) -> tuple[dict[str, str], list[str]]:
        """A digest of each variable, file and library, by name; and the paths left out."""
        key = self._ignored.union(ignored)
        if key not in self._digests:
            self._digests[key] = self._digested(key)
        return self._digests[key]

    def _digested(self, ignored: frozenset[str]) -> tuple[dict[str, str], list[str]]:
        lines: dict[str, list[str]] = collections.defaultdict(list)
        code: dict[str, str] = {}
        left_out, reached = set(ignored), list(self._reached(ignored))
        paths = {id(node.thing): path for _, path, node in reached}
        for variable, path, node in reached:
            left_out |= {_joined(path, key) for key in node.changed}
            for key, value in self._counted(path, node, ignored):
                text = _text(value) if isinstance(value, _ATOMS) else paths[id(value)]
                lines[variable if _is_relative(key) else key].append(f"{path} {key} {text}")
                lines[variable] += [key] * (not _is_relative(key))
            for name in node.modules:
                code |= self._modules.get(name, {})
            for name in node.strings:
                paths_named = self._paths[name]
                if paths_named and all(file in self._files for file in paths_named):
                    files = sorted({str(self._files[file][1]) for file in paths_named})
                    code[f"the file {name}"] = sources.text_digest(repr(files))
        data = {name: sources.text_digest("\n".join(text)) for name, text in lines.items() if name}
        return data | dict(sorted(code.items())), sorted(left_out)

    def _reached(self, ignored: Collection[str]) -> Iterator[tuple[str, str, _Node]]:
        """Each object that counts, nearest first, with the variable that holds it and its path."""
        waiting, seen = collections.deque([("", "", self._root)]), set()
        while waiting:
            variable, path, node = waiting.popleft()
            yield variable, path, node
            for key, value in self._counted(path, node, ignored):
                if not isinstance(value, _ATOMS) and id(value) not in seen:
                    seen.add(id(value))
                    holder = variable if _is_relative(key) else key
                    waiting.append((holder, _joined(path, key), self._nodes[id(value)]))

    def _counted(self, path: str, node: _Node, ignored: Collection[str]) -> list[tuple[str, Any]]:
        def is_ignored(key: str) -> bool:
            return key in node.changed or _joined(path, key) in ignored

        grows = is_ignored(_ITEMS)
        return [
            (key, value)
            for key, value in node.held.items()
            if not (grows and self._is_unnamed_item(key)) and not is_ignored(key)
        ]

    def _is_unnamed_item(self, key: str) -> bool:
        return key.startswith("[") and not (key.startswith("['") and key[2:-2] in self._names)

    def _changed_keys(self, node: _Node) -> set[str]:
        if _ITEMS in node.changed and isinstance(node.thing, _SEQUENCES):
            return set()  # a log may be long
        then, now = node.held, self._read(node.thing).held
        keys = {k for k in then | now if not _same(then.get(k, _ABSENT), now.get(k, _ABSENT))}
        items = set(filter(self._is_unnamed_item, keys))
        if _CONTENT in items or any(key not in then or key not in now for key in items):
            return keys - items | {_ITEMS}
        return keys

    def _read(self, thing: Any) -> _Node:
        node = _Node(thing, {}, modules={module_name(thing)})
        if isinstance(thing, types.FunctionType):
            self._read_function(thing, node)
        elif isinstance(thing, types.ModuleType):
            named = None if self._names & _ANY_ATTRIBUTE and is_users(thing) else self._names
            node.held = {".__name__": thing.__name__} | _variables(thing, vars(thing), named)
        else:
            node.held = _held_by(thing)
            node.modules |= _defining_modules(thing) if callable(thing) else set()
        node.strings |= {one for one in node.held.values() if isinstance(one, str)}
        return node

    def _read_function(self, function: types.FunctionType, node: _Node) -> None:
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
        self._names |= names | strings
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


def digest_within_reach(*roots: Any) -> str:
    """Digest the code and data within reach. It reads no file, so every search can afford it."""
    fingerprint = Fingerprint({"roots": roots}, with_modules=False)
    return sources.text_digest(repr(sorted(fingerprint.digests()[0].items())))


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
            if isinstance(key, _ATOMS):
                items[f"[{_text(key)}]"] = value
            else:
                items |= {f"[key {n}]": key, f"[value {n}]": value}
        return items
    if isinstance(thing, np.ndarray | jax.Array) and thing.dtype != object:
        return {_CONTENT: digest_of(thing)}
    if isinstance(thing, np.ndarray):
        values = [str(thing.shape), *thing.flat]
    elif isinstance(thing, set | frozenset):
        values = sorted(thing, key=lambda one: re.sub("0x[0-9a-f]+", "", repr(one)))
    elif isinstance(thing, _SEQUENCES):
        values = list(thing)
    elif isinstance(thing, itertools.count):
        return {_CONTENT: repr(thing)}
    elif hasattr(type(thing), "__dlpack__"):  # a tensor, whose pickle may hold its address
        return {_CONTENT: sources.text_digest(repr(thing.tolist()))}
    else:
        return None
    if len(values) > _LONGEST_ITEMIZED and all(isinstance(one, _ATOMS) for one in values):
        return {_CONTENT: sources.text_digest(" ".join(map(_text, values)))}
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
    return {_CONTENT: digest.hexdigest()} | {f"[{n}]": part for n, part in enumerate(inner)}


def _text(atom: Any) -> str:
    return hex(atom) if type(atom) is int and atom.bit_length() > 64 else repr(atom)


def _same(old: Any, new: Any) -> bool:
    return old is new or (
        isinstance(old, _ATOMS) and isinstance(new, _ATOMS) and _text(old) == _text(new)
    )


def _is_relative(key: str) -> bool:
    """Whether a key is an attribute or an item, and not the full name of a variable."""
    return key.startswith((".", "["))


def _joined(path: str, key: str) -> str:
    path = path + key if _is_relative(key) else key
    return path if len(path) <= _LONGEST_PATH else sources.text_digest(path)


def _files_named(text: str, folders: list[str]) -> list[str]:
    """The files that a string names, in any of the folders."""
    paths = (os.path.join(folder, text) for folder in folders if "." in text or os.sep in text)
    return list(dict.fromkeys(map(os.path.abspath, filter(os.path.isfile, paths))))


def _stamp(path: str) -> tuple[int, int] | None:
    with contextlib.suppress(OSError):
        return (stat := os.stat(path)).st_size, stat.st_mtime_ns
    return None
