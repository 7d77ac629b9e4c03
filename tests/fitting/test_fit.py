"""Global least squares, against SciPy and NIST. Most tests share one program, for ``wave``."""

import math

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

import abcjax
from abcjax.fitting import marquardt
from abcjax.many import queues
from tests.execution import accelerator
from tests.fitting import certified

pytestmark = [pytest.mark.usefixtures("quick_compile"), pytest.mark.xdist_group("fit")]

RNG = np.random.default_rng(0)
T, BOX = np.linspace(0, 10, 60), np.array([(0, 5), (0, 1), (0.5, 15)])
TRUTH = RNG.uniform([1, 0.05, 1], [3, 0.4, 14], (40, 3))
SIGMA = RNG.uniform(0.05, 0.2, len(T))


def wave(t, p, xp=jnp):
    return p[0] * xp.exp(-p[1] * t) * xp.sin(p[2] * t)


Y = wave(T, TRUTH.T[..., None], np) + SIGMA * RNG.standard_normal((len(TRUTH), len(T)))


def by_scipy(y, start, t=T, **options):
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14)
    return curve_fit(lambda t, *p: wave(t, p, np), t, y, start, method="trf", **tight | options)


def assert_as_scipy(fit, x, covariance, rtol=1e-5):
    deviations = np.sqrt(np.diag(covariance))
    scales = np.outer(deviations, deviations)
    np.testing.assert_allclose((fit.x - x) / deviations, 0, atol=10 * rtol)
    np.testing.assert_allclose(fit.covariance / scales, covariance / scales, atol=rtol)
    np.testing.assert_allclose(fit.stderr, deviations, rtol=rtol)
    assert fit.success


@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_every_fit_is_that_of_curve_fit_started_at_the_truth(absolute_sigma):
    fits = abcjax.fit(wave, T, Y, BOX, SIGMA, absolute_sigma=absolute_sigma)
    for fit, y, truth in zip(fits, Y, TRUTH, strict=True):
        assert_as_scipy(fit, *by_scipy(y, truth, sigma=SIGMA, absolute_sigma=absolute_sigma))
        assert fit.fun == pytest.approx((((wave(T, fit.x, np) - y) / SIGMA) ** 2).sum(), 1e-12)
    assert (set(fits.dof), set(fits.status)) == ({57}, {"confirmed"})
    assert fits.identified.all()
    assert not fits.at_bound.any()


def test_a_fit_does_not_depend_on_its_neighbours_or_on_being_alone():
    whole, others = abcjax.fit(wave, T, Y, BOX), Y[:21].copy()
    others[::2] = RNG.standard_normal((11, len(T)))
    some, alone = abcjax.fit(wave, T, others, BOX), abcjax.fit(wave, list(T), list(Y[0]), BOX)
    for name in ("x", "fun", "covariance", "nfev"):
        np.testing.assert_array_equal(getattr(some, name)[1::2], getattr(whole, name)[1:21:2])
        np.testing.assert_array_equal(getattr(alone, name), getattr(whole, name)[0])


@pytest.mark.parametrize("where", ["ydata", "mask", "sigma", "xdata"])
def test_missing_observations_are_left_out(where):
    gone, t, y, sigma = np.arange(len(T)) % 7 == 0, T.copy(), Y[0].copy(), SIGMA.copy()
    if where == "mask":
        y = np.ma.array(y + 100 * gone, mask=gone)
    else:
        {"ydata": y, "sigma": sigma, "xdata": t}[where][gone] = np.nan
    expected = by_scipy(Y[0, ~gone], TRUTH[0], T[~gone], sigma=SIGMA[~gone])
    assert_as_scipy(abcjax.fit(wave, t, y, BOX, sigma), *expected)


def test_a_bad_row_fails_alone_and_says_why():
    y, sigma, bounds = Y[:6].copy(), np.ones((6, 1)), np.tile(BOX, (6, 1, 1))
    y[0, 2:], y[1, 5], sigma[2], bounds[3, 0], bounds[4, 1] = np.nan, np.inf, 0, np.nan, -1e5
    fits = abcjax.fit(wave, T, y, bounds, sigma, max_evals=2000)
    causes = ["2 observations are too few for 3", "infinite", "sigma", "bounds[0]", "model was NaN"]
    assert all(cause in text for cause, text in zip(causes, fits.message, strict=False))
    assert np.isnan([fits.x[:5], fits.stderr[:5]]).all()
    assert repr(fits) == "Fit(6 fits: 1 succeeded, 5 failed)"
    assert_as_scipy(fits[5], *by_scipy(y[5], TRUTH[5]))


