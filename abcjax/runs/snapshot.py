"""A batch of runs at rest on the host: how it begins, and how it is given a longer budget."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from abcjax.algorithms import Algorithm
from abcjax.engine.exchange import Exchange, Pending
from abcjax.engine.memory import bytes_per_run, memory_limit
from abcjax.engine.objective import uncalled
from abcjax.engine.process import precision
from abcjax.engine.state import (
    History,
    Recorder,
    Setup,
    State,
    blank_state,
    observe,
    typed_settings,
)
from abcjax.inputs import variant
from abcjax.inputs.notices import notice
from abcjax.inputs.options import Budget
from abcjax.inputs.space import Space


@dataclass(frozen=True)
class Scale:
    """How the colony's values relate to the user's: ``user = sign × colony + offset``."""

    sign: float = 1.0
    offset: float = 0.0
    """In float32 a problem's bias, which would otherwise hide every small error."""
    optimum: float = math.nan

    def to_user(self, value: np.ndarray) -> np.ndarray:
        return self.sign * _widened(value) + self.offset

    def error(self, value: np.ndarray) -> np.ndarray:
        return self.sign * _widened(value) - (self.optimum - self.offset)

    def target(self, target: Any, dtype: np.dtype) -> Any:
        """The largest colony value that meets a target of the user's; −inf for no target."""
        if target is None:
            return dtype.type(-np.inf)
        if not (isinstance(target, numbers.Real) and math.isfinite(target)):
            raise ValueError(f"target must be a finite number, got {target!r}")
        exact = self.sign * (float(target) - self.offset)
        value = dtype.type(np.clip(exact, np.finfo(dtype).min, np.finfo(dtype).max))
        # 0.1 is no float32 either, but it reads back with every digit that was written.
        lost = abs(float(str(value)) - exact) > 4 * np.spacing(abs(float(target)))
        if lost and abs(exact) < np.finfo(dtype).max:
            notice(
                f"target={target!r} is finer than {dtype} can resolve, which has steps of "
                f"{np.spacing(abs(value)):.2g} there; use float64, or take the constant out of fun"
            )
        return np.nextafter(value, -np.inf) if float(value) > exact else value

    def threshold(self, error: float, dtype: np.dtype) -> Any:
        """The largest colony value whose error is at most ``error``."""
        if math.isnan(self.optimum):
            return dtype.type(-np.inf)
        value = dtype.type(self.optimum - self.offset + error)
        return np.nextafter(value, -np.inf) if self.error(value) > error else value


def _widened(value: np.ndarray) -> np.ndarray:
    value = np.asarray(value)
    return np.where(value == uncalled(value.dtype), np.inf, value.astype(np.float64))


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Runs of one algorithm on one objective. ``setup`` and ``state`` have a row per run."""

    algorithm: Algorithm
    setup: Setup
    state: State
    scale: Scale
    pending: Pending | None = None
    fingerprint: Mapping[str, str] = field(default_factory=dict)
    """Digests of the objective that gave the values."""

    @property
    def dtype(self) -> np.dtype:
        return self.state.colony.x.dtype

    @property
    def constrained(self) -> bool:
        return self.state.colony.score.violation is not None

    def exchange(self, noisy: bool) -> Exchange:
        return Exchange(self.setup, self.state, noisy, pending=self.pending)

    def with_pending_counted(self) -> "Snapshot":
        """The runs as a result shows them, which cannot be carried on."""
        if self.pending is None:
            return self
        ledger, history = jax.tree.map(np.array, (self.state.ledger, self.state.history))
        pending, best = self.pending, jax.tree.leaves(ledger.best)[::-1]  # violation, then value
        for row in np.lexsort((pending.place, pending.run)):
            run, score = pending.run[row], [part[row] for part in jax.tree.leaves(pending.score)]
            ledger.evals[run] += 1
            ledger.answered[run] += 1
            ledger.nonfinite[run] += np.isinf(score[0])
            if score[::-1] < [part[run] for part in best]:
                ledger.best_x[run], ledger.best_at[run] = pending.x[row], ledger.evals[run]
                for part, new in zip(best, score[::-1], strict=True):
                    part[run] = new
            value = np.inf if self.constrained and best[0][run] else best[-1][run]
            if not ledger.target_at[run] and value <= self.setup.target[run]:
                ledger.target_at[run] = ledger.evals[run]
            due = self.setup.checkpoints[run] == ledger.evals[run]
            history.best[run, due] = value
            history.filled[run] += due.sum()
        state = self.state._replace(ledger=ledger, history=history)
        return replace(self, state=state, pending=None)

    def best_points(self) -> np.ndarray:
        """The point that each run has found, as evaluated, the best run's first."""
        ledger: Any = self.state.ledger
        order = np.lexsort(jax.tree.leaves(ledger.best))
        return self.as_evaluated(ledger.best_x[order[ledger.best_at[order] > 0]])

    def as_evaluated(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.setup.box.integer[0], np.round(x) + 0.0, x)

    def recording(self, function: Any) -> "Snapshot":
        """The same runs with their ``record`` function back, and the user's code as it is now."""
        recorder, dim = Recorder(function or self.setup.recorder.function), self.state.colony.dim
        with precision(self.dtype):
            edition = variant.edition_of(
                self.algorithm, dim, self.dtype, self.constrained, recorder
            )
            setup = self.setup._replace(recorder=recorder, edition=edition)
            names = set(jax.eval_shape(jax.vmap(observe), setup, self.state.colony))
        if names != set(self.state.history.traces):
            raise ValueError(
                f"the earlier runs recorded {sorted(self.state.history.traces)}; "
                "resume them with the same record="
            )
        return replace(self, setup=setup)

    def extended(self, max_evals: Any, max_cycles: Any, target: Any) -> "Snapshot":
        """The same runs under a new budget or target, if given. Budgets count from the start."""
        setup, state = self.setup, self.state
        runs, _, dim = state.colony.x.shape
        if max_evals is not None or max_cycles is not None:
            budget = Budget.read(max_evals, max_cycles, dim)
            spent = int(self.with_pending_counted().state.ledger.evals.max())
            if budget.max_evals < spent:
                raise ValueError(
                    f"max_evals counts from the start of the run, which has used {spent}; "
                    f"got {budget.max_evals}"
                )
            checkpoints, history = _regrid(self, budget.checkpoints(self.algorithm, dim))
            setup = setup._replace(
                max_evals=_per_run(np.int32(budget.max_evals), runs),
                max_cycles=_per_run(np.int32(budget.max_cycles), runs),
                checkpoints=_per_run(checkpoints, runs),
            )
            state = state._replace(history=history)
        if target is not None:
            value, ledger = self.scale.target(target, self.dtype), state.ledger
            if (value != setup.target).any():
                violation = 0 if ledger.best.violation is None else ledger.best.violation
                met = (ledger.best.value <= value) & (violation == 0)
                state = state._replace(ledger=ledger._replace(target_at=ledger.best_at * met))
            setup = setup._replace(
                target=_per_run(value, runs), stop_at_target=_per_run(True, runs)
            )
        return replace(self, setup=setup, state=state)


