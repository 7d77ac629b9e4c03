"""Processes that run a function as the caller sees it now."""

import contextlib
import functools
import pickle
import sys
import types
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax

from abcjax.engine.process import core_count
from abcjax.inputs.notices import notice
from abcjax.tracing.reach import is_users, is_users_module, places

_UNPICKLABLE = (pickle.PicklingError, AttributeError, TypeError, ValueError)

_work: Any = None
"""In a worker: the function, or the bytes of one that has not been needed yet."""


def by_value(thing: Any, modules: Iterable[types.ModuleType]) -> bytes:
    """A pickle that holds the code and variables of these modules, and not just their names."""
    import cloudpickle

    already = cloudpickle.list_registry_pickle_by_value()
    added = [module for module in modules if module.__name__ not in already]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(thing)
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)


def packed(function: Callable[..., Any]) -> bytes:
    """The function with the user's modules that it uses: importing them would reset them."""
    holders = [place.holder for place, _ in places(function)]
    named = {one.__name__: one for one in holders if isinstance(one, types.ModuleType)}
    named = {n: m for n, m in named.items() if sys.modules.get(n) is m and is_users_module(m)}
    named.pop("__main__", None)
    code = [one for one in holders if isinstance(one, types.FunctionType | type) and is_users(one)]
    names = ({one.__module__ for one in code} | named.keys()) & sys.modules.keys() - {"__main__"}
    try:
        return by_value((function, named), [sys.modules[name] for name in names])
    except _UNPICKLABLE as error:
        try:
            by_name = by_value((function, {}), ())
        except _UNPICKLABLE:
            raise ValueError(
                f"workers cannot be sent the objective ({error}); a map such as "
                "ThreadPoolExecutor().map takes any function"
            ) from None
        notice(
            f"workers import {', '.join(sorted(names))} afresh and do not see changes made since, "
            f"because the present state cannot be sent ({error})"
        )
        return by_name


class Pool(NamedTuple):
    """Calls one function in other processes."""

    map: Callable[[Iterable[Any]], Iterator[Any]]
    submit: Callable[[Any], Future]


@contextlib.contextmanager
def processes(count: int, function: bytes) -> Iterator[Pool]:
    """The packed function, in ``count`` new processes or, for −1, in one per core."""
    import loky

    count = core_count() if count == -1 else int(count)
    pool = loky.ProcessPoolExecutor(count, initializer=_receive, initargs=(function,))
    try:
        yield Pool(functools.partial(pool.map, _call), functools.partial(pool.submit, _call))
    finally:
        pool.shutdown(kill_workers=True)


def _receive(function: bytes) -> None:
    global _work
    _work = function


def _call(item: Any) -> Any:
    global _work
    if isinstance(_work, bytes):  # here an error reaches the caller; at the start it would not
        with jax.enable_x64(True):  # or float64 arrays would arrive as float32
            _work, modules = pickle.loads(_work)
        sys.modules.update(modules)
    return _work(item)
