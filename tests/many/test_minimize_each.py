"""Many problems in one call. Most tests share one compiled program, for ``misfit`` and ``DE``."""

import os
import pickle
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds

import abcjax
from abcjax.execution import placement
from abcjax.many import queues
from abcjax.many.problems import Outcomes
from abcjax.runtime import memory
from tests.execution import accelerator

pytestmark = [pytest.mark.usefixtures("quick_compile"), pytest.mark.xdist_group("each")]

BOX, DE = [(-5, 5)] * 3, abcjax.DE(sources=12)
CENTRES = np.random.default_rng(0).uniform(-4, 4, (70, 3))


def misfit(x, centre):
    return ((x - centre) ** 2).sum()


def solve(centres=CENTRES, bounds=BOX, fun=misfit, **options):
    return abcjax.minimize_each(fun, bounds, DE, **{"each": centres, "max_evals": 900} | options)


@pytest.fixture(scope="module")
def known():
    return {}


@pytest.fixture
def whole(known):
    return known.get("whole") or known.setdefault("whole", solve())


def test_each_problem_gets_its_own_minimum_and_exactly_its_budget(whole):
    assert np.median(abs(whole.x - CENTRES)) < 1e-3
    np.testing.assert_allclose(whole.fun, ((whole.x - CENTRES) ** 2).sum(1), rtol=1e-12)
    assert whole.success.all()
    assert set(whole.nfev) == {900}
    assert repr(whole) == "Results(70 problems: 70 succeeded, by de)"


@pytest.mark.parametrize("stop", [{}, {"target": 1e-3}, {"tol": 0.02}])
def test_problem_i_is_run_i_of_minimize(stop):
    colony, options = abcjax.ABC(sources=12), {"max_evals": 1500, "seed": 3, **stop}
    runs = abcjax.minimize(misfit, BOX, colony, args=CENTRES[0], runs=8, **options)
    results = abcjax.minimize_each(misfit, BOX, colony, each=CENTRES[[0] * 8], **options)
    for name in ("x", "fun", "nfev", "nit", "status", "message"):
        np.testing.assert_array_equal(getattr(results, name), getattr(runs.runs, name))
    assert len(set(results.nfev)) > 1 or not stop
    np.testing.assert_array_equal(results[-1].history.fun[0], runs.history.fun[-1])
    assert isinstance(results[-1], abcjax.Result)


def test_a_result_does_not_depend_on_its_neighbours(whole):
    others = CENTRES[:41].copy()
    others[:40:2], others[1] = 0, np.nan
    np.testing.assert_array_equal(solve(others).x[3::2], whole.x[3:41:2])
    np.testing.assert_array_equal(solve(CENTRES[:1]).x, whole.x[:1])


def test_a_bad_row_fails_alone_and_says_why(whole):
    centres, bounds = np.ma.array(CENTRES[:7], copy=True), np.tile(np.array(BOX, float), (7, 1, 1))
    x0, target = np.full((7, 3), np.nan), np.full(7, -1.0)
    centres[0, 1], centres[1, 2] = np.nan, np.ma.masked
    bounds[2, 1], x0[3], target[4] = (1, -1), 7, np.nan
    results = solve(centres, bounds, x0=x0, target=target)
    assert list(results.status) == ["failed"] * 5 + ["max_evals"] * 2
    causes = ["its data", "its data", "bounds[1] = (1, -1) is reversed", "x0 has 7", "target"]
    assert all(cause in text for cause, text in zip(causes, results.message, strict=False))
    assert np.isnan(results.x[:5]).all()
    assert results[2].message == results.message[2]
    np.testing.assert_array_equal(results.x[5:], whole.x[5:7])


@pytest.mark.parametrize("form", [np.array, list, lambda ends: Bounds(*np.moveaxis(ends, 2, 0))])
def test_bounds_of_their_own(form):
    lower = CENTRES[:3] + 1
    results = solve(CENTRES[:3], form(np.stack([lower, lower + 2], -1)))
    assert (results.x >= lower).all()
    np.testing.assert_allclose(results.x, lower, atol=0.02)


def test_first_points_shared_or_their_own():
    assert not solve(x0=CENTRES, max_evals=1).fun.any()
    np.testing.assert_array_equal(solve(x0=[1, 2, 3], max_evals=1).x, [[1, 2, 3]] * 70)


