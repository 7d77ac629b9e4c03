"""``refine="sqp"``, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import abcjax
from abcjax import pure
from abcjax.operators import Box, quadratic
from abcjax.operators.constraints import Constraints
from abcjax.operators.sqp import SQP

pytestmark = pytest.mark.usefixtures("quick_compile")

SMALL = abcjax.DE(sources=8)
DIM, ROWS, ACTIVE = 8, 20, 4
BOX = np.tile([-5.0, 5.0], (DIM, 1))


def quickly(function):
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def test_quadratic_programs_meet_their_kkt_conditions_or_are_infeasible_as_linprog_says():
    rng, count = np.random.default_rng(0), 200
    slope, normals = 5 * rng.normal(size=(count, 4)), rng.normal(size=(count, 9, 4))
    low = rng.normal(-1.2, 1, (count, 9))
    high = low + rng.choice([0, 2, 3, 4, np.inf, np.inf, np.inf], low.shape)
    for part in (normals, low, high):
        part[:, 1] = 1e6 * part[:, 0]  # the same constraint in other units
    rounding = 1e-14 * abs(normals).sum(-1)
    with jax.enable_x64(True):
        solve = quickly(jax.vmap(quadratic.solve))
        found = solve(slope, normals, low, high, rounding, np.ones(count, bool))
    for i, (u, sides, multipliers, solved) in enumerate(zip(*map(np.array, found), strict=True)):
        limits = optimize.LinearConstraint(normals[i], low[i], high[i])
        assert solved == optimize.milp(np.zeros(4), constraints=limits, bounds=(-1e9, 1e9)).success
        if solved:
            value, tolerance = normals[i] @ u, 1e4 * rounding[i]
            assert (np.maximum(low[i] - value, value - high[i]) <= tolerance).all()
            assert (abs(value - np.where(sides > 0, high[i], low[i])) <= tolerance)[
                sides != 0
            ].all()
            assert (multipliers * sides >= 0)[low[i] < high[i]].all()
            np.testing.assert_allclose(u + multipliers @ normals[i], -slope[i], atol=1e-9)
    assert 40 < np.sum(found.found) < 160


def bowl(x, data):
    z = x / data["unit"] - data["x"]
    value = z @ data["hessian"] @ z / 2 + data["gradient"] @ z
    return jnp.where(z[0] > data["nan_beyond"], jnp.nan, value)


def walls(x, data):
    z = x / data["unit"] - data["x"]
    return data["sizes"] * (data["normals"] @ z + data["bends"] * (z @ z) - data["slack"])


def built(seed=0, condition=1e4, bend=0.2):
    """A convex problem that is built from its KKT conditions. Its least value is 0."""
    rng = np.random.default_rng(seed)
    turn, normals = np.linalg.qr(rng.normal(size=(DIM, DIM)))[0], rng.normal(size=(ROWS, DIM))
    return {
        "x": rng.uniform(-3, 3, DIM),
        "hessian": turn * np.geomspace(1, condition, DIM) @ turn.T,
        "gradient": -rng.uniform(5, 20, ACTIVE) @ normals[:ACTIVE],
        "normals": normals,
        "bends": np.full(ROWS, bend),
        "slack": 1.0 * (np.arange(ROWS) >= ACTIVE),
        "unit": np.ones(DIM),
        "sizes": np.ones(ROWS),
        "nan_beyond": np.array(np.inf),
    }


def search(data, bounds=BOX, runs=4, max_evals=1200, **options):
    options = {"algorithm": SMALL, "refine": "sqp"} | options
    options |= {"args": data, "constraints": walls, "runs": runs, "max_evals": max_evals}
    return abcjax.minimize(bowl, bounds * data["unit"][:, None], **options)


def repeated(data):
    """Every active constraint comes again, and so does the sum of two."""
    normals, slack = data["normals"].copy(), data["slack"].copy()
    normals[4:8], normals[8], slack[:9] = normals[:4], (normals[0] + normals[1]) / 2, 0
    return data | {"normals": normals, "slack": slack}


CASES = {
    "planes": built(bend=0.0),
    "spheres": built(1),
    "linear value": built(2) | {"hessian": np.zeros((DIM, DIM))},
    "dependent": repeated(built(3)),
    "badly scaled": built(4)
    | {"unit": np.geomspace(1e-6, 1e6, DIM), "sizes": np.geomspace(1e8, 1e-8, ROWS)},
    "beside NaN": built(5) | {"nan_beyond": np.array(0.3)},
}


@pytest.mark.parametrize("case", CASES)
def test_every_run_ends_feasible_at_the_minimum_on_its_exact_budget(case):
    runs = search(CASES[case]).runs
    assert (runs.violation == 0).all() and (runs.nfev == 1200).all()
    np.testing.assert_allclose(runs.fun, 0, atol=1e-9)
    assert (runs.extras["refinement_nfev"] == 3 * runs.extras["gradients"]).all()


def test_with_active_bounds_and_a_fixed_coordinate_it_agrees_with_slsqp():
    data, bounds = built(6, condition=10, bend=0.02), BOX.copy()
    bounds[0, 1], bounds[1, 0], bounds[2] = data["x"][:3] + np.array([-0.1, 0.1, 0.05])
    with jax.enable_x64(True):
        limits = optimize.NonlinearConstraint(lambda x: walls(x, data), -np.inf, 0)
        options = {"bounds": bounds, "constraints": limits, "method": "SLSQP", "tol": 1e-13}
        expected = optimize.minimize(lambda x: float(bowl(x, data)), data["x"], **options)
    runs = search(data, bounds).runs
    np.testing.assert_allclose(runs.fun, expected.fun, atol=1e-6)  # SLSQP ends just infeasible
    assert expected.fun > 0.01 and (runs.violation == 0).all()


def test_a_descent_that_is_cut_short_still_becomes_feasible():
    def violations(steps):
        refine = abcjax.Refine("sqp", steps=steps)
        return search(built(1, bend=1.0), refine=refine, max_cycles=1).runs.violation

    assert violations(2).all() and not violations(12).any()


@pytest.mark.thorough
def test_a_step_that_cannot_reach_its_linearised_constraint_goes_part_of_the_way():
    def on_circle(x):
        one = jnp.ones(1)
        return Constraints((x @ x)[None], one, one, one > 0)

    def descend(x):
        box = Box(*[-2 * jnp.ones(2), 2 * jnp.ones(2)] * 2, np.zeros(2, bool))
        return SQP(box).descend(lambda x: x @ np.array([3, -4]), on_circle, x, steps=50).wanted

    # From here the tangent of x·x reaches 1 only far outside the box.
    np.testing.assert_allclose(quickly(descend)(jnp.array([0.01, 0.02])), [-0.6, 0.8], atol=1e-3)


def test_contradictory_constraints_do_no_harm():
    data = built(bend=0.0)
    data["normals"][1], data["slack"][1] = -data["normals"][0], -1
    runs = search(data).runs
    assert (runs.nfev == 1200).all() and not runs.success.any()
    assert (runs.violation >= 1 - 1e-9).all() and np.isfinite(runs.colony).all()


def test_a_run_resumes_from_a_file_in_the_middle_of_its_rounds(tmp_path):
    data, options = built(1), {"algorithm": abcjax.algorithm("de+sqp", sources=8), "refine": None}
    first = search(data, callback=lambda result: result.nit == 45, **options)
    assert (first.runs.nfev < 1200).any()
    first.save(tmp_path / "runs.npz")
    resumed = abcjax.minimize(bowl, BOX, args=data, constraints=walls, resume=tmp_path / "runs.npz")
    np.testing.assert_array_equal(resumed.runs.colony, search(data).runs.colony)


def test_too_many_coordinates_are_refused():
    with pytest.raises(ValueError, match="1000 coordinates"):
        abcjax.minimize(jnp.sum, [(0, 1)] * 1001, refine="sqp")


@pytest.mark.thorough
def test_a_run_does_not_depend_on_its_neighbours():
    fewer, more = (search(built(1), runs=runs, max_evals=500).runs for runs in (3, 4))
    np.testing.assert_array_equal(fewer.colony, more.colony[:3])


@pytest.mark.thorough
def test_every_form_of_constraint_with_a_whole_coordinate_while_maximising():
    constraints = [
        optimize.NonlinearConstraint(lambda x: x[0] ** 2 + x[1] ** 2, 2, 2),
        optimize.LinearConstraint([0, 0, 1, 0, -1], -0.5, 0.25),
        {"type": "ineq", "fun": lambda x, top: top - x[3] ** 3, "args": (8.0,)},
        lambda x: x[4] - 1.5,
    ]
    options = {"integrality": np.arange(5) == 4, "equality_tolerance": 1e-9, "runs": 4}
    result = abcjax.maximize(
        jnp.sum,
        [(-3, 3)] * 5,
        SMALL,
        refine=abcjax.Refine("sqp", every=5),
        constraints=constraints,
        max_evals=4000,
        **options,
    )
    assert (result.runs.violation == 0).all()
    np.testing.assert_allclose(result.runs.x, np.tile([1, 1, 1.25, 2, 1], (4, 1)), atol=1e-6)


@pytest.mark.thorough
def test_it_follows_a_curved_constraint_that_must_be_kept():
    seen, costs = [], np.arange(1.0, 9.0)

    def value(x):
        jax.debug.callback(lambda x: seen.append(np.array(x, float)), x)
        return x @ costs

    inside = optimize.NonlinearConstraint(lambda x: x @ x, -np.inf, 0.5, keep_feasible=True)
    result = abcjax.minimize(
        value,
        [(-0.5, 0.5)] * 8,
        SMALL,
        refine="sqp",
        constraints=inside,
        max_evals=1000,
    )
    assert result.fun == pytest.approx(-np.sqrt(costs @ costs / 2), abs=1e-12)
    assert np.square(seen).sum(-1).max() <= 0.5 + 1e-6


@pytest.mark.thorough
def test_a_test_problems_own_constraints():
    problem = abcjax.problem("engineering/pressure-vessel")
    runs = abcjax.minimize(problem, algorithm=SMALL, refine="sqp", runs=4, max_evals=1500).runs
    np.testing.assert_allclose(runs.fun, problem.optimum, rtol=1e-10)
    assert (runs.violation == 0).all()


@pytest.mark.thorough
def test_without_constraints_it_solves_rosenbrock():
    problem = abcjax.problem("crabc12/rosenbrock", 3)
    assert abcjax.minimize(problem, algorithm=SMALL, refine="sqp", max_evals=4000).fun < 1e-14


@pytest.mark.thorough
def test_in_float32_under_vmap_each_run_projects_its_own_point_on_a_sphere():
    sphere = {"type": "eq", "fun": lambda x: x @ x - 1}

    def project(point):
        options = {"algorithm": SMALL, "refine": "sqp", "constraints": sphere, "max_evals": 800}
        run = pure.run(
            lambda x: ((x - point) ** 2).sum(), [(-2, 2)] * 4, key=jax.random.key(0), **options
        )
        return run.x, run.violation

    points = np.random.default_rng(0).normal(size=(6, 4)) * np.geomspace(0.1, 10, 6)[:, None]
    x, violation = quickly(jax.vmap(project))(points.astype(np.float32))
    assert x.dtype == np.float32 and not violation.any()
    np.testing.assert_allclose(x, points / np.linalg.norm(points, axis=1)[:, None], atol=3e-3)
