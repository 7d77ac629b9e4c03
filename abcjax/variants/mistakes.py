"""Error messages for mistakes in a user's algorithm, with the line and the remedy."""

import contextlib
import difflib
import inspect
import traceback
from collections.abc import Iterator
from typing import Any

import jax

from abcjax.algorithms import Algorithm
from abcjax.algorithms.refined import unrefined
from abcjax.operators import Box, Colony, Context, Score, Stream
from abcjax.tracing.installed import is_core_file
from abcjax.tracing.reach import is_core, is_users_file

_OURS = (Colony, Context, Box, Score, Stream)
_DRAWS = (
    "context.rng takes the shape first: uniform(shape, low, high), integers(shape, count), "
    "bernoulli(shape, probability), normal(shape)"
)
_TRACED = {
    jax.errors.TracerBoolConversionError: (
        "a Python if, while, and, or, min or max cannot read a traced value",
        "use jnp.where, & and |, or declare a setting with setting(..., static=True)",
    ),
    jax.errors.TracerArrayConversionError: (
        "NumPy cannot compute with a traced array",
        "use jax.numpy, and jnp.asarray(table)[index] to look up",
    ),
    jax.errors.NonConcreteBooleanIndexError: (
        "indexing by a mask would change a shape",
        "use jnp.where(mask, ...)",
    ),
    (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError): (
        "a traced value cannot be a Python number, a size or a range",
        "keep it an array, or declare a setting with setting(..., static=True)",
    ),
}


class VariantError(ValueError, TypeError):
    """A user's algorithm cannot run as it is written."""


def place_of(algorithm: Algorithm) -> str:
    """The file and line of its cycle or, failing that, of its class."""
    kind = type(unrefined(algorithm))
    if inspect.isfunction(kind.cycle) and not is_core(kind.cycle):
        return f"{kind.cycle.__code__.co_filename}:{kind.cycle.__code__.co_firstlineno}"
    try:
        return f"{inspect.getsourcefile(kind)}:{inspect.getsourcelines(kind)[1]}"
    except (OSError, TypeError):
        return f"{kind.__module__}.{kind.__qualname__}"


@contextlib.contextmanager
def explained(algorithm: Algorithm) -> Iterator[None]:
    """Turn what tracing the algorithm raises into one line. The original stays as the cause."""
    try:
        yield
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        file = place_of(algorithm).rpartition(":")[0]  # it may be installed as a library
        own = [
            f"{frame.filename}:{frame.lineno}"
            for frame in frames
            if is_users_file(frame.filename) or (frame.filename == file and not is_core_file(file))
        ]
        place = getattr(error, "place", None) or (own[-1] if own else place_of(algorithm))
        in_a_draw = any(frame.filename == inspect.getfile(Stream) for frame in frames)
        told = _told(error, unrefined(algorithm), in_a_draw)
        told = told.removeprefix(f"{algorithm.family}: ")
        raise VariantError(f"{place}: {algorithm.family}: {told}") from error


def _told(error: Exception, algorithm: Algorithm, in_a_draw: bool) -> str:
    text = (str(error).strip().splitlines() or [type(error).__name__])[0]
    for kind, (what, remedy) in _TRACED.items():
        if isinstance(error, kind):  # type: ignore[arg-type]
            return f"{what}; {remedy}"
    if "immutable" in text:
        return "JAX's arrays cannot be changed in place; write x = x.at[index].set(value)"
    if in_a_draw or "Stream." in text:
        return f"{text}; {_DRAWS}"
    if isinstance(error, AttributeError) and isinstance(error.obj, _OURS):
        return _no_such_name(error.obj, str(error.name))
    if isinstance(error, NotImplementedError) and "must define cycle" in text:
        close = difflib.get_close_matches("cycle", vars(type(algorithm)), n=1)
        return text + (f"; is {close[0]!r} a misspelling?" if close else "")
    return text if isinstance(error, ValueError | TypeError) else f"{type(error).__name__}: {text}"


def _no_such_name(thing: Any, name: str) -> str:
    names = [one for one in dir(thing) if not one.startswith("_") and not hasattr(tuple, one)]
    kind = "context.rng" if isinstance(thing, Stream) else type(thing).__name__.lower()
    hint = "; values are in colony.score.value" if isinstance(thing, Colony) else ""
    return f"{kind} has no {name!r}; it has {', '.join(names)}{hint}"
