"""Whole suites evaluated as one compiled program each, which the problem tests share."""

import functools

import jax
import numpy as np

from abcjax.problems import suite

ROWS = 120
# Most of a test's time is LLVM's. What it makes of the tuned code is checked at D = 30.
QUICK = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    QUICK["xla_cpu_use_fusion_emitters"] = False  # the older code generator starts faster


def all_values(problems, points, dtype=np.float64):
    """Each problem's values at its own points."""

    def values(points):
        return [problem(x) for problem, x in zip(problems, points, strict=True)]

    with jax.enable_x64(dtype == np.float64):
        program = jax.jit(values, compiler_options=QUICK)
        return [np.array(v) for v in program([np.asarray(x, dtype) for x in points])]


@functools.cache
def _suite_program(name, dim):
    problems = suite(name, dim)

    def values(data, points):
        return [p.kernel(d, x, None) for p, d, x in zip(problems, data, points, strict=True)]

    program = jax.jit(values, compiler_options=None if dim == 30 else QUICK)
    return problems, functools.partial(program, [problem.data for problem in problems])


def suite_values(name, dim, points):
    """Each function's values at its own points, of which there may be up to ``ROWS``."""
    problems, program = _suite_program(name, dim)
    with jax.enable_x64(True):
        values = program([np.resize(x, (ROWS, dim)) for x in points])
    return [
        np.array(v)[: len(x)] + p.bias for p, v, x in zip(problems, values, points, strict=True)
    ]
