import jax
import numpy as np
import pytest

from abcjax.problems import elementary, functions, problem
from tests.problems.programs import QUICK

RANDOM = np.random.default_rng(0)


def in_float64(function, x):
    with jax.enable_x64(True):
        return np.array(jax.jit(function)(x))


def test_sine_is_accurate_to_the_last_bits():
    r = RANDOM.integers(-(2**30), 2**30, 5000) / 2**31
    turns = RANDOM.integers(-(2**20), 2**20, 5000)
    want = (-1.0) ** turns * np.sin(np.pi * r)
    np.testing.assert_allclose(in_float64(elementary.sinpi, turns + r), want, rtol=7e-16)


def test_log_is_accurate_to_the_last_bits():
    x = np.r_[10 ** RANDOM.uniform(-300, 300, 3000), RANDOM.uniform(0.5, 2, 3000)]
    x = np.r_[x, 1, 1 + 1e-15, 0.5**0.5, 2**0.5, np.inf, np.nan]
    np.testing.assert_allclose(in_float64(elementary.log, x), np.log(x), rtol=7e-16)


def test_weierstrass_stays_accurate_where_tripling_is_worst():
    z = 0.5 + np.logspace(-12, -2, 200)[None]  # the first sine is then almost 1
    want = sum(2.0 ** (1 - j) * np.sin(np.pi * 3.0**j * z[0]) ** 2 for j in range(21))
    np.testing.assert_allclose(in_float64(functions.weierstrass, z), want, atol=5e-11, rtol=0)


@pytest.mark.parametrize(
    "name", ["cec2013/F5", "cec2013/F7", "cec2013/F12", "cec2014/F24", "cec2005/F12"]
)
def test_cec_gradients_are_right_and_finite_at_the_optimum(name):
    p, h = problem(name, 10), 1e-6
    x = p.minimizer + np.random.default_rng(1).uniform(-3, 3, 10)
    points = np.vstack([p.minimizer, x, x + h * np.eye(10), x - h * np.eye(10)])
    with jax.enable_x64(True):
        program = jax.jit(jax.vmap(jax.value_and_grad(p)), compiler_options=QUICK)
        values, gradients = map(np.array, program(points))
    assert np.isfinite(gradients[0]).all()
    differences = (values[2:12] - values[12:]) / (2 * h)
    np.testing.assert_allclose(gradients[1], differences, atol=1e-5 * np.abs(differences).max())