def test_pytrees_integers_constraints_and_maximising_in_float32():
    def profit(p, row, weight):
        return -weight * ((p["rate"] - row["rate"]) ** 2 + (p["size"] - 2.2) ** 2)

    rows = {"rate": pd.Series([1.0, 2.0, 3.0], list("abc")), "most": [2, 2, 1]}
    results = abcjax.minimize_each(
        profit,
        [({"rate": 0, "size": n}, {"rate": 5, "size": 9}) for n in (0, 4, 0)],
        DE,
        each=(rows,),
        args=(2.0,),
        constraints=lambda p, row, weight: p["rate"] - row["most"] - 0.5,
        integrality={"rate": False, "size": True},
        maximize=True,
        dtype="float32",
        max_evals=1500,
    )
    table = results.to_pandas()
    assert list(table) == ["rate", "size", "fun", "violation", "success", "nfev", "message"]
    assert (list(table.index), table["rate"].dtype) == (list("abc"), np.float32)
    np.testing.assert_allclose(table[["rate", "size"]], [[1, 2], [2, 4], [1.5, 2]], atol=0.01)
    np.testing.assert_allclose(table["fun"], [-0.08, -6.48, -4.58], atol=0.02)


def test_memory_mapped_data_is_read_a_few_rows_at_a_time(whole, tmp_path):
    class OnDisk:
        def __init__(self, array):
            self.array, self.shape, self.dtype, self.most = array, array.shape, array.dtype, 0

        def __getitem__(self, rows):
            self.most = max(self.most, len(self.array[rows]))
            return self.array[rows]

    np.save(tmp_path / "rows.npy", CENTRES.astype(">f8"))
    data = OnDisk(np.load(tmp_path / "rows.npy", mmap_mode="r"))
    np.testing.assert_array_equal(solve(data).x, whole.x)
    assert data.most <= 32


def test_on_the_host_every_call_is_counted_and_an_error_fails_one_row(whole):
    calls = []

    def from_a_table(x, name):
        centre = CENTRES[int(name)]
        calls.append(name)
        return misfit(x, centre)

    results = solve(["0", "oops", "2"], fun=from_a_table)
    assert len(calls) == results.nfev.sum() == 1800
    assert results.message[1].startswith("failed: ValueError: invalid literal")
    np.testing.assert_allclose(results.x[::2], whole.x[:3:2], rtol=1e-9)
    with pytest.raises(ValueError, match="invalid literal") as raised:
        solve(["oops"] * 10_000, fun=from_a_table)
    assert sum("not tried" in text for text in raised.value.abcjax_result.message) == 9980
    assert solve(["oops"] * 21 + ["0"] * 19, fun=from_a_table, max_evals=1).success.sum() == 19


def test_an_error_in_a_traced_functions_callback_fails_one_row(whole):
    def check(centre):
        if centre[0] > 9:
            raise OverflowError("too stiff")

    def checked(x, centre):
        jax.debug.callback(check, centre)
        return misfit(x, centre)

    results = solve(np.where(np.c_[:6] == 3, 10, CENTRES[:6]), fun=checked, max_evals=60)
    assert list(results.success) == [True] * 3 + [False] + [True] * 2
    assert results.message[3] == "failed: OverflowError: too stiff"


def test_a_trace_that_is_wrong_for_a_later_row_is_not_used():
    def swallowing(x, centre):
        try:
            shift = 1.0 if centre[0] > 0 else 0.0
        except Exception:
            shift = 0.0
        return misfit(x, centre) + shift

    with pytest.warns(UserWarning, match="made again"):
        results = solve(np.array([[-1.0, 0, 0], [1, 0, 0]]), fun=swallowing)
    assert results.fun[1] == swallowing(results.x[1], np.array([1, 0, 0])) >= 1


def test_ctrl_c_keeps_what_is_finished(whole, monkeypatch):
    add = Outcomes.add

    def then_interrupt(self, report):
        add(self, report)
        if self.ended:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Outcomes, "add", then_interrupt)
    with pytest.raises(abcjax.Interrupted, match="finished problems") as raised:
        solve()
    kept = raised.value.result
    assert 0 < kept.success.sum() < 70
    np.testing.assert_array_equal(kept.x[kept.success], whole.x[kept.success])
    assert set(kept.status[~kept.success]) == {"interrupted"}