def test_parameters_on_a_bound_fixed_or_without_effect_are_flagged():
    amplitude, decay, frequency = TRUTH[0]
    bounds = np.tile(BOX, (3, 1, 1))
    bounds[0, 0, 1], bounds[1, 1], bounds[2, 0] = amplitude / 2, decay, 0
    held, fixed, flat = abcjax.fit(wave, T, Y[[0, 0, 0]], bounds)
    assert_as_scipy(held, *by_scipy(Y[0], [0.1, decay, frequency], bounds=bounds[0].T), rtol=1e-4)
    assert (list(held.at_bound), held.x[0]) == ([True, False, False], amplitude / 2)
    _, covariance = curve_fit(lambda t, a, w: wave(t, (a, decay, w), np), T, Y[0], TRUTH[0, ::2])
    np.testing.assert_allclose(fixed.stderr, np.insert(np.diag(covariance) ** 0.5, 1, 0), rtol=1e-3)
    assert (list(flat.identified), list(flat.stderr)) == ([True, False, False], [0, np.inf, np.inf])
    assert "on a bound" in repr(held)
    assert "not identified" in repr(flat)


def test_units_do_not_matter_and_an_exact_fit_stops_at_once():
    scales = np.array([1e-150, 1, 1e150])
    bounds = np.tile(BOX, (3, 1, 1))
    bounds[:, 0, 1] *= scales
    fits = abcjax.fit(wave, T, Y[0] * scales[:, None], bounds)
    np.testing.assert_allclose(fits.stderr[:, 0] / scales, fits.stderr[1, 0], rtol=1e-6)
    np.testing.assert_allclose(fits.fun / scales**2, fits.fun[1], rtol=1e-9)
    exact = abcjax.fit(wave, T, wave(T, TRUTH[0], np), BOX, max_evals=10**6, x0=TRUTH[0])
    assert (exact.status, exact.success, exact.nfev) == ("exact", True, 9 * 4)


def test_a_budget_is_spent_and_too_small_a_one_is_no_success():
    long, short = (abcjax.fit(wave, T, Y[0], BOX, max_evals=n) for n in (20_000, 70))
    assert 20_000 - 32 < long.nfev <= 20_000
    assert (long.success, short.success) == (True, False)
    assert "not converged" in short.message


def test_correlated_residuals_prolong_the_search():
    drift = 0.5 * np.cos(0.3 * T)
    plain, drifting = (abcjax.fit(wave, T, y, BOX).nfev for y in (Y[:9], Y[:9] + drift))
    assert np.median(drifting) > 3 * np.median(plain)


def test_a_numpy_model_takes_differences_in_the_box_and_every_call_is_counted():
    calls = []

    def counted(t, p):
        calls.append(p)
        return [p[0] * math.exp(-p[1] * one) * math.sin(p[2] * one) for one in t]

    bounds = np.tile(BOX, (2, 1, 1))
    bounds[1, 1] = TRUTH[1, 1]
    fits = abcjax.fit(counted, T, Y[:2], bounds, jit=False)
    assert len(calls) == fits.nfev.sum()
    assert ((BOX[:, 0] <= calls) & (BOX[:, 1] >= calls)).all()
    assert_as_scipy(fits[0], *by_scipy(Y[0], TRUTH[0]))
    with pytest.warns(UserWarning, match="called from the host"):
        single = abcjax.fit(lambda t, p: wave(t, p, np).astype("float32"), T, Y[0], BOX)
    np.testing.assert_allclose(single.stderr, fits.stderr[0], rtol=1e-2)


def test_on_the_host_a_parameter_near_zero_keeps_its_error_and_a_product_is_not_identified():
    y = 2 * T + np.where(np.arange(len(T)) % 2, 0.1, -0.1)
    y -= np.polyfit(T, y, 1)[1]
    fit = abcjax.fit(
        lambda t, p: p[0] * p[1] * t + p[2], T, y, [(1, 4), (0, 4), (-9, 9)], jit=False
    )
    assert (list(fit.identified), fit.dof) == ([False, False, True], len(T) - 2)
    assert fit.stderr[2] == pytest.approx(np.polyfit(T, y, 1, cov=True)[1][1, 1] ** 0.5, rel=1e-6)


ROBUST = [pytest.param(n, marks=pytest.mark.thorough) for n in ("soft_l1", "cauchy", "arctan")]


@pytest.mark.parametrize("loss", ["huber", *ROBUST])
def test_robust_losses_are_scipys(loss):
    y, options = Y[0].copy(), {"loss": loss, "f_scale": 2.0, "sigma": SIGMA}
    y[5::11] += 4
    fit = abcjax.fit(wave, T, y, BOX, **options)
    assert_as_scipy(fit, *by_scipy(y, TRUTH[0], **options), rtol=1e-4)


def test_pytrees_own_xdata_and_arguments_in_float32_go_to_pandas():
    def stretched(t, p, gain, power):
        return gain * p["height"][0] * jnp.exp(-((t / p["time"]) ** power))  # no slope at t = 0

    t, gains = np.arange(30) * np.array([[1], [2], [3]]), [1e-25, 2e-25, 3e-25]
    y = pd.DataFrame(np.c_[gains] * 2 * np.exp(-np.sqrt(t / np.c_[[5, 10, 20]])), list("abc"))
    bounds = ({"height": [0.0], "time": 1e-3}, {"height": [9.0], "time": 1e3})
    bounds = jax.tree.map(np.array, bounds, is_leaf=lambda node: isinstance(node, list))
    fits = abcjax.fit(stretched, t, y, bounds, each=gains, args=0.5, dtype="float32")
    table = fits.to_pandas()
    assert (list(table.index), fits.names) == (list("abc"), ["height[0]", "time"])
    np.testing.assert_allclose(table[fits.names], [[2, 5], [2, 10], [2, 20]], rtol=1e-4)
    assert fits.x["time"].dtype == np.float32
    assert table["success"].all()
    assert (table["time_stderr"] < 1e-3).all()
    assert fits[1].to_pandas().equals(table.iloc[1:2])


