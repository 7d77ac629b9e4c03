"""Users' own objectives, through the one call."""

import _thread
import gc
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import abcjax
from abcjax.runtime import compat

pytestmark = pytest.mark.usefixtures("quick_compile")

BOUNDS = [(-5, 5)] * 3
SMALL = abcjax.ABC(sources=12)


def sphere(x):
    return (x * x).sum()


def search(fun=sphere, bounds=BOUNDS, algorithm=SMALL, max_evals=3000, **options):
    return abcjax.minimize(fun, bounds, algorithm, max_evals=max_evals, **options)


@pytest.mark.thorough
def test_float64_and_repeatability_in_a_fresh_process():
    script = """
import sys, abcjax, jax
heavy = {"scipy", "pandas", "matplotlib", "optax", "chex", "dask", "opfunu"} & set(sys.modules)
before = dict(jax.config.values)
result = abcjax.minimize(lambda x: (x * x).sum(), [(-5, 5)] * 3, "abc", max_evals=40_000)
assert not heavy, heavy
assert dict(jax.config.values) == before and jax.numpy.ones(1).dtype == "float32"
print(result.fun, result.history.fun[0, 5])
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert output.returncode == 0, output.stderr
    final, early = map(float, output.stdout.split())
    assert 0 <= final < 1e-30
    here = search(algorithm="abc", max_evals=40_000)
    assert early == pytest.approx(here.history.fun[0, 5], rel=1e-6)


@pytest.mark.thorough
def test_fifty_calls_compile_once_and_keep_nothing(monkeypatch):
    def call(n):
        bounds, algorithm = [(-5 - n, 5)] * 3, abcjax.ABC(sources=12, limit=10 + n)
        return search(bounds=bounds, algorithm=algorithm, seed=n, max_evals=100 + n).fun

    def held():
        gc.collect()
        return len(jax.live_arrays()), len(gc.get_objects())

    call(0)
    monkeypatch.setattr(compat, "compile_lowered", lambda *_: pytest.fail("compiled again"))
    arrays, objects = held()
    assert len({call(n) for n in range(50)}) == 50
    assert held()[0] <= arrays
    assert held()[1] < objects + 500


def test_compiled_runs_survive_nan_and_only_the_hopeless_ones_fail():
    def mostly_nan(x, edge):
        return jnp.where(x[0] > edge, sphere(x), jnp.where(x[1] > 0, jnp.nan, -jnp.inf))

    result = search(mostly_nan, args=1.0, runs=16)
    np.testing.assert_allclose(result.runs.fun, 1, atol=0.1)
    assert (result.runs.nonfinite > 0).all()
    short = search(mostly_nan, args=4.5, runs=16, max_evals=12)
    assert 0 < short.runs.success.sum() < 16
    assert short.success
    assert "runs failed" in short.message
    assert all("NaN" in message for message in short.runs.message[~short.runs.success])


def test_target_stops_each_run_and_names_the_evaluation():
    values = []
    result = search(lambda x: values.append(sphere(x)) or values[-1], target=1e-3, jit=False)
    first = np.argmax(np.array(values) <= 1e-3) + 1
    assert result.runs.evals_to_target.tolist() == [first]
    assert first <= result.nfev == len(values) < first + 12
    assert (result.success, result.runs.status[0]) == (True, "target")
    missed = search(target=-1.0)
    assert not missed.success
    assert "without reaching the target" in missed.message


def test_maximize_reports_in_the_users_sign():
    result = abcjax.maximize(lambda x: 7 - sphere(x), BOUNDS, SMALL, target=6.999)
    assert 6.999 <= result.fun <= 7
    assert result.nfev < 3000
    assert (np.diff(result.history.fun) >= 0).all()
    assert result.history.fun[0, -1] == result.fun


def test_cycles_as_the_budget():
    result = abcjax.minimize(sphere, BOUNDS, SMALL, max_cycles=5)
    assert (result.nit, result.nfev, result.runs.status[0]) == (5, 12 + 5 * 24, "max_cycles")
    assert result.history.fun[0, -1] == result.fun
    assert abcjax.minimize(sphere, BOUNDS, SMALL, max_cycles=0).nfev == 12
    assert abcjax.minimize(sphere, BOUNDS, SMALL).nfev == 30_000


def test_callback_sees_each_cycle_and_can_stop():
    seen = []
    result = search(callback=lambda so_far: seen.append(so_far.nit) or so_far.nit == 4)
    assert (seen, result.nit, result.runs.status[0]) == ([1, 2, 3, 4], 4, "callback")
    assert search(callback=lambda _: next(iter(())), callback_every=7).nit == 7
    assert search(callback=lambda _: None, callback_every=50).fun == search().fun


def test_a_colony_as_x0_and_other_forms_of_bounds():
    colony = np.linspace(-4, 4, 36).reshape(12, 3)
    np.testing.assert_array_equal(search(x0=colony, max_evals=12).runs.colony[0], colony)
    expected = search().x
    for bounds in (
        optimize.Bounds(-5, [5, 5, 5]),
        np.array(BOUNDS, np.int8),
        (np.full(3, -5), np.full(3, 5)),
        zip([-5] * 3, [5] * 3, strict=True),
    ):
        np.testing.assert_array_equal(search(bounds=bounds).x, expected)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_no_point_leaves_the_box_even_by_rounding(dtype):
    seen = []
    bounds = np.array([(0.1, 0.3), (-0.7, -0.1), (-2.5, 3.5)])
    options = {"integrality": [0, 0, 1], "dtype": dtype, "jit": False, "max_evals": 1500}
    for sign in (1, -1):
        result = search(lambda x, s: seen.append(x) or s * x.sum(), bounds, args=sign, **options)
        np.testing.assert_allclose(result.x, [0.1, -0.7, -2] if sign > 0 else [0.3, -0.1, 3], 1e-6)
    seen = np.array(seen, np.float64)
    assert ((bounds[:, 0] <= seen) & (seen <= bounds[:, 1])).all()


def test_compiled_integer_variables():
    result = search(lambda x: sphere(x - 1.3), integrality=[True, False, True])
    np.testing.assert_allclose(result.x, [1, 1.3, 1], atol=1e-4)
    assert result.fun == pytest.approx(sphere(result.x - 1.3))


@pytest.mark.parametrize(
    ("constraints", "least"),
    [
        (lambda x: [1 - x[0], x[1] + 2], 5),
        (optimize.NonlinearConstraint(lambda x: x[:2], [1, -np.inf], [np.inf, -2]), 5),
        (optimize.LinearConstraint([[2, 0, 0]], 4, 4), 4),
        ([{"type": "ineq", "fun": lambda x, c: x[0] - c, "args": (3,)}], 9),
    ],
)
def test_each_form_of_constraint(constraints, least):
    result = search(constraints=constraints, jit=False)
    assert result.success
    assert least - 3e-4 <= result.fun < least + 0.05


def test_compiled_equalities_hold_to_their_tolerance():
    equal = {"type": "eq", "fun": lambda x: x[0] - 2}
    result = search(constraints=equal, equality_tolerance=0.01, max_evals=6000)
    assert result.x[0] == pytest.approx(1.99, abs=1e-4)
    assert result.violation == 0


def test_noisy_objectives_get_a_fresh_key_for_each_evaluation():
    def noise(x, key):
        return jax.random.uniform(key)

    compiled = search(noise, max_evals=12, runs=2).runs.colony_fun
    assert len(np.unique(compiled)) == 24
    host = search(lambda x, *, key: noise(x, key), max_evals=12, runs=2, jit=False)
    np.testing.assert_array_equal(host.runs.colony_fun, compiled)


def test_args_may_hold_text_and_sizes():
    def partial_sum(x, options):
        assert options["kind"] == "head"
        return sphere(x[: options["count"]] - options["centre"])

    result = search(partial_sum, args={"kind": "head", "count": 2, "centre": 0.5}, jit=True)
    np.testing.assert_allclose(result.x[:2], 0.5, atol=1e-4)


def test_a_changed_variable_outside_the_function_counts():
    centre = np.zeros(3)

    def follows(x):
        return sphere(x - centre)

    search(follows)
    centre += 2
    np.testing.assert_allclose(search(follows).x, 2, atol=1e-4)


@pytest.mark.parametrize("draw", [np.random.random, np.random.default_rng(0).random])
def test_noise_from_numpy_is_not_frozen_by_tracing(draw):
    with pytest.warns(UserWarning, match="random numbers outside JAX"):
        result = search(lambda x: draw() + 0 * x[0], max_evals=12)
    assert len(np.unique(result.runs.colony_fun)) == 12


def test_an_untraceable_objective_falls_back_with_one_line():
    def untraceable(x):
        x[0] += 1  # changing the point must do no harm
        return float(sphere(x))

    with pytest.warns(UserWarning, match="called from the host") as caught:
        result = search(untraceable)
    assert [("\n" in str(one.message), one.filename) for one in caught] == [(False, __file__)]
    np.testing.assert_allclose(result.x, [-1, 0, 0], atol=1e-4)
    with pytest.raises(TypeError):
        search(untraceable, jit=True)


def test_batches_threads_and_processes_give_the_same_run():
    expected = search(np.linalg.norm, jit=False, max_evals=100).runs.colony
    with ThreadPoolExecutor(2) as pool:
        for fun, options in (
            (lambda x: [np.linalg.norm(row) for row in x], {"vectorized": True}),
            (np.linalg.norm, {"workers": pool.map}),
            (np.linalg.norm, {"workers": 2}),
        ):
            np.testing.assert_array_equal(
                search(fun, max_evals=100, **options).runs.colony, expected
            )


@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt])
def test_an_error_or_ctrl_c_arrives_as_itself_and_loses_no_call(kind):
    values, raised = [], kind("mine")

    def fragile(x):
        if len(values) == 41:
            raise raised
        values.append(sphere(x))
        return values[-1]

    with pytest.raises(kind) as caught:
        search(fragile, jit=False, runs=2)
    assert caught.value is raised or kind is KeyboardInterrupt
    so_far = caught.value.result if kind is KeyboardInterrupt else raised.abcjax_result
    assert (so_far.fun, so_far.runs.nfev.tolist()) == (min(values), [24, 17])
    resumed = abcjax.minimize(sphere, BOUNDS, resume=so_far, jit=False)
    np.testing.assert_array_equal(resumed.runs.colony, search(jit=False, runs=2).runs.colony)


def test_ctrl_c_during_a_compiled_run():
    begun = search(runs=16, max_evals=200)
    threading.Timer(2, _thread.interrupt_main).start()
    with pytest.raises(abcjax.Interrupted) as caught:
        abcjax.minimize(sphere, BOUNDS, resume=begun, max_evals=10**7)
    result = caught.value.result
    assert set(result.runs.status) == {"interrupted"}
    assert result.fun == pytest.approx(sphere(result.x))
    assert result.fun <= begun.fun


def test_a_result_prints_plots_and_shows_progress(capsys):
    import matplotlib

    matplotlib.use("Agg")
    result = search(runs=16, progress=True)
    assert "100%" in capsys.readouterr().err
    assert "16 used all evaluations" in repr(result)
    axes = result.plot()
    median = np.sort(result.history.fun, axis=0)[8]
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), median)
    assert axes.get_yscale() == "log"


def test_float32_keeps_the_bias_out_of_the_error():
    result = abcjax.minimize(abcjax.problem("cec2013/F1", 2), algorithm=SMALL, dtype="float32")
    assert 0 <= result.runs.error[0] < 1e-9  # one float32 step at -1400 is 1e-4
    assert result.fun == pytest.approx(-1400, abs=1e-9)


def test_problems_without_bounds_are_searched_beyond_their_start():
    problem = abcjax.problem("cec2005/F7", 10)
    assert problem.minimizer.min() < 0 == problem.bounds.min()
    assert abcjax.minimize(problem, algorithm=SMALL, max_evals=3000).x.min() < 0


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"max_evals": 100}, "so small a budget"),
        ({"max_cycles": 1, "constraints": lambda x: x[..., 0]}, "under constraints"),
        ({"max_cycles": 1}, None),
        ({"max_evals": 100, "algorithm": "rlabc"}, None),
    ],
)
def test_one_line_suggests_hive_where_the_default_is_weak(options, said, caplog, monkeypatch):
    monkeypatch.setattr("abcjax.api.minimize.search", lambda snapshot, *_: snapshot.algorithm.name)
    abcjax.api.minimize._suggest_once.cache_clear()
    for _ in range(2):
        assert abcjax.minimize(np.sum, [(-1, 1)] * 2, jit=False, **options) == "rlabc"
    assert [said in line and '"hive"' in line for line in caplog.messages] == [True] * bool(said)
