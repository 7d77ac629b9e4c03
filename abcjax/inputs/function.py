"""A user's function as an objective: traced if JAX can trace it, else called from the host."""

import functools
import inspect
import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from abcjax.engine.objective import Objective
from abcjax.inputs import captured
from abcjax.inputs.constraints import Interval, WrongOutputError
from abcjax.inputs.space import Layout


def as_scalar(value: Any, xp: Any) -> Any:
    """The objective's output as a scalar array, or an error that says what came instead."""
    if not isinstance(value, tuple | list | dict | str | None):
        array = xp.asarray(value)
        if array.size == 1 and not np.issubdtype(array.dtype, np.complexfloating):
            return array.reshape(())
        got = f"{array.dtype} of shape {array.shape}"
    else:
        got = "None" if value is None else f"a {type(value).__name__}"
    raise WrongOutputError(f"the objective must return one real scalar, got {got}")


@dataclass(frozen=True)
class Call:
    """How to call a user's function and constraints on a flat point."""

    fun: Callable[..., Any]
    layout: Layout
    intervals: tuple[Interval, ...] = ()
    key_passing: str | None = None
    """``"second"``, ``"keyword"``, or None for an objective without noise."""

    def output(self, x: Any, key: Any, args: tuple) -> Any:
        parameters = self.layout.unravel(x)
        if self.key_passing == "keyword":
            return self.fun(parameters, *args, key=key)
        return self.fun(parameters, *((key,) if self.key_passing else ()), *args)

    def excess(self, x: Any, args: tuple, xp: Any) -> Any:
        parameters = self.layout.unravel(x)
        return xp.concatenate([one.excess(x, parameters, args, xp) for one in self.intervals])


def how_to_pass_key(fun: Callable[..., Any], noisy: bool | None, arg_count: int) -> str | None:
    """Unless told, an objective is noisy if it requires a ``key`` that ``args`` does not fill."""
    try:
        signature = inspect.signature(fun)
    except ValueError:
        return "second" if noisy else None
    names = list(signature.parameters)
    if noisy is None:
        try:
            signature.bind(None, *[None] * arg_count)
            noisy = False
        except TypeError:
            noisy = "key" in names
    if not noisy:
        return None
    keyword = "key" in names and (
        names.index("key") != 1
        or signature.parameters["key"].kind is inspect.Parameter.KEYWORD_ONLY
    )
    return "keyword" if keyword else "second"


def as_arguments(args: Any) -> tuple:
    """A plain tuple is spread over the objective's parameters; any other pytree is one of them."""
    return args if type(args) is tuple else (args,)


class _ByIdentity:
    """Makes anything hashable."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.value(*args, **kwargs)


def hashable(value: Any) -> Any:
    """``value`` itself if it can be hashed, or a stand-in that compares by identity."""
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return value


_TRACED = object()


def _jit_apart(function: Callable[..., Array]) -> Any:
    """``jax.jit`` with its own copies of the NumPy arrays that the function captures.

    While a trace holds such an array, JAX gives it that trace's precision everywhere. Ours are
    kept, and in float64, so they would break the user's own float32 code on the same arrays.
    """

    def apart(*args: Any) -> Array:
        traced = jax.make_jaxpr(lambda: function(*args))()
        copies = [x if isinstance(x, Array) else np.array(x) for x in traced.consts]
        return jax.core.eval_jaxpr(traced.jaxpr, copies)[0]

    return jax.jit(apart)


class _Kernels:
    """The batched forms of one call. The function is traced once, for a single point."""

    def __init__(self, call: Call, structure: Any, leaves: tuple) -> None:
        def arguments(data: list[Array]) -> tuple:
            rest = iter(data)
            fixed = (leaf.value if isinstance(leaf, _ByIdentity) else leaf for leaf in leaves)
            return jax.tree.unflatten(structure, [next(rest) if x is _TRACED else x for x in fixed])

        self.point_value = _jit_apart(
            lambda data, x, key: as_scalar(call.output(x, key, arguments(data)), jnp)
        )
        self.point_excess = _jit_apart(lambda data, x: call.excess(x, arguments(data), jnp))

    def values(self, data: list[Array], x: Array, keys: Array | None) -> Array:
        return jax.vmap(self.point_value, (None, 0, 0))(data, x, keys)

    def excesses(self, data: list[Array], x: Array) -> Array:
        return jax.vmap(self.point_excess, (None, 0))(data, x)


@functools.lru_cache(maxsize=32)
def _kernels(call: Call, structure: Any, leaves: tuple, *also: Any) -> _Kernels:
    """Equal requests get the same object, so that compiled programs are found again."""
    return _Kernels(call, structure, leaves)


def traced_objective(
    call: Call, args: tuple, dtype: Any, sign: float, integer: Any, *, trace_ints: bool = True
) -> Objective:
    """The objective for the compiled loop. Raises whatever tracing the function raises."""
    leaves, structure = jax.tree.flatten(args)
    kinds = (float, np.floating, np.ndarray, jax.Array) + (int, np.integer) * trace_ints
    traced = [isinstance(leaf, kinds) and not isinstance(leaf, bool) for leaf in leaves]
    data = [leaf for leaf, is_traced in zip(leaves, traced, strict=True) if is_traced]
    fixed = tuple(_TRACED if t else hashable(leaf) for leaf, t in zip(leaves, traced, strict=True))
    functions = (call.fun, *(one.function for one in call.intervals), *fixed)
    kernels = _kernels(call, structure, fixed, captured.fingerprint(*functions))

    before = captured.generator_states(*functions)
    x = jax.ShapeDtypeStruct((call.layout.dim,), dtype)
    key = (
        jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32")) if call.key_passing else None
    )
    kernels.point_value.eval_shape(data, x, key)
    if call.intervals:
        kernels.point_excess.eval_shape(data, x)
    if captured.generator_states(*functions) != before:
        _kernels.cache_clear()  # this trace holds one draw as a constant
        raise TypeError("it draws random numbers outside JAX, which tracing would freeze")
    return Objective(
        kernels.values,
        kernels.excesses if call.intervals else None,
        call.key_passing is not None,
        data,
        np.zeros((), dtype),
        np.array(sign, dtype),
        integer,
        may_be_costly=True,
    )


def try_tracing(
    call: Call, args: tuple, dtype: Any, sign: float, integer: Any, *, required: bool
) -> Objective | None:
    """The traced objective; or, unless ``required``, None and a notice if there is none."""
    # An integer is data if it can be; used as a size or in an `if`, it has to be a constant.
    has_ints = any(type(x) is int or isinstance(x, np.integer) for x in jax.tree.leaves(args))
    for trace_ints in (True, False) if has_ints else (True,):
        try:
            return traced_objective(call, args, dtype, sign, integer, trace_ints=trace_ints)
        except WrongOutputError:
            raise
        except Exception as error:  # a fault of the function's own shows again on the host
            if required and not (trace_ints and has_ints):
                raise
            cause = f"{type(error).__name__}: {(str(error).splitlines() or [''])[0]:.90}"
    warnings.warn(
        f"JAX cannot trace the objective ({cause}), so it is called from the host, which is "
        "slower; pass jit=False to skip this attempt",
        stacklevel=_first_frame_outside(),
    )
    return None


def _first_frame_outside() -> int:
    """The ``stacklevel`` at which a warning points to the user's own line."""
    frames = inspect.stack(context=0)[1:]
    inside = (frame.frame.f_globals.get("__name__", "").startswith("abcjax.") for frame in frames)
    return 1 + sum(itertools.takewhile(bool, inside))
