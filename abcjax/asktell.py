"""Ask for points and tell their values, for objectives that live elsewhere."""

import io
import os
from collections import defaultdict
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from abcjax import algorithms
from abcjax.algorithms import Algorithm
from abcjax.engine import signals
from abcjax.inputs.answers import host_scores
from abcjax.inputs.constraints import as_numbers
from abcjax.inputs.notices import notice
from abcjax.inputs.options import MOST_RUNS, Budget, read_dtype, stream_seeds, whole_number
from abcjax.inputs.space import Layout, Space, read_bounds
from abcjax.inputs.variant import refuse_blank_moves
from abcjax.optimize import DEFAULT_ALGORITHM
from abcjax.result import Result, result_of
from abcjax.runs.saving import read_from, read_snapshot, write_snapshot, write_to
from abcjax.runs.snapshot import Scale, Snapshot, begin


class AskTell:
    """An optimisation that you drive. With the same arguments it equals ``minimize``.

    ::

        search = abcjax.AskTell(bounds, max_evals=5000)
        while not search.done:
            points = search.ask()
            search.tell([simulate(x) for x in points])
        search.result()

    Arguments are those of ``minimize``; with ``constrained``, ``tell`` takes constraints too.
    """

    def __init__(
        self,
        bounds: Any,
        algorithm: str | Algorithm = DEFAULT_ALGORITHM,
        *,
        max_evals: int | None = None,
        max_cycles: int | None = None,
        target: float | None = None,
        runs: int = 1,
        seed: int = 0,
        x0: Any = None,
        integrality: Any = None,
        constrained: bool = False,
        maximize: bool = False,
        dtype: Any = None,
    ) -> None:
        dtype, scale = read_dtype(dtype), Scale(-1.0 if maximize else 1.0)
        space = Space.read(bounds, dtype, integrality)
        snapshot = begin(
            algorithms.algorithm(algorithm),
            space,
            Budget.read(max_evals, max_cycles, space.layout.dim),
            stream_seeds(seed, "", range(whole_number("runs", runs, 1, MOST_RUNS))),
            scale,
            constrained=constrained,
            target=scale.target(target, dtype),
            stop_at_target=target is not None,
            x0=x0,
        )
        self._open(snapshot, space.layout)

    def _open(self, snapshot: Snapshot, layout: Layout) -> None:
        refuse_blank_moves(snapshot.setup, snapshot.state)
        self._start, self._layout = snapshot, layout
        self._exchange = snapshot.exchange(noisy=False)
        self._was_asked, self._knows_rows = True, False

    def __getstate__(self) -> tuple:
        # In the versioned format of `save`, so that a later release opens the pickle too.
        write_to(file := io.BytesIO(), self._snapshot())
        point = self._layout.unravel(np.zeros(self._layout.dim))
        return file.getvalue(), self._start.algorithm, point, self._was_asked

    def __setstate__(self, state: tuple) -> None:
        content, algorithm, point, was_asked = state
        leaves, structure = jax.tree.flatten(point)
        snapshot = read_from(io.BytesIO(content), algorithm, "the pickle").recording(None)
        self._open(snapshot, Layout(structure, tuple(leaf.shape for leaf in leaves)))
        self._was_asked = was_asked

    def _waiting(self) -> np.ndarray:
        with signals.deferred():
            return self._exchange.ask()[0]

    @property
    def done(self) -> bool:
        """Whether every run has stopped."""
        return not len(self._waiting())

    def ask(self) -> Any:
        """``[N, D]`` points to evaluate: the same until they are told, and none once ``done``."""
        self._was_asked = True
        return self._layout.unravel(self._waiting())

    def tell(self, values: Any, constraints: Any = None, *, points: Any = None) -> None:
        """Give the values of the points that were asked for.

        Args:
            values: One per point, in the order of ``ask``; NaN where an evaluation failed.
            constraints: With ``constrained=True``, ``[N, M]`` values that are ≤ 0 where met.
            points: The points that the values belong to, if they come in another order or are
                only some of those asked for. The next ``ask`` gives the rest.
        """
        waiting = self._waiting()
        if not len(waiting):
            raise ValueError("nothing to tell: every run has stopped")
        if not self._was_asked:
            raise ValueError("these points have had their values; call ask() before the next tell")
        which = np.arange(len(waiting)) if points is None else self._rows_of(points, waiting)
        values = _read_values(values, len(which))
        if (constraints is not None) != self._start.constrained:
            raise ValueError("tell takes constraints if, and only if, constrained=True was given")
        if constraints is not None:
            constraints = self._read_constraints(constraints, len(which))
        score = host_scores(self._start.scale.sign * values, constraints, self._start.dtype)
        with signals.deferred():
            self._exchange.tell(which, score)
            self._was_asked = len(which) < len(waiting)

    def _rows_of(self, points: Any, waiting: np.ndarray) -> np.ndarray:
        """Where each point is among the waiting ones. Equal points take their rows in turn."""
        rows = defaultdict(list)
        for row, x in reversed(list(enumerate(waiting.tolist()))):
            rows[tuple(x)].append(row)
        try:
            told = np.atleast_2d(self._layout.ravel(points)).astype(waiting.dtype)
            return np.array([rows[tuple(x)].pop() for x in told.tolist()], int)
        except (IndexError, TypeError, ValueError):
            raise ValueError(
                "points must be among those of the last ask(), with all their digits, and told once"
            ) from None

    def _read_constraints(self, constraints: Any, count: int) -> np.ndarray:
        constraints = as_numbers(constraints)
        if constraints.shape[:1] != (count,):
            raise ValueError(
                f"constraints need {count} rows, one per point, got shape {constraints.shape}"
            )
        if not self._knows_rows and constraints.dtype == bool:
            notice(
                "constraints are met where they are ≤ 0, so True is read as broken; tell numbers"
            )
        elif not self._knows_rows and constraints.shape == (count, count) != (1, 1):
            notice(f"the {count} × {count} constraints are read as a row per point, not a column")
        self._knows_rows = True
        return constraints.astype(float).reshape(count, -1)

    def _snapshot(self) -> Snapshot:
        return replace(self._start, state=self._exchange.state, pending=self._exchange.pending)

    def result(self) -> Result:
        """The result so far."""
        return result_of(self._snapshot(), self._layout, device="cpu")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state. Points that were asked for can be told after loading it."""
        write_snapshot(self._snapshot(), path)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        max_evals: int | None = None,
        max_cycles: int | None = None,
        algorithm: Algorithm | None = None,
        bounds: Any = None,
    ) -> "AskTell":
        """Carry on from a saved search or result, under new limits if any are given.

        ``algorithm`` is needed for an unregistered one, and ``bounds`` to get points as pytrees.
        """
        snapshot = read_snapshot(path, algorithm).recording(None)
        dim = snapshot.state.colony.dim
        layout = Layout.flat(dim) if bounds is None else read_bounds(bounds)[2]
        if layout.dim != dim:
            raise ValueError(f"{path} has {dim} coordinates, but bounds has {layout.dim}")
        search = cls.__new__(cls)
        search._open(
            replace(snapshot.extended(max_evals, max_cycles, None), fingerprint={}), layout
        )
        return search


def _read_values(values: Any, count: int) -> np.ndarray:
    try:
        values = as_numbers(values).astype(float)
        if values.shape in ((count,), (count, 1)):
            return values.reshape(count)
        got = f"shape {values.shape}"
    except (TypeError, ValueError):
        got = f"a {type(values).__name__} that is no array of numbers"
    raise ValueError(
        f"tell needs {count} values, one per point in the order of ask(), got {got}; "
        "for another order, or only some, call tell(values, points=points)"
    )
