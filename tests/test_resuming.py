"""Saving, loading, continuing, and ask/tell."""

import copy
import itertools
import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import abcjax

pytestmark = pytest.mark.usefixtures("quick_compile")

BOUNDS = [(-5, 5)] * 3
SMALL = abcjax.RLABC(sources=12, limit=8)


def sphere(x):
    return (x * x).sum(-1)


def search(max_evals, algorithm=SMALL, **options):
    return abcjax.minimize(sphere, BOUNDS, algorithm, max_evals=max_evals, runs=3, **options)


@pytest.mark.parametrize("algorithm", [SMALL, abcjax.algorithm("gabc", sources=12)])
def test_a_finished_run_continues_as_if_unbroken_wherever_its_budget_ended(algorithm, tmp_path):
    whole = search(1000, algorithm)
    for cut in (5, 12, 333, 500):
        search(cut, algorithm).save(tmp_path / "part")
        for earlier in (tmp_path / "part", abcjax.load(tmp_path / "part")):
            resumed = abcjax.minimize(sphere, BOUNDS, resume=earlier, max_evals=1000)
            np.testing.assert_array_equal(resumed.runs.colony, whole.runs.colony)
            np.testing.assert_array_equal(resumed.runs.best_at, whole.runs.best_at)
    np.testing.assert_array_equal(resumed.history.fun, whole.history.fun)


def test_a_continued_history_is_exact_at_every_count_it_names():
    values = []

    def noted(x):
        values.append(sphere(x))
        return values[-1]

    result = abcjax.minimize(noted, BOUNDS, SMALL, max_evals=333, jit=False)
    for budget in (340, 2000):
        result = abcjax.minimize(noted, BOUNDS, resume=result, max_evals=budget, jit=False)
        assert len(values) == result.history.evals[-1] == budget
        expected = np.minimum.accumulate(values)[result.history.evals - 1]
        np.testing.assert_array_equal(result.history.fun[0], expected)


def test_a_stricter_target_carries_on():
    rough = search(5000, target=0.1)
    fine = abcjax.minimize(sphere, BOUNDS, resume=rough, target=1e-4)
    np.testing.assert_array_equal(fine.runs.nfev, search(5000, target=1e-4).runs.nfev)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"bounds": [(-5, 6)] * 3}, "bounds"),
        ({"algorithm": "abc"}, "algorithm"),
        ({"runs": 5}, "runs"),
        ({"max_evals": 50}, "has used 100"),
        ({"constraints": lambda x: x[0]}, "constraints"),
    ],
)
def test_other_work_cannot_be_resumed(change, named):
    with pytest.raises(ValueError, match=named):
        abcjax.minimize(sphere, **{"bounds": BOUNDS, "resume": search(100)} | change)


