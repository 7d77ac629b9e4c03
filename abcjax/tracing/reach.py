"""The state that users' code can reach: globals, closures, attributes and containers.

The walk is quick and not complete: it reads only the ends of a long container.
"""

import collections
import contextlib
import functools
import itertools
import random
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from abcjax.runtime import compat
from abcjax.tracing.installed import is_core_file, metadata_of

_MOST_PLACES = 20_000
_MOST_AT_EACH_END = 200
_INERT = (str, bytes, int, float, complex, type(None), np.generic, jax.Array, compat.Tracer)
GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
LINKS = ("__self__", "__func__", "__wrapped__", "func", "args", "keywords", "fget")
"""The attributes under which ``WRAPPERS`` hold their function and its arguments."""
WRAPPERS = (types.MethodType, types.BuiltinMethodType, functools.partial)
WRAPPERS += (staticmethod, classmethod, property)  # type: ignore[assignment]


def is_users_file(filename: str) -> bool:
    """Whether code is neither Python's, an installed library's nor ours."""
    return not (filename == "<string>" or is_core_file(filename) or metadata_of(filename))


def is_users_module(module: Any) -> bool:
    """Whether the user wrote this module."""
    return _is_users_name(getattr(module, "__name__", ""))


def is_users(thing: Any) -> bool:
    """Whether the user wrote this function, class or module."""
    return _is_users_name(module_name(thing))


def is_core(thing: Any) -> bool:
    """Whether a function, class, module or instance is from Python, JAX, NumPy or abcjax."""
    name = module_name(thing)
    if file := getattr(sys.modules.get(name), "__file__", None):
        return name != "__main__" and is_core_file(file)
    package = name.partition(".")[0]
    return package in sys.stdlib_module_names or package in ("jax", "jaxlib", "numpy")


def module_name(thing: Any) -> str:
    """The name of the module that defines a function or class, or an instance's class."""
    if isinstance(thing, types.FunctionType):  # functools.wraps changes its __module__
        return thing.__globals__.get("__name__") or ""
    if isinstance(thing, types.ModuleType):
        return getattr(thing, "__name__", "")
    name = (thing if isinstance(thing, type) else type(thing)).__module__
    return name if isinstance(name, str) else ""


def _is_users_name(name: str) -> bool:
    module = sys.modules.get(name)
    if file := getattr(module, "__file__", None):
        return name == "__main__" or (file.endswith(".py") and is_users_file(file))
    if "." in name:
        return _is_users_name(name.rpartition(".")[0])
    spec = getattr(module, "__spec__", None)  # there is none for one made at a prompt
    return spec is None or any(map(is_users_file, spec.submodule_search_locations or ()))


def inner_code(code: types.CodeType) -> Iterator[types.CodeType]:
    """This code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from inner_code(constant)


class Place(NamedTuple):
    """Something that holds values under keys."""

    name: str
    holder: Any
    variables: tuple[str, ...] | None = None
    """For a function's globals, those that it names."""
    is_open: bool = False
    """For a class or a module, whether its attributes are read; for others, the private ones."""

    def contents(self) -> dict[Any, Any]:
        """Return the present contents; of a long container, only the two ends."""
        holder = self.holder
        if self.variables is not None:
            return {name: holder[name] for name in self.variables if name in holder}
        if isinstance(holder, types.CellType):
            with contextlib.suppress(ValueError):  # not assigned yet
                return {self.name: holder.cell_contents}
            return {}
        if isinstance(holder, dict):
            return dict(_ends(dict.items(holder), reversed(dict.items(holder))))
        if isinstance(holder, list | tuple | collections.deque):
            return dict(
                _ends(
                    enumerate(holder), zip(itertools.count(len(holder) - 1, -1), reversed(holder))
                )
            )
        return attributes(holder, self.is_open)

    def put(self, key: Any, value: Any) -> None:
        if isinstance(self.holder, types.CellType):
            self.holder.cell_contents = value
        elif isinstance(self.holder, dict | list | collections.deque):
            self.holder[key] = value
        else:
            setattr(self.holder, key, value)

    def remove(self, key: Any) -> None:
        if isinstance(self.holder, types.CellType):
            del self.holder.cell_contents
        elif isinstance(self.holder, dict | list | collections.deque):
            del self.holder[key]
        else:
            delattr(self.holder, key)


