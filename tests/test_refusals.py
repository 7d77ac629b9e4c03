"""Bad input is refused by name, before anything compiles."""

import threading

import jax
import numpy as np
import pytest

import abcjax
from abcjax.algorithms import registry
from abcjax.runtime import compat

GOOD = {"fun": lambda x: (x * x).sum(), "bounds": [(-5, 5)] * 3}


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"bounds": [(0, 1), (5, -5)]}, r"bounds\[1\].*reversed"),
        ({"bounds": [(0, np.inf)]}, "infinite"),
        ({"bounds": [(np.nan, 1)]}, "NaN"),
        ({"bounds": [(0, None)]}, "None"),
        ({"bounds": [(-1e308, 1e308)]}, "limit"),
        ({"bounds": [(0, 1e38)], "dtype": "float32"}, "limit in float32"),
        ({"bounds": None}, "bounds are required"),
        ({"bounds": []}, "pair"),
        ({"bounds": (0, 1)}, "pair"),
        ({"bounds": [(0, 1), (0, 1, 2)]}, "bounds"),
        ({"bounds": [(0, 1)] * 100_001}, "100000 coordinates"),
        ({"bounds": (np.zeros(2), np.ones(2))}, "could be"),
        ({"bounds": ({"a": 0}, {"b": 1})}, "one structure"),
        ({"fun": lambda x: x}, r"scalar.*\(3,\)"),
        ({"fun": lambda x: None}, "scalar, got None"),
        ({"fun": lambda x: x[0] * 1j}, "real scalar"),
        ({"fun": "cec2013/F1"}, "abcjax.problem"),
        ({"x0": [0, 0]}, "x0"),
        ({"x0": [0, 0, 6]}, "x0 has 6 at coordinate 2"),
        ({"x0": [0, np.nan, 0]}, "x0 has nan"),
        ({"x0": np.zeros((61, 3))}, "1 to 60 points"),
        ({"algorithm": "rlacb"}, "did you mean 'rlabc'.*abc, "),
        ({"runs": 0}, "runs"),
        ({"runs": 10**6, "bounds": [(0, 1)] * 10**4}, "GiB of memory"),
        ({"max_evals": 0}, "max_evals"),
        ({"max_evals": 10.5}, "max_evals"),
        ({"max_evals": 10**10}, "2000000000"),
        ({"max_cycles": -1}, "max_cycles"),
        ({"seed": -1}, "seed"),
        ({"target": np.nan}, "target"),
        ({"dtype": "float16"}, "dtype"),
        ({"integrality": [True] * 2}, "integrality"),
        ({"integrality": True, "bounds": [(0.2, 0.8)]}, "no whole number"),
        ({"constraints": 3}, "constraints"),
        ({"constraints": lambda x: x[0] > 0}, "not booleans"),
        ({"workers": 0}, "workers"),
        ({"workers": 2, "args": threading.Lock()}, "workers cannot be sent"),
        ({"bounds": ([-5, -3], [5, 3])}, r"reversed.*Bounds\(lower, upper\)"),
        ({"tol": -1}, "tol"),
        ({"max_seconds": 0}, "max_seconds"),
        ({"callback": 3}, "callback"),
    ],
)
def test_minimize_refuses(change, named, monkeypatch):
    monkeypatch.setattr(compat, "compile_lowered", lambda *_: pytest.fail("it began to compile"))
    with pytest.raises((ValueError, TypeError), match=named) as caught:
        abcjax.minimize(**GOOD | change)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"sources": 3}, "4 to 10000 sources"),
        ({"sources": 10**6}, "4 to 10000 sources"),
        ({"sources": 6.5}, "whole number"),
        ({"limit": 0}, "limit"),
        ({"crossover": 1.5}, "crossover.*up to 1"),
        ({"update": "async"}, "'synchronous', 'sequential'"),
        ({"topologies": ["star"]}, "'ring'"),
        ({"limt": 5}, "no setting 'limt'.*limit"),
    ],
)
def test_settings_are_checked(settings, named):
    with pytest.raises(ValueError, match=named):
        abcjax.algorithm("rlabc", **settings)


@pytest.mark.parametrize("sources", [0, -1])
def test_a_refinement_needs_a_source(sources):
    with pytest.raises(ValueError, match="refine: sources must be a whole number from 1"):
        abcjax.Refine(sources=sources)


def test_a_registered_name_with_capitals_is_not_refused(monkeypatch):
    monkeypatch.setattr(registry, "_FAMILIES", dict(registry._FAMILIES))

    @registry.register
    class Mine(abcjax.ABC):
        family = "MyABC"

    assert abcjax.algorithm("MyABC") == abcjax.algorithm("MyABC+lbfgs").base == Mine()


def test_minimize_under_a_transformation_points_to_the_pure_layer():
    with pytest.raises(TypeError, match=r"pure\.run"):
        jax.jit(lambda: abcjax.minimize(**GOOD).fun)()


@pytest.mark.usefixtures("quick_compile")
def test_a_host_objective_that_is_not_scalar_is_refused_at_its_first_call():
    calls = []
    with pytest.raises(ValueError, match="scalar"):
        abcjax.minimize(lambda x: calls.append(x) or x, GOOD["bounds"], "abc", jit=False)
    assert len(calls) == 1