def test_the_plot_has_the_data_a_smooth_curve_and_the_residuals():
    plt.switch_backend("Agg")
    fits = abcjax.fit(wave, T, Y[:2], BOX, SIGMA)
    above, below = fits[1].plot()
    t, curve = above.lines[-1].get_data()
    np.testing.assert_array_equal(above.lines[0].get_ydata(), Y[1])
    np.testing.assert_allclose(curve, wave(t, fits.x[1], np), atol=1e-12)
    assert len(t) > 500
    assert (below.lines[0].get_ydata() ** 2).sum() == pytest.approx(fits.fun[1])
    plt.close("all")
    with pytest.raises(TypeError, match="choose one"):
        fits.plot()


def test_a_cluster_gives_the_same_fits(client):
    here, there = (abcjax.fit(wave, T, Y[:9], BOX, scheduler=one) for one in (None, client))
    assert there.to_pandas().equals(here.to_pandas())


@pytest.mark.parametrize("dim", [1, 4, 15])
def test_the_damped_systems_are_solved_as_by_lapack(dim):
    rows = RNG.standard_normal((5, dim, dim + 3))
    matrix, vector = rows @ rows.mT, rows[..., 0]
    with jax.enable_x64(True):
        found = jax.jit(marquardt._solve)(matrix.T, vector.T).T
    np.testing.assert_allclose(found, np.linalg.solve(matrix, vector[..., None])[..., 0], 1e-9)


NIST = [
    pytest.param(name, marks=() if name == "MGH10" else pytest.mark.thorough)
    for name in ("MGH10", "Bennett5", "Hahn1", "Lanczos2", "Nelson")
]


@pytest.mark.parametrize("name", NIST)
def test_nists_certified_sums_and_errors(name):
    data, model = certified.read(name), certified.models(jnp)[name]
    y, budget = np.tile(data.y, (5, 1)), 2000 * len(data.answer)
    fits = abcjax.fit(model, data.x, y, data.boxes(5), max_evals=budget)
    assert data.is_reached(fits.fun).all()
    assert data.errors_agree(fits.x, fits.stderr).all()


@pytest.mark.thorough
def test_a_model_without_forward_mode_and_one_whose_own_rule_changes():
    def with_rule(factor):
        sine = jax.custom_jvp(jnp.sin)
        sine.defjvps(lambda change, _, x: factor * jnp.cos(x) * change)
        return lambda t, p: p[0] * jnp.exp(-p[1] * t) * sine(p[2] * t)

    right, doubled = (abcjax.fit(with_rule(n), T, Y[0], BOX).stderr[2] for n in (1.0, 2.0))
    assert doubled == pytest.approx(right / 2, rel=1e-3)
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, slope: (slope,))
    with pytest.warns(UserWarning, match="differences"):
        fit = abcjax.fit(lambda t, p: wave(t, same(p)), T, Y[0], BOX)
    assert_as_scipy(fit, *by_scipy(Y[0], TRUTH[0]))


@pytest.mark.thorough
def test_the_accelerators_queue_gives_the_same_fits(monkeypatch):
    expected = abcjax.fit(wave, T, Y, BOX)
    accelerator.imitate(monkeypatch)
    monkeypatch.setattr(queues, "_MOST_SLOTS", 4)
    np.testing.assert_allclose(abcjax.fit(wave, T, Y, BOX).x, expected.x, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ydata": Y[None]}, "reshape"),
        ({"ydata": Y[0] * 1j}, "complex"),
        ({"ydata": ["a"] * 60}, "numbers"),
        ({"ydata": Y[0] * np.nan}, "0 observations"),
        ({"ydata": Y[0, :50]}, "must return 50 real numbers"),
        ({"model": lambda t, p: None}, "got None"),
        ({"model": lambda t, a, b, c: t}, "written for curve_fit"),
        ({"model": "wave"}, "must be a function"),
        ({"sigma": np.eye(60)}, "whiten"),
        ({"sigma": -1}, "above 0"),
        ({"loss": "l2"}, "soft_l1"),
        ({"f_scale": 0}, "f_scale"),
        ({"max_evals": 10}, "from 39"),
        ({"each": [1, 2]}, "a row for every row"),
        ({"bounds": [(0, np.inf)] * 3}, "finite box"),
        ({"bounds": [(0, 1)] * 301}, "up to 300"),
    ],
)
def test_refusals(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        abcjax.fit(**{"model": wave, "xdata": T, "ydata": Y[0], "bounds": BOX} | options)