def _regrid(snapshot: Snapshot, wanted: np.ndarray) -> tuple[np.ndarray, History]:
    """New checkpoints. Those already passed move back to an old one, whose record is exact."""
    old, history = np.asarray(snapshot.setup.checkpoints[0]), snapshot.state.history
    evals = np.asarray(snapshot.state.ledger.evals)
    passed = wanted <= evals.max()
    if passed.all():
        return old, history
    slot = np.searchsorted(old, wanted, side="right") - 1
    checkpoints = np.where(passed & (slot >= 0), old[slot], wanted)
    # Those before the first old one have no record, and double up with the next that has.
    early = int((passed & (slot < 0)).sum())
    checkpoints[:early], slot[:early] = checkpoints[early], slot[early]
    known = checkpoints <= evals[:, None]

    def carried(column: Any, blank: float) -> Any:
        return np.where(np.expand_dims(known, tuple(range(2, column.ndim))), column[:, slot], blank)

    traces = {name: carried(trace, np.nan) for name, trace in history.traces.items()}
    filled: Any = known.sum(1, dtype=np.int32)
    return checkpoints, History(filled, carried(history.best, np.inf), traces)


def _per_run(value: Any, runs: int) -> Any:
    return np.broadcast_to(value, (runs, *np.shape(value)))


def begin(
    algorithm: Algorithm,
    space: Space,
    budget: Budget,
    seeds: np.ndarray,
    scale: Scale,
    *,
    constrained: bool,
    target: Any,
    stop_at_target: bool,
    x0: Any = None,
    recorder: Recorder = Recorder(),  # noqa: B008
) -> Snapshot:
    """Runs that have evaluated nothing yet. They share memory until they advance."""
    dtype, dim, runs = space.box.lower.dtype, space.layout.dim, len(seeds)
    algorithm = algorithm.for_dimension(dim)
    with precision(dtype):
        edition = variant.edition_of(algorithm, dim, dtype, constrained, recorder)
        setup = Setup(
            typed_settings(algorithm, dtype),
            space.box,
            seeds[0],
            np.int32(budget.max_evals),  # type: ignore[arg-type]
            np.int32(budget.max_cycles),  # type: ignore[arg-type]
            target,
            np.bool_(stop_at_target),  # type: ignore[arg-type]
            budget.checkpoints(algorithm, dim),  # type: ignore[arg-type]
            recorder,
            edition,
        )
        state = blank_state(setup, space.first_colony(x0, algorithm.sources), constrained)
    setup, state = jax.tree.map(lambda leaf: _per_run(leaf, runs), (setup, state))
    needed, available = runs * bytes_per_run(state), memory_limit()
    if needed > available:
        raise ValueError(
            f"{runs} runs of {algorithm.name} with {algorithm.sources} sources in {dim} dimensions "
            f"need about {needed / 2**30:.1f} GiB of memory and there are {available / 2**30:.1f}; "
            "lower runs or sources, or choose an algorithm that keeps less"
        )
    state = state._replace(position=state.position._replace(key=seeds))
    return Snapshot(algorithm, setup._replace(seed=seeds), state, scale)
