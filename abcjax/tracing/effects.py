"""Detecting a call's side effects and random draws, which a compiled program would not repeat."""

import contextlib
import itertools
import random
import sys
import threading
import types
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from abcjax.runtime import compat
from abcjax.tracing.reach import (
    GENERATORS,
    Place,
    holds_tracer,
    is_core,
    is_users,
    is_users_file,
    module_name,
    places,
)

_LARGEST_CHECKED_ARRAY = 2**22  # bytes
_WRITERS = frozenset({"print", "write", "writelines", "writerow", "writerows", "tofile", "send"})
_WRITERS |= {"sendall", "execute", "system", "fork_exec"}
_DRAWERS = ("random", "getrandbits")
_ABSENT = object()


class Watch:
    """Records the state within reach of some functions, and later tells what has changed."""

    def __init__(self, *roots: Any) -> None:
        # The modules that define the roots are the user's, wherever they are installed.
        own = {module_name(root) for root in roots if not is_core(root)}
        within = places(*roots, follows=lambda one: is_users(one) or module_name(one) in own)
        self._before = [(place, held, _insides(place.holder)) for place, held in within]
        holders = (place.holder for place, *_ in self._before)
        self._generators: list[Any] = [one for one in holders if isinstance(one, GENERATORS)]
        # Servers and schedulers draw from `random` in their threads; listening hears only ours.
        self._generators += [np.random, *[random] * (threading.active_count() == 1)]
        self._random_states = _random_states(self._generators)
        self._wrote = self._heard_a_draw = False
        self.called_back = False
        """Whether one of JAX's callbacks was used, whose effects a compiled program does repeat."""

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Also notice output and new generators, by Python's profiling hook."""
        profiler: Any = sys.getprofile()

        def hook(frame: types.FrameType, event: str, called: Any) -> None:
            self._hear(frame, event, called)
            if callable(profiler):
                profiler(frame, event, called)

        sys.setprofile(hook)
        try:
            yield
        finally:
            sys.setprofile(profiler if callable(profiler) else None)
            if not callable(profiler) and hasattr(profiler, "enable"):
                profiler.enable()  # cProfile's hook is in C, and only it can set that again

    def _hear(self, frame: types.FrameType, event: str, called: Any) -> None:
        if event == "call" and "callback" in frame.f_code.co_name:
            self.called_back |= frame.f_globals.get("__name__") in compat.CALLBACK_MODULES
        name = called.__name__ if event == "c_call" else None
        self._heard_a_draw |= (
            name == "urandom" and _is_deliberate(frame) and _seeds_a_generator(frame)
        )
        self._heard_a_draw |= name in _DRAWERS and called == getattr(random, str(name))
        self._wrote |= name in _WRITERS and _is_deliberate(frame)

    def drew(self) -> bool:
        """Whether random numbers have been drawn outside JAX."""
        return self._heard_a_draw or _random_states(self._generators) != self._random_states

    def effect(self) -> str | None:
        """A side effect that has happened, in words."""
        for place, held, insides in self._before:
            changed = [key if isinstance(key, str) else place.name for key in _changed(place, held)]
            if changed or _insides(place.holder) != insides:
                return f"changes {(changed or [place.name])[0]!r:.40}"
        return "writes output" if self._wrote else None

    def remove_tracers(self) -> None:
        """Undo each change that has stored a tracer."""
        for place, held, _ in self._before:
            now = place.contents()
            keys = [key for key in _changed(place, held) if holds_tracer(now.get(key))]
            # Deleting from the end of a list leaves the other positions as they are.
            for key in sorted(keys, key=lambda key: -key if isinstance(key, int) else 0):
                with contextlib.suppress(AttributeError, TypeError):  # a frozen object
                    place.put(key, held[key]) if key in held else place.remove(key)

    def first_draw(self, call: Callable[[], Any]) -> str | None:
        """Make the call, and give the ``file:line`` of the user's that first draws in it."""
        lines: list[str] = []

        def follow(frame: types.FrameType, event: str, _: Any) -> Any:
            if not is_users_file(frame.f_code.co_filename):
                return None
            if not self.drew():
                lines[:] = [f"{frame.f_code.co_filename}:{frame.f_lineno}"]
            return follow

        debugger = sys.gettrace()
        sys.settrace(follow)
        try:
            with self.listening():
                call()
        finally:
            sys.settrace(debugger)
        return lines[0] if lines and self.drew() else None


def _is_deliberate(frame: types.FrameType | None) -> bool:
    """Whether the user's code asked for this, and not JAX, a warning or an import beneath it."""
    while frame is not None and not is_users_file(frame.f_code.co_filename):
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package in ("jax", "warnings", "_py_warnings", "importlib"):
            return False
        frame = frame.f_back
    return True


def _seeds_a_generator(frame: types.FrameType) -> bool:
    """Whether entropy is taken as a seed; not for a name, or by a seeded ``RandomState``."""
    caller = frame.f_back.f_code.co_names if frame.f_back else ()
    return frame.f_globals.get("__name__") == "random" and "RandomState" not in caller


def _changed(place: Place, held: dict[Any, Any]) -> list[Any]:
    now = place.contents()
    return [
        key for key in {**held, **now} if not _same(held.get(key, _ABSENT), now.get(key, _ABSENT))
    ]


def _same(old: Any, new: Any) -> bool:
    return old is new or (type(old) is type(new) and type(old) in (int, float, str) and old == new)


def _insides(thing: Any) -> Any:
    """A checksum or size for the state of an array, a counter or a set."""
    if isinstance(thing, np.ndarray):
        is_checked = thing.flags.writeable and thing.nbytes <= _LARGEST_CHECKED_ARRAY
        return zlib.crc32(thing.tobytes()) if is_checked else None
    if isinstance(thing, itertools.count):
        return repr(thing)
    return len(thing) if isinstance(thing, set | bytearray) else None


def _random_states(generators: list[Any]) -> list[Any]:
    def state(generator: Any) -> Any:
        if isinstance(generator, random.SystemRandom):
            return None
        if generator is random or isinstance(generator, random.Random):
            return generator.getstate()
        if generator is np.random or isinstance(generator, np.random.RandomState):
            return _plain(generator.get_state(legacy=False))
        return _plain(getattr(generator, "bit_generator", generator).state)

    return [state(generator) for generator in generators]


def _plain(state: Any) -> Any:
    if isinstance(state, dict):
        return [_plain(part) for part in state.values()]
    return state.tobytes() if isinstance(state, np.ndarray) else state
