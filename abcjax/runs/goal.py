"""What to optimise: a function or a problem, with its options, in the engine's terms."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from abcjax.algorithms.refined import Refined
from abcjax.engine.objective import TILE, Objective
from abcjax.engine.process import precision
from abcjax.inputs import function
from abcjax.inputs.builtin import problem_objective
from abcjax.inputs.checking import Checked, Tracing, UnfaithfulTraceError
from abcjax.inputs.constraints import read_constraints
from abcjax.inputs.host import HostObjective
from abcjax.inputs.notices import notice
from abcjax.inputs.space import Space
from abcjax.inputs.variant import takes_gradients
from abcjax.problems import Problem
from abcjax.runs.snapshot import Scale, Snapshot
from abcjax.tracing.fingerprint import digest_within_reach
from abcjax.tracing.identity import digest_of, toolchain


@dataclass(frozen=True, eq=False)
class Goal:
    """A checked objective and its search space."""

    space: Space
    objective: Objective | HostObjective
    scale: Scale
    stream: str
    """With the seed, names the runs' random streams."""
    threshold: float
    """The error that counts as solving it, where the optimum is known."""
    checked: Checked | None = None
    """For a user's function that is traced."""
    must_be_traced: bool = False

    def tracing(self, **options: Any) -> Tracing:
        host, box = self.objective, self.space.box
        assert isinstance(host, HostObjective)
        integer = box.integer if box.integer.any() else None
        return Tracing(host.call, host.args, box.lower.dtype, host.sign, integer, **options)

    def traced(self, start: Snapshot, *, required: bool = False) -> "Goal":
        """With a trace in place of calls from the host, if it does what real calls do."""
        host, box = self.objective, self.space.box
        if not isinstance(host, HostObjective):
            return self
        algorithm = start.algorithm
        tracing = self.tracing(
            differentiated=takes_gradients(algorithm, start.setup.edition),
            rows=min(TILE, start.state.ledger.block.value.size),
        )
        required |= isinstance(algorithm, Refined)
        with precision(box.lower.dtype):
            x0: Any = start.state.colony.x[0, 0]
            prober = tracing.prober(box, None if np.isnan(x0).any() else x0)
            try:
                checked = (tracing.required if required else tracing.attempt)(prober, box)
            except jax.errors.JAXTypeError as error:
                if not isinstance(algorithm, Refined):
                    raise
                raise ValueError(
                    f"{algorithm.name} needs gradients, so JAX must trace the objective, and it "
                    f"cannot: {str(error).splitlines()[0]}"
                ) from error
        if isinstance(checked, Checked):
            return replace(
                self, objective=checked.objective, checked=checked, must_be_traced=required
            )
        notice(
            f"JAX cannot trace the objective ({checked}), so it is called from the host, which is "
            "slower; pass jit=False to skip this attempt"
        )
        return replace(self, objective=replace(host, call=prober.call))

    def fingerprint(self, *, with_code: bool = True) -> dict[str, str]:
        """Digests of what decides the values. Only ``code`` can differ for equal functions."""
        if isinstance(self.objective, HostObjective) and with_code:
            with contextlib.suppress(Exception):  # without it, the values are compared
                code = digest_within_reach(*self.objective.call.functions, self.objective.args)
                return self._digests | {"code": code}
        return self._digests

    @functools.cached_property
    def _digests(self) -> dict[str, str]:
        objective = self.objective
        if isinstance(objective, Objective) and self.checked is None:
            return {"problem": f"{self.stream} {digest_of(objective.data)}"}
        call = self.checked.prober.call if self.checked else objective.call  # type: ignore[union-attr]
        limits = [(one.low, one.high, one.matrix, one.keep_feasible) for one in call.intervals]
        digests = {"constraints": digest_of(limits)}
        if self.checked and not self.checked.identity.callbacks:
            trace = self.checked.identity.digest + digest_of(self.checked.trace.data)
            digests |= {"trace": trace, "toolchain": toolchain()}
        return digests

    def second_try(self, finished: Snapshot) -> "Goal | None":
        """None if real calls bear out the points found; or else the goal for the host."""
        if self.checked is None:
            return None
        try:
            self.checked.confirm(finished.best_points())
        except UnfaithfulTraceError as error:
            if self.must_be_traced:
                raise
            notice(
                f"JAX cannot trace the objective ({error.reason}), so the search is made again and "
                "it is called from the host; pass jit=False to skip this attempt"
            )
            prober = self.checked.prober
            host = HostObjective(prober.call, prober.args, self.scale.sign)
            return replace(self, objective=host, checked=None)
        return None


@dataclass(frozen=True)
class Highest:
    """Marks an objective as one to maximise."""

    fun: Callable[..., Any] | Problem


def read_goal(
    fun: Callable[..., Any] | Problem | Highest,
    bounds: Any,
    dtype: np.dtype,
    *,
    args: Any = (),
    constraints: Any = None,
    equality_tolerance: float = 1e-4,
    integrality: Any = None,
    noisy: bool | None = None,
    jit: bool | None = None,
    vectorized: bool = False,
    workers: Any = 1,
) -> Goal:
    """Check everything about the objective without calling it. See ``Goal.traced``."""
    sign, fun = (-1.0, fun.fun) if isinstance(fun, Highest) else (1.0, fun)
    if not callable(fun):
        hint = f"; for a test problem use abcjax.problem({fun!r})" if isinstance(fun, str) else ""
        raise TypeError(
            f"the objective must be a function or a problem, got {type(fun).__name__}{hint}"
        )
    if vectorized or workers != 1:
        if jit:
            raise ValueError(
                "vectorized and workers call the objective from the host; drop jit=True"
            )
        jit = False
    args = function.as_arguments(args)
    problem = fun if isinstance(fun, Problem) else None
    bounded = problem is None or bounds is not None or problem.bounded
    if problem is not None and bounds is None:
        bounds = problem.bounds
    space = Space.read(bounds, dtype, integrality, bounded)
    integer = space.box.integer if space.box.integer.any() else None
    intervals = read_constraints(constraints, equality_tolerance, len(args))

    scale, stream, threshold = Scale(sign), "", 0.0
    if problem is not None:
        if space.layout.dim != problem.dim:
            raise ValueError(
                f"{problem.name} has {problem.dim} coordinates; bounds has {space.layout.dim}"
            )
        stream, threshold, noisy = f"{problem.name}/{problem.dim}", problem.threshold, problem.noisy
        if sign > 0 and not intervals:
            scale = Scale(optimum=problem.optimum)
        if problem.fun is None and args:
            raise ValueError(f"{problem.name} takes no args")
        if problem._is_built_in and sign > 0 and not intervals and jit is not False:
            # The papers' colonies see the bias; float32 cannot afford to.
            offset = 0.0 if dtype == np.float64 else problem.bias
            built_in = problem_objective(problem, dtype, problem.bias - offset, integer)
            return Goal(space, built_in, Scale(1.0, offset, problem.optimum), stream, threshold)
        fun = problem.fun or problem
        intervals += read_constraints(problem.constraints, equality_tolerance, 0)

    key_passing = function.how_to_pass_key(fun, noisy, len(args))
    call = function.Call(fun, space.layout, intervals, key_passing)
    objective = HostObjective(call, args, sign, vectorized, workers)
    return Goal(space, objective, scale, stream, threshold)
