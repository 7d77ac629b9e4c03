"""Derivatives through the minimiser, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import abcjax

SEARCH = {"algorithm": abcjax.DE(sources=20), "refine": None, "max_evals": 3000}


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def quickly(function):
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def test_ridge_regression_with_the_envelope_theorem_under_vmap():
    rng = np.random.default_rng(0)
    a, y = rng.normal(size=(8, 3)), rng.normal(size=8)

    def loss(w, penalty):
        return ((a @ w - y) ** 2).sum() + penalty * (w * w).sum()

    def solve(penalty):
        return abcjax.argmin(loss, [(-5, 5)] * 3, args=penalty, return_value=True, **SEARCH)

    penalties = np.array([0.1, 2.0])
    slopes, value_slopes = quickly(jax.vmap(jax.jacrev(solve)))(penalties)
    for penalty, slope, value_slope in zip(penalties, slopes, value_slopes, strict=True):
        gram = a.T @ a + penalty * np.eye(3)
        w = np.linalg.solve(gram, a.T @ y)
        np.testing.assert_allclose(slope, -np.linalg.solve(gram, w), atol=1e-9)
        np.testing.assert_allclose(value_slope, w @ w, atol=1e-9)


def test_a_coordinate_on_a_bound_follows_the_bound_and_a_flat_one_stays():
    def loss(p, centre):
        return (p["x"] - centre) ** 2 + (p["y"] - 2 * p["x"] - centre) ** 2 + 0 * p["flat"]

    def solve(centre, top):
        bounds = {"x": -9.0, "y": -9.0, "flat": 0.0}, {"x": top, "y": 9.0, "flat": 1.0}
        return abcjax.argmin(loss, bounds, args=centre, return_value=True, **SEARCH)

    # x = top, y = 2·top + centre, and the value is (top − centre)².
    point, value = quickly(jax.jacfwd(solve, (0, 1)))(3.0, 1.0)
    found = [point["x"], point["y"], point["flat"], value]
    np.testing.assert_allclose(found, [(0, 1), (1, 2), (0, 0), (4, -4)], atol=1e-9)


def test_the_derivative_is_that_of_the_global_basin():
    def rippled(x, centre):
        return ((x - centre) ** 2 - 10 * jnp.cos(2 * np.pi * (x - centre))).sum()

    def reach(scale):
        x = abcjax.argmin(rippled, [(-5, 5)] * 2, args=scale**2 * centre, max_evals=8000)
        return x.sum(), x

    centre = np.array([3.1, -1.9])
    local = optimize.minimize(lambda x: float(rippled(x, centre)), np.zeros(2)).x
    assert abs(local - centre).max() > 0.9
    slope, x = quickly(jax.grad(reach, has_aux=True))(1.0)
    np.testing.assert_allclose(x, centre, atol=1e-9)
    assert slope == pytest.approx(2 * centre.sum(), abs=1e-9)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ((abcjax.problem("engineering/pressure-vessel"),), "constraints"),
        ((lambda x, key: x.sum(), [(0, 1)]), "noise"),
        ((jnp.sum, [(0, 1)] * 5000), "4096"),
        ((jnp.sum, [(1, 0)]), "reversed"),
    ],
)
def test_what_has_no_derivative_here_is_refused(arguments, named):
    with pytest.raises(ValueError, match=named):
        abcjax.argmin(*arguments)
