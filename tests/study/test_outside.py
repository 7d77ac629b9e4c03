"""Optimizers from outside: their evaluations are counted, and their faults are their own."""

import contextlib
import functools
import os

import numpy as np
import pytest

import abcjax
from abcjax.study import Study, load, sweep
from abcjax.study.outside.counting import BudgetSpent, CountedObjective
from tests.study.helpers import SMALL, assert_same_cells


def squares(x):
    return float(((x - 0.25) ** 2).sum())


BOWL = abcjax.Problem.from_function(squares, [(-2, 2)] * 3, name="bowl", optimum=0, threshold=0.5)


def sampling(fun, bounds, max_evals, seed, reach=1.0):
    rng = np.random.default_rng(seed)
    while True:
        with contextlib.suppress(Exception):
            fun(reach * rng.uniform(*bounds.T))


def failing(fun, bounds, max_evals, seed, how="raise"):
    if how == "crash":
        os._exit(3)
    if how == "raise":
        raise ZeroDivisionError("mine")


def test_the_record_of_points_and_batches_against_a_plain_count():
    x = np.random.default_rng(0).uniform(-2.5, 2.5, (60, 3))
    x[7] = np.nan
    counted = CountedObjective(BOWL, 50, np.arange(1, 51), seed=1)
    assert [counted(list(point)) for point in x[:5]] == [squares(point) for point in x[:5]]
    assert counted(x[5:30])[-1] == squares(x[29])
    for late in (x[30:], x[0]):
        with pytest.raises(BudgetSpent):
            counted(late)
    inside = (abs(x[:50]) <= 2).all(1)
    values = np.where(inside, [squares(point) for point in x[:50]], np.inf)
    record = counted.record()
    assert (record["evals"], counted.outside, record["value"]) == (
        50,
        50 - inside.sum(),
        min(values),
    )
    np.testing.assert_array_equal(record["x"], x[values.argmin()])
    np.testing.assert_array_equal(record["history_error"], np.minimum.accumulate(values))
    assert record["evals_to_target"] == ((values <= 0.5).argmax() + 1 if min(values) <= 0.5 else -1)


def test_constraints_noise_and_odd_batches_of_built_in_problems():
    vessel = abcjax.problem("engineering/pressure-vessel")
    x = np.random.default_rng(0).uniform(*vessel.bounds.T, (13, 4))
    counted = CountedObjective(vessel, 99, np.array([99]), seed=1)
    np.testing.assert_allclose(counted(x), vessel(x))
    feasible = (vessel.constraints(x) <= 0).all(1)
    assert counted.best == (0, pytest.approx(vessel(x)[feasible].min()))
    noisy = CountedObjective(abcjax.problem("cec2005/F4", 10), 9, np.array([9]), seed=1)
    assert noisy(np.zeros(10)) != noisy(np.zeros(10))
    with pytest.raises(ValueError, match=r"10 numbers.*\(10, 3\)"):
        noisy(np.zeros((10, 3)))


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.thorough
def test_a_study_resumes_them_and_records_the_suites_own_checkpoints(tmp_path):
    def study(runs):
        algorithms = [sweep(sampling, reach=[1.0, 1.1]), SMALL]
        return Study.grid(algorithms, abcjax.problem("cec2022/F1", 10), runs=runs, max_evals=2000)

    with pytest.warns(UserWarning, match="sampling on cec2022/F1, D=10: .* outside the box"):
        study(1).run(tmp_path)
        study(2).run(tmp_path)
    inside, outside, ours = load(tmp_path).cells
    assert (inside.algorithm, inside.evals.tolist()) == ("sampling(reach=1.0)", [2000, 2000])
    assert len(inside.provenance["batches"]) == len(set(inside.value)) == 2
    assert outside.provenance["batches"][0]["outside_the_box"] > 0
    np.testing.assert_array_equal(inside.history_evals, ours.history_evals)
    assert {2, 3, 5, 7, 12, 31} <= set(ours.history_evals)  # 2000 × 10^(k/5 − 3)
    with pytest.warns(UserWarning, match="outside the box"):
        assert_same_cells(study(2).run().cells, load(tmp_path).cells)


@pytest.mark.thorough
def test_an_exception_or_a_crash_fails_only_its_cell():
    algorithms = [sweep(failing, how=["raise", "crash", "idle"]), sampling]
    with pytest.warns(RuntimeWarning):
        results = Study.grid(algorithms, BOWL, runs=1, max_evals=20).run()
    assert [cell.algorithm for cell in results.cells] == ["sampling"]
    raised, crashed, idle = map(str, results.failures)
    assert ("mine" in raised, "terminated" in crashed, "without calling" in idle) == (True,) * 3


@pytest.mark.parametrize(
    ("given", "options", "told"),
    [
        (lambda fun, bounds: 0, {}, r"function\(fun, bounds, max_evals, seed\)"),
        (dict, {}, "wrap it in a function"),
        (sampling, {"max_cycles": 5}, "no cycles"),
        (functools.partial(sampling, size=3), {}, "size"),
    ],
)
def test_what_cannot_be_called_so_is_refused(given, options, told):
    with pytest.raises((TypeError, ValueError), match=told):
        Study.grid([given], BOWL, **options)
