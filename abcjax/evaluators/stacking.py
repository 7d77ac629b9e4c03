"""Doing in one operation the matrix products, and the sums, that functions would each do alone.

An accelerator pays for every kernel that it compiles and launches, and little for its size. So the
functions are traced together, and replayed with independent products of one shape stacked. A
user's function is a single call in the trace, and stays as it is.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from abcjax.runtime.compat import Literal, apply_equation


def with_stacked_products(function: Callable[..., Any], *arguments: Any) -> Any:
    """``function(*arguments)``, up to rounding, from fewer and larger products."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr, inputs = closed.jaxpr, [*closed.consts, *jax.tree.leaves(arguments)]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(variables: list[Any]) -> list[Any]:
        return [one.val if isinstance(one, Literal) else values[one] for one in variables]

    for equations in _steps(jaxpr.eqns):
        operands = [read(equation.invars) for equation in equations]
        if len(equations) == 1:
            outputs = apply_equation(equations[0], *operands)
        else:
            outputs = _together(equations, operands)
        variables = [variable for equation in equations for variable in equation.outvars]
        values.update(zip(variables, outputs, strict=True))
    return jax.tree.unflatten(jax.tree.structure(shapes), read(jaxpr.outvars))


def _steps(equations: list[Any]) -> list[list[Any]]:
    """The equations in a valid order, with products of one kind and depth in one list.

    A value's depth is the longest chain of matrix products that leads to it, and then of sums.
    Sums thus wait for all the matrix products, and go together.
    """
    depths: dict[Any, tuple[int, int]] = {}
    plain: dict[Any, list] = defaultdict(list)
    stacks: dict[Any, dict] = defaultdict(dict)
    for equation in equations:
        known = [depths.get(one, (0, 0)) for one in equation.invars if not isinstance(one, Literal)]
        sums, products = max(known, default=(0, 0))
        kind = _kind(equation)
        if kind is None:
            plain[sums, products].append([equation])
        elif _is_sum(equation):
            stacks[sums, math.inf].setdefault(kind, []).append(equation)
            sums, products = sums + 1, 0
        else:
            stacks[sums, products].setdefault(kind, []).append(equation)
            products += 1
        depths.update(dict.fromkeys(equation.outvars, (sums, products)))
    levels = sorted({*plain, *stacks})
    return [step for depth in levels for step in (*plain[depth], *stacks[depth].values())]


def _kind(equation: Any) -> Hashable:
    """What products must have in common to be stacked; None for any other equation.

    They are those of ``matmul``: ``[..., M, K]`` by ``[..., K, N]``, or ``[K]`` by the latter.
    """
    if equation.primitive is not lax.dot_general_p:
        return None
    left, right = (variable.aval for variable in equation.invars)
    batch = tuple(range(left.ndim - 2))
    usual = (((left.ndim - 1,), (right.ndim - 2,)), (batch, batch))
    if equation.params["dimension_numbers"] != usual or left.ndim not in (1, right.ndim):
        return None
    types = left.dtype, right.dtype, equation.outvars[0].aval.dtype
    return left.shape[-2:], right.shape[-2:], equation.params["precision"], *types


def _is_sum(product: Any) -> bool:
    return product.invars[0].aval.ndim == 1


def _together(equations: list[Any], operands: list[list[Any]]) -> list[Array]:
    def piled(matrices: Any) -> Array:
        return jnp.concatenate([jnp.reshape(one, (-1, *one.shape[-2:])) for one in matrices])

    if _is_sum(equations[0]):
        results = piled(jnp.expand_dims(weights, 1) * terms for weights, terms in operands).sum(1)
    else:
        # Unbarred, XLA would merge the products of two phases, and compile both of them anew.
        left, right = lax.optimization_barrier(tuple(map(piled, zip(*operands, strict=True))))
        results = jnp.matmul(left, right, precision=equations[0].params["precision"])
    parts = lax.split(results, [math.prod(right.shape[:-2]) for _, right in operands])
    kinds = [equation.outvars[0].aval for equation in equations]
    pairs = zip(parts, kinds, strict=True)
    return [part.reshape(kind.shape).astype(kind.dtype) for part, kind in pairs]
