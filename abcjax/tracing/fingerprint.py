"""Digests of all the code and data that some functions can reach.

Every object has a path, such as ``model.OPTIONS['shift']``. What is seen to change while the
functions run is a log, a counter or a cache. Its path is stored beside the digests, and left out
when they are taken again.
"""

import collections
import contextlib
import os
import types
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np

from abcjax.tracing import sources
from abcjax.tracing.contents import ATOMS, CONTENT, SEQUENCES, Node, Reader, text_of

_LONGEST_PATH = 200
_ITEMS = "[*]"
"""Stands for every item of a container, except those whose keys the code names."""
_ABSENT = object()


class Fingerprint:
    """The code and data within reach of some named objects, as they are when it is made."""

    def __init__(
        self, roots: Mapping[str, Any], ignored: Collection[str] = (), *, with_modules: bool = True
    ) -> None:
        self._ignored = frozenset(ignored)
        self._reader = Reader()
        self._root = Node(None, dict(roots))
        self._nodes: dict[int, Node] = {}
        waiting = list(roots.values())
        while waiting:
            while waiting:
                thing = waiting.pop()
                if not isinstance(thing, ATOMS) and id(thing) not in self._nodes:
                    self._nodes[id(thing)] = node = self._reader.read(thing)
                    waiting += node.held.values()
            for node in self._nodes.values():  # code found later may name more variables
                if isinstance(node.thing, types.ModuleType):
                    known, node.held = node.held, self._reader.read(node.thing).held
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

    def _is_filled(self, node: Node, key: str) -> bool:
        """Whether a change gave an empty place something other than a number, as loading does."""
        if key == _ITEMS or node.held.get(key) is not None:
            return key == _ITEMS and isinstance(node.thing, dict)
        return not isinstance(self._reader.read(node.thing).held.get(key), int | float | np.number)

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
                text = text_of(value) if isinstance(value, ATOMS) else paths[id(value)]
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

    def _reached(self, ignored: Collection[str]) -> Iterator[tuple[str, str, Node]]:
        """Each object that counts, nearest first, with the variable that holds it and its path."""
        waiting, seen = collections.deque([("", "", self._root)]), set()
        while waiting:
            variable, path, node = waiting.popleft()
            yield variable, path, node
            for key, value in self._counted(path, node, ignored):
                if not isinstance(value, ATOMS) and id(value) not in seen:
                    seen.add(id(value))
                    holder = variable if _is_relative(key) else key
                    waiting.append((holder, _joined(path, key), self._nodes[id(value)]))

    def _counted(self, path: str, node: Node, ignored: Collection[str]) -> list[tuple[str, Any]]:
        def is_ignored(key: str) -> bool:
            return key in node.changed or _joined(path, key) in ignored

        grows = is_ignored(_ITEMS)
        return [
            (key, value)
            for key, value in node.held.items()
            if not (grows and self._is_unnamed_item(key)) and not is_ignored(key)
        ]

    def _is_unnamed_item(self, key: str) -> bool:
        return key.startswith("[") and not (
            key.startswith("['") and key[2:-2] in self._reader.names
        )

    def _changed_keys(self, node: Node) -> set[str]:
        if _ITEMS in node.changed and isinstance(node.thing, SEQUENCES):
            return set()  # a log may be long
        then, now = node.held, self._reader.read(node.thing).held
        keys = {k for k in then | now if not _same(then.get(k, _ABSENT), now.get(k, _ABSENT))}
        items = set(filter(self._is_unnamed_item, keys))
        if CONTENT in items or any(key not in then or key not in now for key in items):
            return keys - items | {_ITEMS}
        return keys


def digest_within_reach(*roots: Any) -> str:
    """Digest the code and data within reach. It reads no file, so every search can afford it."""
    fingerprint = Fingerprint({"roots": roots}, with_modules=False)
    return sources.text_digest(repr(sorted(fingerprint.digests()[0].items())))


def _same(old: Any, new: Any) -> bool:
    return old is new or (
        isinstance(old, ATOMS) and isinstance(new, ATOMS) and text_of(old) == text_of(new)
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
