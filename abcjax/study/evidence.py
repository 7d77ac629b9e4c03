"""What a user's algorithm and objective computed when a cell was stored, and whether they still do.

A trace settles that exactly, but another JAX or abcjax traces the same function differently, and
some objectives have no trace. Then the code within reach, its numbers and a few values stand in.
"""

import contextlib
import dis
import hashlib
import numbers
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from abcjax.algorithms.refined import unrefined
from abcjax.engine.process import precision
from abcjax.inputs.checking import Checked
from abcjax.inputs.probes import Prober
from abcjax.inputs.variant import edition_of
from abcjax.problems import Problem
from abcjax.runs.goal import read_goal
from abcjax.study.outside.optimizer import Outside
from abcjax.study.task import Task
from abcjax.study.usercode import syntax_of
from abcjax.tracing.identity import digest_of, once, toolchain
from abcjax.tracing.reach import Place, inner_code, is_users, places

Evidence = dict[str, Any]

_HOST_POINTS = 3


def gather(task: Task) -> dict[str, Evidence]:
    """As JSON data, for whichever of the two is the user's."""
    algorithm, problem = task.algorithm, task.problem
    found = {}
    with precision(task.dtype):
        if isinstance(algorithm, Outside):
            found["algorithm"] = once(id(algorithm), lambda: _sources(algorithm.function))
        elif edition := edition_of(algorithm, problem.dim, task.dtype, bool(problem.constraints)):
            kind = type(unrefined(algorithm))
            functions = [one for one in algorithm.settings().values() if callable(one)]
            traced = {"trace": edition.identity.digest, "toolchain": toolchain()}
            sources = once((kind, *map(id, functions)), lambda: _sources(kind, *functions))
            found["algorithm"] = sources | (traced if not edition.identity.callbacks else {})
        if not problem._is_built_in:
            found["objective"] = _examined(problem, task.dtype)[0]
    return found


def has_changed(old: Evidence, new: Evidence, dtype: Any) -> bool:
    same = {name: old[name] == new[name] for name in old.keys() & new.keys()}
    if same.get("trace") or same.get("toolchain"):
        return not same["trace"]
    if not all(same.get(name, True) for name in ("code", "constants", "data")):
        return True
    pairs = zip(old.get("values", ()), new.get("values", ()), strict=False)
    return not all(_close(then, now, np.finfo(dtype).eps ** (2 / 3)) for then, now in pairs)


def still_gives(task: Task, x: np.ndarray, value: float) -> bool:
    """Whether the objective has a stored value at its point. This needs no evidence from then."""
    if task.problem._is_built_in or task.problem.noisy or not np.isfinite(value):
        return True
    with precision(task.dtype):
        evidence, prober, checked = _examined(task.problem, task.dtype)
        if checked is not None:
            return checked.gives(x[None], np.array([value]))
        if not evidence.get("values"):
            return True
        margin = np.finfo(x.dtype).eps ** 0.5
        return _close([value], prober.at(x).outputs[:1], margin, margin)


def _close(then: Any, now: Any, relative: float, absolute: float = 0.0) -> bool:
    then, now = np.array(then, float), np.array(now, float)
    return then.shape == now.shape and np.allclose(then, now, relative, absolute, equal_nan=True)


def _examined(problem: Problem, dtype: Any) -> tuple[Evidence, Prober, Checked | None]:
    def examine() -> tuple[Evidence, Prober, Checked | None]:
        goal = read_goal(problem, None, np.dtype(dtype))
        tracing, box = goal.tracing(), goal.space.box
        prober = tracing.prober(box)
        checked = tracing.attempt(prober, box)
        evidence: Evidence = {}
        if isinstance(checked, Checked) and not checked.identity.callbacks:
            trace = checked.identity.digest + digest_of(checked.objective.data)
            evidence = {"trace": trace, "toolchain": toolchain()}
        elif prober.probes:
            with contextlib.suppress(Exception):  # it shows again, and fails only its own cell
                prober.repeat()
                prober.fill(_HOST_POINTS)
        # Only after real calls are the function's caches as they will be on any later day.
        evidence |= _sources(*tracing.call.functions)
        if prober.effect or prober.calls_back or not prober.probes:
            del evidence["data"]  # its logs and counters are among them
        if not prober.varies:
            evidence["values"] = [_stored(probe.outputs) for probe in prober.probes]
        return evidence, prober, checked if isinstance(checked, Checked) else None

    return once(("evidence", problem, dtype), examine)


def _stored(outputs: np.ndarray) -> list[float | None]:
    return [float(number) if np.isfinite(number) else None for number in outputs]


def _sources(*roots: Any) -> Evidence:
    """Digests of the user's code within reach, of its constants, and of all other numbers.

    Text is left out, since it is often a path that is new each day.
    """
    within = list(places(*roots))
    holders = (place.holder for place, _ in within)
    functions = [one for one in holders if isinstance(one, types.FunctionType) and is_users(one)]
    assigned = {name for one in functions for name in _assigned(one.__code__)}
    constants: list[str] = []
    data: list[str] = []
    for place, held in within:
        for key, value in held.items():
            if isinstance(value, numbers.Number | np.ndarray | jax.Array) and key not in assigned:
                is_constant = _is_variable(place) and isinstance(value, numbers.Number)
                (constants if is_constant else data).append(digest_of(value))
    texts = {"code": map(_source, functions), "constants": constants, "data": data}
    return {name: _digest("".join(parts)) for name, parts in texts.items()}


def _is_variable(place: Place) -> bool:
    return place.variables is not None or isinstance(place.holder, types.CellType)


def _assigned(code: types.CodeType) -> Iterator[str]:
    for inner in inner_code(code):
        steps = dis.get_instructions(inner)
        yield from (s.argval for s in steps if s.opname in ("STORE_GLOBAL", "STORE_DEREF"))


def _source(function: types.FunctionType) -> str:
    """A function's text without comments and layout; for one typed at a prompt, its constants."""
    with contextlib.suppress(OSError, TypeError, SyntaxError):
        return syntax_of(function.__code__, is_lambda=function.__name__ == "<lambda>")
    parts = ((code.co_names, code.co_consts) for code in inner_code(function.__code__))
    return repr([(n, [c for c in consts if isinstance(c, numbers.Number)]) for n, consts in parts])


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