def _ends(forward: Any, backward: Any) -> list[Any]:
    return [
        item for way in (forward, backward) for item in itertools.islice(way, _MOST_AT_EACH_END)
    ]


def attributes(thing: Any, is_open: bool) -> dict[str, Any]:
    """An object's own attributes, read without running its code. See ``Place.is_open``."""
    if isinstance(thing, types.ModuleType | type):
        own = dict(vars(thing)).items() if is_open else ()
        return {k: v for k, v in own if not k.startswith("__") or isinstance(v, types.FunctionType)}
    found = {}
    with contextlib.suppress(AttributeError, TypeError):
        found.update(object.__getattribute__(thing, "__dict__"))
    for kind in type(thing).__mro__ if hasattr(type(thing), "__slots__") else ():
        for name, slot in vars(kind).items():
            if isinstance(slot, types.MemberDescriptorType):
                with contextlib.suppress(AttributeError):
                    found[name] = slot.__get__(thing)
    if is_open or isinstance(thing, types.SimpleNamespace | types.FunctionType):
        return found
    # A library's private attributes are its caches.
    return {k: v for k, v in found.items() if not str(k).startswith("_") or k == "__wrapped__"}


def _linked(thing: Any, name: str, follows: Callable[[Any], bool]) -> Iterator[Place]:
    """A function's closure, defaults and globals, a wrapper's function, or an object's class."""
    if isinstance(thing, types.FunctionType):
        code = thing.__code__
        yield from map(Place, code.co_freevars, thing.__closure__ or ())
        yield from (Place(name, given) for given in (thing.__defaults__, thing.__kwdefaults__))
        if follows(thing):
            named = tuple(sorted({name for inner in inner_code(code) for name in inner.co_names}))
            yield Place(name, thing.__globals__, named)
            imported = (name for name in named if name not in thing.__globals__)
            yield from (Place(name, sys.modules.get(name)) for name in imported)
    elif isinstance(thing, WRAPPERS):
        yield from (Place(name, getattr(thing, link, None)) for link in LINKS)
    else:
        kinds = thing.__bases__ if isinstance(thing, type) else [type(thing)]
        yield from (Place(kind.__name__, kind) for kind in kinds if follows(kind))


def places(
    *roots: Any, follows: Callable[[Any], bool] = is_users
) -> Iterator[tuple[Place, dict[Any, Any]]]:
    """Everything within reach of the roots, nearest first, with what it holds.

    ``follows`` chooses the functions, classes and modules whose variables are read. Cells stored
    by abcjax 0.1 hold digests that depend on the order of this walk.
    """
    waiting = collections.deque(Place("its own state", root) for root in roots)
    seen: dict[Any, Any] = {}
    while waiting and len(seen) < _MOST_PLACES:
        place = waiting.popleft()
        mark = (id(place.holder), place.variables)
        if isinstance(place.holder, _INERT) or mark in seen:
            continue
        place = place._replace(is_open=follows(place.holder))
        seen[mark], contents = place.holder, place.contents()
        yield place, contents
        waiting.extend(_linked(place.holder, place.name, follows))
        waiting.extend(
            Place(k if isinstance(k, str) else place.name, v) for k, v in contents.items()
        )


def holds_tracer(value: Any) -> bool:
    """Whether a value is a tracer or contains one."""
    held = (inner for _, contents in places([value]) for inner in contents.values())
    return any(isinstance(inner, compat.Tracer) for inner in held)


def reaches_users_code(*roots: Any) -> bool:
    """Whether any code within reach is not Python's, JAX's, NumPy's or abcjax's.

    An installed library counts, since the user may have written or edited it.
    """
    return not all(is_core(place.holder) for place, _ in places(*roots))
