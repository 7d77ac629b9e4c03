"""A global minimiser that JAX can differentiate, by the implicit function theorem."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from abcjax import algorithms, pure
from abcjax.algorithms import Algorithm
from abcjax.algorithms.refined import Refined, refined
from abcjax.engine.objective import Objective
from abcjax.engine.process import is_transformed, precision
from abcjax.engine.state import typed_settings
from abcjax.inputs import function, variant
from abcjax.inputs.checking import Tracing
from abcjax.inputs.options import Budget, read_dtype
from abcjax.inputs.space import read_box
from abcjax.problems import Problem

MOST_DIMENSIONS = 4096
"""The Hessian is a dense matrix."""

_NEWTON_STEPS = 3

Scalar = Callable[[Array], Array]


def argmin(
    fun: Callable[..., Any] | Problem,
    bounds: Any = None,
    *,
    args: Any = (),
    key: Array | None = None,
    algorithm: str | Algorithm = "rlabc",
    refine: Any = "lbfgs",
    max_evals: int | None = None,
    return_value: bool = False,
) -> Any:
    """The point of the box where ``fun(x, *args)`` is lowest, for ``jit``, ``vmap`` and ``grad``.

    A colony finds the point, and Newton steps sharpen it. Its derivatives in ``args``, in
    ``bounds`` and in whatever ``fun`` closes over are those of the condition that the gradient is
    zero in every coordinate off its bounds. They hold where the minimiser is unique and ``fun``
    is twice differentiable. A singular Hessian gives no movement along its flat directions.

    The result is in JAX's precision. Outside any transformation it is computed in float64.

    Args:
        fun: A JAX function of one point, without noise or constraints.
        bounds: As for ``minimize``. With a pair of pytrees, the point has their shape.
        args: Further arguments of ``fun``: a tuple of them, or any one pytree.
        key: A JAX key for the search. The default is ``jax.random.key(0)``.
        algorithm: The search's algorithm.
        refine: Its refinement, as for ``minimize``.
        max_evals: Its budget, by default 10 000·D. Newton steps and derivatives are extra.
        return_value: Return ``(x, value)``. The value's derivatives follow the envelope theorem.
    """
    chosen = algorithms.algorithm(algorithm)
    if not (isinstance(chosen, Refined) and refine == "lbfgs"):
        chosen = refined(chosen, refine)
    if not callable(fun):
        raise TypeError(f"the objective must be a function, got {type(fun).__name__}")
    args = function.as_arguments(args)
    if isinstance(fun, Problem):
        if fun.noisy or fun.constraints:
            raise ValueError(f"argmin takes neither noise nor constraints, which {fun.name} has")
        bounds = fun.bounds if bounds is None else bounds
        fun = function.taker_of(args, fun)
    elif function.how_to_pass_key(fun, None, len(args)):
        raise ValueError("argmin needs an objective without noise; pass a fixed key in args")

    # A transformation would finish its work outside our precision.
    with contextlib.nullcontext() if is_transformed() else precision(read_dtype(None)):
        dtype = jnp.result_type(float)
        box, layout = read_box(bounds, dtype)
        if layout.dim > MOST_DIMENSIONS:
            raise ValueError(f"argmin takes up to {MOST_DIMENSIONS} coordinates, got {layout.dim}")
        tracing = Tracing(function.Call(fun, layout), args, dtype, differentiated=True)
        objective = tracing.wherever_called(box)
        budget = np.int32(Budget.read(max_evals, None, layout.dim).max_evals)
        key = jax.random.key(0) if key is None else key
        settings = typed_settings(chosen, dtype)
        edition = variant.edition_of(chosen, layout.dim, dtype, constrained=False)
        x, value = _solve(objective, box.lower, box.upper, settings, budget, key, edition)
    if not is_transformed():
        x, value = (jnp.asarray(np.asarray(found)) for found in (x, value))
    return (layout.unravel(x), value) if return_value else layout.unravel(x)


def _value(x: Array, objective: Objective) -> Array:
    return objective.kernel(objective.data, x[None], None)[0].astype(x.dtype)


@jax.jit
def _solve(
    objective: Objective,
    lower: Array,
    upper: Array,
    chosen: Algorithm,
    budget: Array,
    key: Array,
    edition: Any,
) -> tuple[Array, Array]:
    """``edition`` only tells the programs of a user's algorithm apart."""

    def value(x: Array) -> Array:
        return _value(x, objective)

    def search(*_: Any) -> Array:
        bounds = jnp.stack([lower, upper], -1)
        options: Any = {"key": key, "algorithm": chosen, "max_evals": budget}
        x = pure.run(_value, bounds, args=(objective,), **options).x
        return _sharpen(value, x, lower, upper)

    def optimality(x: Array) -> Array:
        gradient = jax.grad(value)(x)
        held, bound = _bounds_held(x, gradient, lower, upper)
        return jnp.where(held, x - bound, gradient)

    x = lax.custom_root(optimality, lower, search, _solve_linear)
    held, bound = _bounds_held(x, jax.grad(value)(x), lower, upper)
    closed, constants = jax.closure_convert(value, x)
    return x, _envelope(closed, x, jnp.where(held, bound, 0), *constants)


