"""Derivatives through a constrained minimiser, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import abcjax

SEARCH = {"algorithm": abcjax.DE(sources=8), "refine": None, "max_evals": 400, "return_value": True}


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def quickly(function):
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def with_primal(differentiate, solve):
    """Maps a batch of parameters to the derivatives of the point and the value, and to both."""
    return quickly(jax.vmap(differentiate(lambda theta: (solve(theta),) * 2, has_aux=True)))


def distance(x, point, *_):
    return ((x - point) ** 2).sum()


def nearest(theta):
    """The nearest point of a disc in x0 and x1, and of a line in x2 and x3, with x2 at most top."""
    point, (radius, total, top) = theta[:4], theta[4:]
    constraints = [
        lambda x, _, radius: jnp.stack([x[:2] @ x[:2] - radius**2, x[0] - 50]),
        {"type": "eq", "fun": lambda x: 1e3 * (x[2] + x[3] - total)},
    ]
    bounds = jnp.full(4, -5.0), jnp.full(4, 5.0).at[2].set(top)
    return abcjax.argmin(distance, bounds, args=(point, radius), constraints=constraints, **SEARCH)


def nearest_in_closed_form(theta):
    point, (radius, total, top) = theta[:4], theta[4:]
    in_disc = point[:2] * jnp.minimum(1, radius / jnp.linalg.norm(point[:2]))
    along = jnp.minimum((total + point[2] - point[3]) / 2, top)
    x = jnp.append(in_disc, jnp.stack([along, total - along]))
    return x, distance(x, point)


NEAREST = np.array(
    [
        [3, 4, 2, 0, 2, 1, 0.5],  # the disc, the line and the bound are all active
        [3, -1, 2, 0, 1, 1, 4],  # the disc and the line
        [0.3, 0.4, 2, 0, 2, 1, 4],  # the line
        [0.3, 0.4, 0.25, 0.75, 2, 1, 4],  # the line, with a multiplier of zero
    ]
)


def assert_all_close(found, expected, atol):
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=atol, rtol=0)


@pytest.mark.parametrize(
    "differentiate", [jax.jacrev, pytest.param(jax.jacfwd, marks=pytest.mark.thorough)]
)
def test_inequalities_an_equality_and_a_bound_and_nan_where_they_cannot_be_met(differentiate):
    out_of_reach = [3, 4, 2, 0, 2, 20, 0.5]
    found = with_primal(differentiate, nearest)(np.vstack([NEAREST, out_of_reach]))
    expected = with_primal(differentiate, nearest_in_closed_form)(NEAREST)
    assert_all_close(jax.tree.map(lambda part: part[:-1], found), expected, 1e-12)
    slopes, point = jax.tree.map(lambda part: part[-1], found)
    assert all(np.isnan(part).all() for part in slopes) and np.isfinite(point[0]).all()


@pytest.mark.thorough
def test_float32_with_the_default_refinement():
    def solve(theta):
        options = {"algorithm": abcjax.DE(sources=8), "max_evals": 1000, "return_value": True}
        ball = optimize.NonlinearConstraint(lambda x: x @ x, 1, 4)
        return abcjax.argmin(distance, [(-5, 5)] * 3, args=theta, constraints=ball, **options)

    def closed_form(theta):
        length = jnp.linalg.norm(theta)
        return theta / length * length.clip(1, 2), (length - length.clip(1, 2)) ** 2

    points = np.random.default_rng(0).normal(size=(20, 3)) * np.geomspace(0.2, 3, 20)[:, None]
    with jax.enable_x64(False):
        found, expected = (
            with_primal(jax.jacrev, f)(np.float32(points)) for f in (solve, closed_form)
        )
    assert_all_close(found, expected, 1e-4)


@pytest.mark.thorough
def test_a_linear_program_at_a_degenerate_vertex_with_repeated_constraints():
    def solve(theta):
        costs, total = theta[:3], theta[3]
        constraints = [
            {"type": "eq", "fun": lambda x: (x.sum() - total) * np.array([1, 3])},
            lambda x: jnp.stack([0.25 - x[1], 1 - 4 * x[1]]),
        ]
        bounds = [(0, 0.75), (0, 1), (0, 1)]
        return abcjax.argmin(lambda x: costs @ x, bounds, constraints=constraints, **SEARCH)

    # At a total of 1, x0 has just reached its bound; less comes out of it, and more goes into x1.
    thetas = np.array([[1, 2, 3, total] for total in (0.9, 1.1, 1.0)])
    (slopes, value_slopes), (x, _) = with_primal(jax.jacrev, solve)(thetas)
    np.testing.assert_allclose(x, [[0.65, 0.25, 0], [0.75, 0.35, 0], [0.75, 0.25, 0]], atol=1e-14)
    np.testing.assert_allclose(slopes[..., :3], 0, atol=1e-12)
    np.testing.assert_allclose(value_slopes[:, :3], x, atol=1e-12)
    by_total = np.column_stack([slopes[..., 3], value_slopes[:, 3]])
    np.testing.assert_allclose(by_total[:2], [[1, 0, 0, 1], [0, 1, 0, 2]], atol=1e-12)
    assert abs(by_total[:2] - by_total[2]).max(1).min() < 1e-12


@pytest.mark.thorough
def test_a_kink_in_an_active_constraint_gives_nan_and_warns():
    def solve(radius):
        options = {"args": np.array([2.0, 0.1]), "constraints": lambda x: abs(x).sum() - radius}
        return abcjax.argmin(distance, [(-3, 3)] * 2, **options, **SEARCH)[1]

    with pytest.warns(UserWarning, match="not stationary"):
        assert np.isnan(jax.grad(solve)(1.0))


def test_keep_feasible_is_refused():
    kept = optimize.LinearConstraint([1.0], 0, 1, keep_feasible=True)
    with pytest.raises(ValueError, match="keep_feasible"):
        abcjax.argmin(jnp.sum, [(0, 2)], constraints=kept)
