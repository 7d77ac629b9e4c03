"""What a function reads from outside its arguments.

Tracing freezes those values. A user who changes a global and calls ``minimize`` again expects the
new value to count, and one who draws from NumPy's generator expects fresh noise.
"""

import dis
import functools
import random
import types
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_DEPTH = 5
_MOST_ITEMS = 256
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


def fingerprint(*functions: Any) -> tuple:
    """A hashable summary that changes when the numbers or arrays captured by these change."""
    return tuple(
        _digest(value)
        for value in _walk(functions, _DEPTH, set(), named=False)
        if not isinstance(value, _GENERATORS)
    )


def generator_states(*functions: Any) -> str:
    """A summary that changes when the global generators, or any captured by these, are used."""
    captured = _walk(functions, _DEPTH, set(), named=False)
    states: list[Any] = [np.random.get_state(legacy=False), random.getstate()]
    for value in captured:
        if isinstance(value, np.random.Generator):
            states.append(value.bit_generator.state)
        elif isinstance(value, np.random.RandomState):
            states.append(value.get_state(legacy=False))
        elif isinstance(value, random.Random):
            states.append(value.getstate())
    return repr(states)


def _digest(value: Any) -> Any:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, np.ndarray | jax.Array):
        return value.shape, str(value.dtype), zlib.crc32(np.asarray(value).tobytes())
    return value if isinstance(value, types.CodeType) else repr(value)


def _walk(value: Any, depth: int, seen: set[int], *, named: bool) -> Iterator[Any]:
    """The numbers, arrays, code and generators within reach.

    Integers and text count only as variables of their own: inside an object they are most often
    counters and logs, which the function itself changes.
    """
    if isinstance(value, jax.core.Tracer | types.ModuleType | type):
        return
    if isinstance(value, (float, complex, np.floating, np.ndarray, jax.Array, *_GENERATORS)):
        yield value
    elif isinstance(value, int | str | np.generic):
        if named:
            yield value
    elif depth and id(value) not in seen:
        seen.add(id(value))
        is_function = isinstance(value, types.FunctionType)
        if is_function:
            yield value.__code__
        for part in _variables(value) if is_function else _parts(value):
            yield from _walk(part, depth - 1, seen, named=is_function)


def _parts(value: Any) -> list[Any]:
    if isinstance(value, types.MethodType | types.BuiltinMethodType):
        return [getattr(value, "__func__", None), value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, list | tuple):
        return list(value[:_MOST_ITEMS])
    attributes = value if isinstance(value, dict) else getattr(value, "__dict__", {})
    return list(attributes.values())[:_MOST_ITEMS]


def _variables(function: types.FunctionType) -> list[Any]:
    """The globals and closure variables that a function reads and never assigns."""
    if (function.__module__ or "").partition(".")[0] in ("jax", "numpy", "scipy", "chex"):
        return [getattr(function, "__wrapped__", None)]
    read, assigned = _names(function.__code__)
    variables = {name: function.__globals__.get(name) for name in read}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            variables[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    return [value for name, value in variables.items() if name not in assigned]


@functools.lru_cache(maxsize=256)
def _names(code: types.CodeType) -> tuple[tuple[str, ...], frozenset[str]]:
    steps = list(dis.get_instructions(code))
    read = [step.argval for step in steps if step.opname == "LOAD_GLOBAL"]
    assigned = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            inner_read, inner_assigned = _names(inner)
            read += inner_read
            assigned |= inner_assigned
    return tuple(read), frozenset(assigned)
