"""Making the CPU run what an accelerator would."""

import contextlib
import os
import re
import types
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax.experimental import io_callback

from abcjax import batch
from abcjax.batch.planning import plan
from abcjax.batch.tasks import Work
from abcjax.engine import group, ledger, stages, straight
from abcjax.engine.objective import Objective, checked_score
from abcjax.engine.process import precision
from abcjax.inputs.answers import Answers
from abcjax.inputs.host import HostObjective
from abcjax.operators import Score
from abcjax.runs import compiled, drivers
from abcjax.searching import oversight

THOROUGH = os.environ.get("ABCJAX_TEST_LOOP") == "accelerator"
"""Set by ``.ci/run``, for what takes too long for every day."""

CPU = jax.local_devices()[0]

_calls = []


def planned(jobs, lanes=(CPU,)):
    works = [Work(index, *job._begin()) for index, job in enumerate(jobs)]
    return [task for tasks in plan(works, list(lanes), together=True) for task in tasks]


def lowered(function, *arguments, platform="cuda", dtype="float64"):
    with precision(dtype):
        return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


def wide_types_on_a_tpu(algorithm, problems, monkeypatch):
    """The 64-bit values in the programs that a TPU gets by default. Nothing needs a TPU."""
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    found = set()
    for task in planned([batch.Job(problem, algorithm, [0]) for problem in problems]):
        setup, state, objective = task.arguments()
        arguments = (setup, state, objective.stacked(), np.int32(0))
        text = lowered(straight.advance, *arguments, platform="tpu", dtype=state.colony.x.dtype)
        # An attribute, such as a window's padding, is no part of the computation.
        text = re.sub(r"\w+ = dense<[^>]*> : tensor<[\dx]*i64>", "", text)
        found |= set(re.findall(r"tensor<(?:\d+x)*(?:f|i|ui)64>", text))
    return found


def imitate(monkeypatch):
    """Traced objectives get straight-line cycles, and suites are stacked."""
    for module in (group, compiled):
        monkeypatch.setattr(module, "is_accelerator", lambda device: True)
    monkeypatch.setattr(drivers, "_kind_of_group", lambda *_: group.Group)


def imitate_for_host_calls(monkeypatch):
    """So do objectives that the host calls, on exactly the points that the loop pays for."""
    imitate(monkeypatch)
    watched = types.SimpleNamespace(**{**vars(stages), "settle": _settle})
    monkeypatch.setattr(straight, "stages", watched)
    monkeypatch.setattr(oversight, "driving", _driving)


def _placeholder(data, x, keys):
    return x[:, 0]


@contextlib.contextmanager
def _driving(snapshot, objective):
    if not isinstance(objective, HostObjective):
        with drivers.driving(snapshot, objective) as driver:
            yield driver
        return
    zero = np.zeros((), snapshot.dtype)
    with objective.opened() as evaluate, ThreadPoolExecutor(1) as pool:
        _calls.append((evaluate, snapshot))
        try:
            placeholder = Objective(_placeholder, None, False, (), zero, zero, None)
            yield compiled.CompiledDriver(snapshot, placeholder, pool)
        finally:
            _calls.pop()


def _settle(setup, state, request, scores, active):
    if _calls:
        paid = jax.vmap(ledger.affordable)(setup, state.ledger, request.charge)
        # As words, since a callback's thread knows nothing of float64.
        words = jax.lax.bitcast_convert_type(request.points, np.uint32)
        like = jax.ShapeDtypeStruct((len(words), 2), np.uint32)
        values = io_callback(_answer, like, words, request.row, paid)
        scores = Score(jax.lax.bitcast_convert_type(values, np.float64))
    return stages.settle(setup, state, request, scores, active)


def _answer(words, row, paid):
    evaluate, snapshot = _calls[-1]
    points, rows = np.array(words).view(np.float64)[..., 0], np.asarray(row)[np.asarray(paid)]
    values, answers = np.zeros(len(points)), Answers(len(rows))
    if len(rows):
        evaluate(snapshot.as_evaluated(points[rows]), None, answers)
        values[rows] = answers.values
    return checked_score(snapshot.scale.sign * values, None, np).value[:, None].view(np.uint32)