def test_on_an_accelerator_slots_are_refilled_and_halved_when_memory_runs_out(monkeypatch):
    targets = 10.0 ** np.linspace(-4, 1, 70)
    expected, advance, widths = solve(target=targets), queues._Queue._advance, []

    def running_out(self, drain):
        widths.append(self._width)
        if len(widths) == 3:
            raise memory.TooLargeError("no room")
        return advance(self, drain=drain)

    accelerator.imitate(monkeypatch)
    monkeypatch.setattr(placement, "lanes", lambda: [accelerator.CPU])
    monkeypatch.setattr(queues, "_MOST_SLOTS", 16)
    monkeypatch.setattr(queues._Queue, "_advance", running_out)
    results = solve(target=targets)
    assert set(widths) == {16, 8}
    np.testing.assert_array_equal(results.nfev, expected.nfev)
    np.testing.assert_allclose(results.x, expected.x, rtol=1e-9)


def test_a_cluster_gives_the_same_results(whole, client):
    centres = CENTRES[:12].copy()
    centres[5] = np.nan
    results = solve(centres, scheduler=client)
    np.testing.assert_array_equal(np.delete(results.x, 5, 0), np.delete(whole.x[:12], 5, 0))
    assert "its data" in results.message[5]


def test_new_data_of_another_length_compiles_nothing(whole, compilations):
    solve(CENTRES[:9] + 1, seed=5, max_evals=77)
    assert compilations == []


def test_the_bar_fills(capsys):
    solve(progress=True)
    assert "100%" in capsys.readouterr().err


def test_results_pickle_and_refuse_to_be_resumed(whole, tmp_path):
    assert pickle.loads(pickle.dumps(whole))[3].fun == whole.fun[3]
    with pytest.raises(ValueError, match="no colonies"):
        whole[0].save(tmp_path / "one.npz")
    with pytest.raises(ValueError, match="no colonies"):
        abcjax.minimize(misfit, BOX, args=CENTRES[0], resume=whole[0])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"each": (CENTRES, CENTRES[:5])}, "first axis"),
        ({"each": 3.0}, "first axis"),
        ({"each": ()}, "first axis"),
        ({"each": CENTRES[:0]}, "1 to"),
        ({"each": list(CENTRES)}, "np.stack"),
        ({"each": [[1, 2], [3]]}, "different lengths"),
        ({"bounds": np.tile(BOX, (5, 1, 1))}, "70 problems, but bounds for 5"),
        ({"bounds": (CENTRES - 1, CENTRES + 1)}, "as many as there are problems"),
        ({"bounds": np.zeros((70, 3, 2)) + np.nan}, "no problem has usable bounds"),
        ({"x0": CENTRES[:5]}, "one for each of 70"),
        ({"x0": [9, 9, 9]}, "outside its bounds"),
        ({"target": [1, 2]}, "one number or 70"),
        ({"fun": lambda x, centre: x - centre}, "one real scalar"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ValueError, match=words):
        solve(**options)


@pytest.mark.thorough
def test_the_default_refinement_and_noise_on_both_loops(monkeypatch):
    def rugged(x, key, centre):
        return misfit(x, centre) - jnp.cos(5 * (x - centre)).sum() + 0 * jax.random.normal(key)

    for _ in range(2):
        results = abcjax.minimize_each(
            rugged, BOX, each=CENTRES[:5], refine="lbfgs", max_evals=6000
        )
        np.testing.assert_allclose(results.x, CENTRES[:5], atol=1e-6)
        accelerator.imitate(monkeypatch)


@pytest.mark.thorough
def test_sqp_follows_each_problems_own_constraint_on_both_loops(monkeypatch):
    centres, radii = CENTRES[:5], np.linspace(0.1, 1, 5)
    nearest = centres / np.linalg.norm(centres, axis=1)[:, None] * radii[:, None]
    for _ in range(2):
        results = solve(
            (centres, radii),
            fun=lambda x, centre, radius: misfit(x, centre),
            constraints=lambda x, centre, radius: x @ x - radius**2,
            refine="sqp",
        )
        np.testing.assert_allclose(results.x, nearest, atol=1e-7)
        accelerator.imitate(monkeypatch)


@pytest.mark.thorough
def test_two_devices_both_work():
    script = """
import abcjax, numpy as np
from abcjax.many import queues
devices, fill = set(), queues._Queue._fill
queues._Queue._fill = lambda self, inputs: (devices.add(self._device.id), fill(self, inputs))
c = np.linspace(0, 1, 200)
x = abcjax.minimize_each(lambda x, c: (x[0] - c) ** 2, [(0, 1)], "de", each=c, max_evals=3000).x
assert devices == {0, 1} and abs(x[:, 0] - c).max() < 1e-3
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
