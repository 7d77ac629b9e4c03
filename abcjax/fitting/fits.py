"""The problems of ``fit``."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from abcjax.compiling.programs import compiled
from abcjax.evaluators.formulation import Formulation
from abcjax.evaluators.host import HostObjective
from abcjax.execution.tasks import rows_of
from abcjax.fitting import models
from abcjax.fitting.colony import BEES, Colony
from abcjax.fitting.losses import Loss
from abcjax.fitting.models import Linearized, ModelCall, Points, TracedModel
from abcjax.fitting.observations import observe
from abcjax.fitting.solver import FitSolver, Inputs, Outcome
from abcjax.many.problems import Problems
from abcjax.many.starts import Start
from abcjax.runtime.process import host_device, precision

_CACHED_NUMBERS = 2**15  # of all slots' Jacobians


@dataclass(frozen=True, eq=False)
class Fits(Problems):
    """Their ``columns`` are the ``Data``. ``xdata`` is the first own or shared argument."""

    call: ModelCall
    loss: Loss
    f_scale: float
    max_evals: int
    stops_early: bool

    def part(self, rows: range) -> "Fits":
        part = super().part(rows)
        if self.call.xdata_at < len(self.each):  # curve_fit, too, makes it floats
            return replace(part, each=(part.each[0].astype(float), *part.each[1:]))
        return part

    def xdata(self) -> Any:
        return (*self.each, *self.shared)[self.call.xdata_at]

    def blank(self) -> Outcome:
        dim, dtype = self.starts.space.dim, self.dtype
        nowhere, zero = np.full(dim, np.nan, dtype), np.int32(0)
        factor, no = np.zeros((dim, dim), dtype), np.False_
        worst, at_bound = dtype.type(np.inf), np.zeros(dim, bool)
        return Outcome(
            nowhere, worst, factor, dtype.type(1), nowhere, at_bound, zero, zero, zero, no, no, no
        )

    def solver(self) -> FitSolver:
        model = None
        if checked := self.formulation.checked:
            with precision(self.dtype):
                model = TracedModel.of(checked.objective, np.asarray(checked.box.lower))
        return FitSolver(model, self.loss, np.int32(self.max_evals), np.bool_(self.stops_early))

    def cpu_width(self) -> int:
        """As many as keep their Jacobians in the cache. Costly fits gain nothing from company."""
        numbers = BEES * (1 + self.starts.space.dim) * self.call.observations
        if self.formulation.objective.may_be_costly:  # type: ignore[union-attr]
            return 1
        return 2 ** int(np.log2(np.clip(_CACHED_NUMBERS / numbers, 1, 16)))

    def solve_on_host(self, inputs: Inputs) -> Outcome:
        host, solver = self.on_host().objective, self.solver()
        assert isinstance(host, HostObjective)

        def run(function: Any, *arguments: Any) -> Any:
            arguments = (solver, inputs._replace(leaves=[]), *arguments)
            return jax.tree.map(
                np.asarray, compiled(function, host_device(), arguments)(*arguments)
            )

        def linearized(points: Points, central: bool) -> Any:
            found = models.on_host(host.call, host.args, rows_of(points, 0), central=central)
            return jax.tree.map(lambda part: np.asarray(part, self.dtype)[None], found)

        with precision(self.dtype):
            colony, running, trials, best = run(_start)
            while running:
                colony, running, trials, best = run(_tell, colony, linearized(trials, False))
            return run(FitSolver.conclude, colony, linearized(best, True))

    def point_in(self, outcome: Outcome) -> np.ndarray:
        return outcome.x

    def _traced(self, formulation: Formulation) -> Formulation:
        return formulation.traced_if_faithful(None, rows=BEES)

    def _inputs(self, start: Start) -> tuple[Inputs, dict[int, str]]:
        free = (start.box.lower < start.box.upper).sum(-1)
        observed, failures = observe(self.columns, self.xdata(), self.f_scale, free, self.dtype)
        return Inputs(start, observed, jax.tree.leaves(self.each)), failures


def _start(solver: FitSolver, fits: Inputs) -> tuple:
    return _asking(solver, fits, solver.start(fits))


def _tell(solver: FitSolver, fits: Inputs, colony: Colony, found: Linearized) -> tuple:
    return _asking(solver, fits, solver.tell(fits, colony, found))


def _asking(solver: FitSolver, fits: Inputs, colony: Colony) -> tuple:
    """The colony with all that the host must know of it."""
    running = solver.is_running(fits, colony)[0]
    return colony, running, solver.trials(fits, colony), solver.best(fits, colony)