def _bounds_held(x: Array, gradient: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Which coordinates are pressed against a bound, or fixed, and that bound."""
    above = (x >= upper) & ~(gradient >= 0)
    below = (x <= lower) & ~(gradient <= 0)
    return above | below | (lower == upper), jnp.where(above, upper, lower)


def _pseudo_inverse(matrix: Array) -> Array:
    """Of a symmetric matrix, scaled to a unit diagonal so that rank does not depend on units."""
    size = lax.stop_gradient(abs(jnp.diagonal(matrix)))
    scale = lax.rsqrt(jnp.where(size > 0, size, 1))
    scales = scale[:, None] * scale
    tolerance = 8 * np.finfo(matrix.dtype).eps
    return scales * jnp.linalg.pinv(scales * matrix, rtol=tolerance, hermitian=True)


def _solve_linear(jacobian: Callable[[Array], Array], change: Array) -> Array:
    """Solve with the Jacobian of the optimality condition: the Hessian, with unit rows if held."""
    matrix = jax.jacfwd(jacobian)(jnp.zeros_like(change))
    # A free coordinate with a unit row is solved by the same formula.
    held = (matrix == jnp.eye(len(change))).all(-1)
    return _solve_on_face(matrix, held, change)


def _solve_on_face(hessian: Array, held: Array, change: Array) -> Array:
    """Held coordinates move by their ``change``, and the free ones answer both it and theirs."""
    free_rows = ~held[:, None]
    moved = jnp.where(held, change, 0)
    coupling = jnp.where(free_rows & held & jnp.isfinite(hessian), hessian, 0)
    inverse = _pseudo_inverse(jnp.where(free_rows & ~held, hessian, 0))
    rest = jnp.where(held, 0, change) - jnp.matmul(coupling, moved, precision="highest")
    return jnp.where(held, moved, jnp.matmul(inverse, rest, precision="highest"))


def _sharpen(value: Scalar, x: Array, lower: Array, upper: Array) -> Array:
    """Newton steps: comparing values finds only half the digits of a minimiser."""
    # Within this distance, rounding may hide that a value is lower.
    near = np.cbrt(np.finfo(x.dtype).eps) * (upper - lower)

    def step(carry: tuple, _: None) -> tuple[tuple, None]:
        trial, (best, lowest, flattest) = carry
        level, gradient = jax.value_and_grad(value)(trial)
        held, _bound = _bounds_held(trial, gradient, lower, upper)
        gradient = jnp.where(held, 0, gradient)
        slope = abs(gradient * (upper - lower)).max()
        harmless = jnp.isfinite(level) & ((level <= lowest) | (abs(trial - best) <= near).all())
        wins = harmless & (slope < flattest)
        kept = jax.tree.map(functools.partial(jnp.where, wins), (trial, level, slope), carry[1])
        newton = trial - _solve_on_face(jax.hessian(value)(trial), held, gradient)
        return (jnp.clip(jnp.where(jnp.isfinite(newton), newton, trial), lower, upper), kept), None

    worst = jnp.array(jnp.inf, x.dtype)
    return lax.scan(step, (x, (x, worst, worst)), length=_NEWTON_STEPS + 1)[0][1][0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _envelope(value: Callable[..., Array], x: Array, bounds_held: Array, *constants: Any) -> Array:
    """The value at a minimiser, which to first order moves only with the bounds that hold it."""
    return value(x, *constants)


@functools.partial(_envelope.defjvp, symbolic_zeros=True)
def _envelope_jvp(value: Callable[..., Array], primals: tuple, tangents: tuple) -> tuple:
    inputs, changes = [primals[0], *primals[2:]], tangents[1:]
    # An input that stands still is left out, since its slope may be infinite.
    moving = [i for i, dx in enumerate(changes) if not isinstance(dx, SymbolicZero)]

    def of_moving(*moved: Any) -> Array:
        new = dict(zip(moving, moved, strict=True))
        return value(*(new.get(i, old) for i, old in enumerate(inputs)))

    _, slope = jax.jvp(of_moving, [inputs[i] for i in moving], [changes[i] for i in moving])
    return _envelope(value, *primals), slope
