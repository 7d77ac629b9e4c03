"""The pure layer: one run as a pytree, for use inside your own ``jit``, ``vmap`` and ``scan``.

Nothing here touches JAX's settings, so runs are in float32 unless you have enabled x64.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from abcjax import algorithms
from abcjax.algorithms import Algorithm
from abcjax.algorithms.refined import refined
from abcjax.engine import state as engine
from abcjax.engine import straight
from abcjax.engine.objective import Objective
from abcjax.engine.process import refuse_if_forked
from abcjax.inputs import function, variant
from abcjax.inputs.builtin import problem_objective
from abcjax.inputs.checking import Tracing
from abcjax.inputs.constraints import read_constraints
from abcjax.inputs.options import Budget
from abcjax.inputs.space import Layout, read_box
from abcjax.operators import Colony
from abcjax.problems import Problem
from abcjax.runtime import compat

__all__ = ["Run", "init", "run", "step"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Run:
    """One run, with its objective, as an immutable pytree of fixed shapes."""

    _setup: engine.Setup
    _state: engine.State
    _objective: Objective
    _offset: Array
    _layout: Layout = field(metadata={"static": True})

    @property
    def x(self) -> Any:
        """The best point so far."""
        return self._layout.unravel(self._state.ledger.best_x)

    @property
    def fun(self) -> Array:
        return self._state.ledger.best.value + self._offset

    @property
    def violation(self) -> Array:
        violation = self._state.ledger.best.violation
        return jnp.zeros_like(self.fun) if violation is None else violation

    @property
    def nfev(self) -> Array:
        return self._state.ledger.evals

    @property
    def nit(self) -> Array:
        return self._state.position.cycle

    @property
    def colony(self) -> Colony:
        """Flat sources, their scores and trial counters, and the algorithm's memory."""
        return engine.reported_colony(self._setup.algorithm, self._state.colony, self._state.ledger)

    @property
    def done(self) -> Array:
        """Whether a limit is reached, after which ``step`` changes nothing."""
        return ~engine.is_running(self._setup, self._state)


def init(
    fun: Callable[..., Any] | Problem,
    bounds: Any = None,
    *,
    key: Array,
    algorithm: str | Algorithm = "rlabc",
    args: Any = (),
    max_evals: int | Array | None = None,
    max_cycles: int | None = None,
    target: float | Array | None = None,
    x0: Any = None,
    constraints: Any = None,
    equality_tolerance: float = 1e-4,
    refine: Any = None,
) -> Run:
    """A run whose first colony is evaluated. Arguments are those of ``minimize``.

    ``key``, ``bounds``, ``args``, ``max_evals``, ``target``, ``x0`` and an algorithm's numeric
    settings may be traced. Traced values cannot be checked.
    """
    refuse_if_forked()
    chosen, dtype = refined(algorithms.algorithm(algorithm), refine), jnp.result_type(float)
    problem = fun if isinstance(fun, Problem) else None
    bounded = problem is None or bounds is not None or problem.bounded
    box, layout = read_box(problem.bounds if problem and bounds is None else bounds, dtype, bounded)
    chosen = chosen.for_dimension(layout.dim)
    args = function.as_arguments(args)
    intervals = read_constraints(constraints, equality_tolerance, len(args))
    constrained = bool(intervals or (problem and problem.constraints))
    edition, offset = variant.edition_of(chosen, layout.dim, dtype, constrained), 0.0
    if problem is not None and not intervals and problem._is_built_in:
        offset = 0.0 if dtype == np.float64 else problem.bias
        objective = problem_objective(problem, dtype, problem.bias - offset)
    else:
        intervals += read_constraints(problem and problem.constraints, equality_tolerance, 0)
        fun = function.taker_of(args, fun)
        key_passing = function.how_to_pass_key(fun, problem.noisy if problem else None, len(args))
        call = function.Call(fun, layout, intervals, key_passing)
        differentiated = variant.takes_gradients(chosen, edition)
        objective = Tracing(call, args, dtype, differentiated=differentiated).wherever_called(box)

    is_traced = isinstance(max_evals, compat.Tracer)
    budget = Budget.read(None if is_traced else max_evals, max_cycles, layout.dim)  # type: ignore[arg-type]
    setup = engine.Setup(
        engine.typed_settings(chosen, dtype),
        box,
        jax.random.bits(key, (2,), np.uint32),
        jnp.asarray(max_evals if is_traced else budget.max_evals, np.int32),
        jnp.int32(budget.max_cycles),
        jnp.asarray(-np.inf if target is None else target - offset, dtype),
        jnp.bool_(target is not None),
        jnp.full(1, engine.UNLIMITED, np.int32),  # `scan` over `step` gives any history one wants
        edition=edition,
    )
    first = jnp.full((chosen.sources, layout.dim), np.nan, dtype)
    if x0 is not None:
        given = jnp.atleast_2d(layout.ravel(x0, jnp))
        first = first.at[: len(given)].set(given)
    state = engine.blank_state(setup, first, objective.constrained)
    return _begin(Run(setup, state, objective, jnp.asarray(offset, dtype), layout))


def _as_batch(run: Run, advance: Callable[..., engine.State], *rest: Any) -> Run:
    setup, state = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], (run._setup, run._state))
    state = advance(setup, state, run._objective, *rest)
    return replace(run, _state=jax.tree.map(lambda leaf: leaf[0], state))


@jax.jit
def _begin(run: Run) -> Run:
    return _as_batch(run, straight.begin)


@jax.jit
def step(run: Run) -> Run:
    """The run one cycle later. The budget holds: the last cycle may be cut short."""
    return _as_batch(run, straight.one_cycle, run.nit + 1)


def run(fun: Callable[..., Any] | Problem, bounds: Any = None, **options: Any) -> Run:
    """A whole run: ``init`` with these arguments, then ``step`` until it is done."""
    return _finish(init(fun, bounds, **options), options.get("max_cycles"))


@jax.jit(static_argnums=1)
def _finish(run: Run, cycles: int | None) -> Run:
    if cycles is None:
        return lax.while_loop(lambda run: ~run.done, step, run)
    return lax.scan(lambda run, _: (step(run), None), run, length=int(cycles))[0]