@pytest.mark.thorough
def test_ask_tell_carries_on_in_another_process(tmp_path):
    first = abcjax.AskTell(BOUNDS, SMALL, max_evals=333)
    for _ in range(5):
        first.tell(sphere(first.ask()))
    np.save(tmp_path / "values.npy", sphere(first.ask()))
    first.save(tmp_path / "state.npz")
    script = """
import abcjax, numpy as np
search = abcjax.AskTell.load("state.npz")
search.tell(np.load("values.npy"))
while not search.done:
    search.tell((search.ask() ** 2).sum(-1))
search.save("state.npz")
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    unbroken = abcjax.minimize(sphere, BOUNDS, SMALL, max_evals=333, jit=False)
    loaded = abcjax.load(tmp_path / "state.npz")
    np.testing.assert_allclose(loaded.runs.colony, unbroken.runs.colony, rtol=1e-9)
    assert loaded.nfev == 333


def test_a_wrong_tell_is_refused_and_loses_nothing():
    search = abcjax.AskTell(BOUNDS, SMALL, max_evals=12)
    points = search.ask()
    with pytest.raises(ValueError, match="12 values"):
        search.tell([1.0])
    with pytest.raises(ValueError, match="constrained=True"):
        search.tell(sphere(points), points)
    np.testing.assert_array_equal(search.ask(), points)
    search.tell(sphere(points))
    assert search.result().fun == sphere(points).min()
    with pytest.raises(ValueError, match="stopped"):
        search.tell([])


def test_damaged_foreign_and_newer_files_are_named(tmp_path):
    path = tmp_path / "runs.npz"
    search(100).save(path)
    whole, arrays = path.read_bytes(), dict(np.load(path))
    for content in (b"", b"x,y\n1,2\n", whole[:-50], whole[:300] + bytes(200) + whole[500:]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            abcjax.load(path)
    header = json.loads(arrays["header"].item()) | {"version": 99}
    np.savez(path, **arrays | {"header": json.dumps(header)})
    with pytest.raises(ValueError, match="version 99"):
        abcjax.load(path)


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    def full_disk(*args, **kwargs):
        raise OSError("No space left on device")

    search(100).save(tmp_path / "runs.npz")
    monkeypatch.setattr(np, "savez_compressed", full_disk)
    with pytest.raises(OSError, match="space"):
        search(200).save(tmp_path / "runs.npz")
    assert [abcjax.load(path).nfev for path in tmp_path.iterdir()] == [100]


def test_a_file_of_format_1_opens_and_continues():
    stored = Path(__file__).parent / "data" / "runs-format-1.npz"
    result = abcjax.load(stored)
    assert (result.algorithm, result.nfev) == (SMALL, 333)
    np.testing.assert_allclose(result.runs.colony_fun, sphere(result.runs.colony), rtol=1e-14)
    assert abcjax.minimize(sphere, BOUNDS, resume=stored, max_evals=1000).fun < result.fun


def shifted(x, centre, floor=0):
    return sphere(x - centre) + floor


def noisy(x, key, centre):
    return shifted(x, centre) + jax.random.normal(key)


def on_plane(level):
    return {"type": "eq", "fun": lambda x: x[0] - level}


CHANGES = {
    "objective": ({}, {"fun": lambda x, centre: shifted(x, centre, 1e-3)}),
    "args": ({}, {"args": np.array([0, 0, 1e-2])}),
    "constraint": ({"constraints": on_plane(1)}, {"constraints": on_plane(2)}),
    "tolerance": ({"constraints": on_plane(1)}, {"equality_tolerance": 1e-3}),
    "noisy": ({"fun": noisy}, {"args": np.ones(3)}),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("change", CHANGES)
def test_resuming_notices_any_change_of_the_problem(change, jit, tmp_path):
    first, then = CHANGES[change]
    options = {"fun": shifted, "bounds": BOUNDS, "args": np.zeros(3), "jit": jit} | first
    abcjax.minimize(algorithm=SMALL, max_evals=40, **options).save(tmp_path / "runs.npz")
    options |= {"resume": tmp_path / "runs.npz", "max_evals": 50}
    abcjax.minimize(**options)
    with pytest.warns(UserWarning, match="earlier runs"):
        abcjax.minimize(**options | then)


@pytest.mark.parametrize("jit", [True, False])
def test_a_file_without_a_fingerprint_is_checked_by_its_values(jit):
    stored = Path(__file__).parent / "data" / "runs-format-1.npz"
    with pytest.warns(UserWarning, match="do not give"):
        abcjax.minimize(shifted, BOUNDS, args=0.01, resume=stored, jit=jit)


def test_resuming_notices_another_test_problem_and_an_idle_seed():
    first = abcjax.minimize(abcjax.problem("cec2013/F1", 2), None, SMALL, max_evals=12)
    with pytest.warns(UserWarning, match="another objective"):
        abcjax.minimize(abcjax.problem("cec2013/F5", 2), resume=first)
    with pytest.warns(UserWarning, match="seed=3 has no effect"):
        abcjax.minimize(abcjax.problem("cec2013/F1", 2), resume=first, seed=3)


def test_ask_tell_obeys_tol_and_record_as_minimize_does_even_in_a_copy():
    options = {"tol": 1e-3, "runs": 2, "record": lambda colony: {"top": colony.x.max()}}
    expected = abcjax.minimize(sphere, BOUNDS, SMALL, jit=False, **options)
    asker = abcjax.AskTell(BOUNDS, SMALL, **options)
    for turn in itertools.count():
        if asker.done:
            break
        asker = copy.deepcopy(asker) if turn == 50 else asker
        asker.tell(sphere(asker.ask()))
    found = asker.result()
    assert found.runs.status.tolist() == ["tol", "tol"]
    np.testing.assert_array_equal(found.runs.nfev, expected.runs.nfev)
    np.testing.assert_array_equal(found.history.traces["top"], expected.history.traces["top"])
