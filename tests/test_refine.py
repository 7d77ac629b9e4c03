"""Gradient steps inside the colony."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import abcjax
from abcjax import study

pytestmark = pytest.mark.usefixtures("quick_compile")

SMALL = abcjax.DE(sources=8)
BOUNDS = np.array([(-2, 2), (-2, 2), (-2, 2), (0.5, 0.5), (-3, 3)])
WHOLE = [False, False, False, False, True]
EVALUATED = []


def valley(x, hole):
    """Rosenbrock's function of three coordinates, and a bowl in a fixed and a whole one.

    With ``hole`` its gradient is NaN everywhere, and its value is unchanged.
    """
    jax.debug.callback(lambda x: EVALUATED.append(np.array(x)), x)
    value = (100 * (x[1:3] - x[:2] ** 2) ** 2 + (1 - x[:2]) ** 2).sum() + ((x[3:] - 1.3) ** 2).sum()
    return value + 0 * jnp.sqrt(jnp.where(hole, 0, 1) * (x * x).sum())


def search(max_evals=2500, bounds=BOUNDS, hole=False, runs=1, **settings):
    EVALUATED.clear()
    refine = abcjax.Refine("lbfgs", **{"sources": 1, "every": 20} | settings)
    options = {"args": np.array(hole), "integrality": WHOLE, "max_evals": max_evals, "runs": runs}
    return abcjax.minimize(valley, bounds, SMALL, refine=refine, **options)


def test_lbfgs_converges_in_the_box_and_leaves_whole_and_fixed_coordinates_alone():
    result = search()
    np.testing.assert_allclose(result.x, [1, 1, 1, 0.5, 1], atol=1e-6)
    seen = np.array(EVALUATED)
    assert ((BOUNDS[:, 0] <= seen) & (seen <= BOUNDS[:, 1])).all()
    assert (seen[:, 4] == seen[:, 4].round()).all()
    assert result.algorithm.name == "de+lbfgs"


def test_a_minimum_on_a_bound_is_that_of_scipy():
    bounds = np.array([(-2, 0.5), *BOUNDS[1:]])
    expected = optimize.minimize(optimize.rosen, np.zeros(3), bounds=bounds[:3], tol=1e-14)
    np.testing.assert_allclose(search(bounds=bounds).x[:3], expected.x, atol=1e-5)


@pytest.mark.parametrize("cost", [0, 2, 7])
def test_every_value_and_gradient_is_charged_line_searches_too(cost):
    for budget in (613, 1500):
        runs = search(budget, gradient_cost=cost).runs
        gradients = runs.extras["gradients"][0]
        assert runs.nfev[0] == budget
        assert runs.extras["refinement_nfev"][0] == gradients * (1 + cost) > 0
        # A compiled run fills up its last block of 8 with points whose values it discards.
        checking = (9 + 1) + (8 + 1)  # real calls, and the trace at the same points
        assert 0 <= len(EVALUATED) - checking + cost * gradients - budget < SMALL.sources


def test_a_nan_gradient_does_no_harm():
    result = search(hole=True)
    assert result.runs.extras["gradients"][0] > 0
    assert (result.success, result.runs.nonfinite[0]) == (True, 0)
    assert result.fun == pytest.approx(optimize.rosen(result.x[:3]) + 0.73)
    assert np.isfinite(result.runs.colony).all()


def test_only_at_the_end_it_never_does_worse_than_the_colony():
    def after(**options):
        options |= {"args": np.array(False), "integrality": WHOLE, "max_cycles": 15}
        return abcjax.minimize(valley, BOUNDS, SMALL, **options)

    plain, polished = after(), after(refine=abcjax.Refine(every=None, sources=1))
    assert (polished.runs.colony_fun <= plain.runs.colony_fun).all()
    assert polished.fun < plain.fun - 0.01


@pytest.mark.thorough
def test_a_refined_run_resumes_from_a_file(tmp_path):
    whole = search()
    options = {"args": np.array(False), "integrality": WHOLE}
    first = abcjax.minimize(
        valley, BOUNDS, whole.algorithm, max_evals=2500, callback=lambda r: r.nit == 30, **options
    )
    first.save(tmp_path / "runs.npz")
    resumed = abcjax.minimize(valley, BOUNDS, resume=tmp_path / "runs.npz", **options)
    np.testing.assert_array_equal(resumed.runs.colony, whole.runs.colony)


def test_a_chain_of_ones_own_on_pytrees_under_constraints_for_many_runs():
    def loss(p):
        return ((p["w"] - 2) ** 2).sum() + (p["b"] + 1) ** 2

    lower = {"w": np.full((2, 2), -3.0), "b": -3.0}
    chain = optax.chain(optax.clip(1.0), optax.sgd(0.1))
    result = abcjax.minimize(
        loss,
        (lower, jax.tree.map(np.negative, lower)),
        SMALL,
        refine=abcjax.Refine(chain, every=5, steps=40, sources=2),
        constraints=lambda p: p["w"][0, 0] - 2.5,
        runs=4,
        max_evals=2000,
    )
    assert result.runs.x["w"].shape == (4, 2, 2)
    assert result.runs.success.all()
    np.testing.assert_allclose(result.runs.x["w"], 2, atol=1e-6)
    np.testing.assert_allclose(result.x["b"], -1, atol=1e-6)


def test_steps_never_trade_feasibility_for_value():
    result = abcjax.minimize(
        lambda x: (x * x).sum(),
        [(-3, 3)] * 2,
        abcjax.ABC(sources=8),
        refine=abcjax.Refine("adam", every=5, steps=30),
        constraints=lambda x: 1 - x[0],
        max_evals=3000,
    )
    assert result.violation == 0
    assert 1 <= result.fun < 1.05


def test_a_population_that_shrinks_is_refined_too():
    algorithm = abcjax.algorithm("jso+adam", refine_every=3, refine_steps=20)
    result = abcjax.minimize(jnp.sum, [(0, 1)] * 2, algorithm, max_evals=999)
    assert (result.fun, result.nfev) == (0, 999)
    assert result.runs.extras["gradients"][0] > 0


def test_a_study_sweeps_the_settings_of_both():
    swept = study.sweep("abc+lbfgs", limit=[7], refine_every=[5])
    expected = abcjax.Refined(base=abcjax.ABC(limit=7), refine=abcjax.Refine(every=5))
    assert swept == {"abc+lbfgs(limit=7,refine_every=5)": expected}


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"refine": "newton"}, "'lbfgs', 'adam'"),
        ({"refine": optax.adam}, "optax.adam"),
        ({"refine": "lbfgs", "jit": False}, "needs gradients"),
        ({"refine": "lbfgs", "algorithm": "de+adam"}, "refined already"),
    ],
)
def test_impossible_refinements_are_refused(options, named):
    with pytest.raises((ValueError, TypeError), match=named):
        abcjax.minimize(jnp.sum, BOUNDS, **{"algorithm": SMALL} | options)
