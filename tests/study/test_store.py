import csv
import dataclasses
import errno
import io
import json
import os
import shutil
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

from abcjax import batch
from abcjax.algorithms import ABC
from abcjax.problems import Problem, problem
from abcjax.study import Study, is_study, load, runner, sweep
from abcjax.study.entries import DamagedFileError, Entry
from abcjax.study.files import sole_writer
from abcjax.study.usercode import code_digest
from tests.study.helpers import BUDGET, SMALL, assert_same_cells, bowl_problem, stamps

pytestmark = pytest.mark.usefixtures("quick_compile")

PROBLEMS = [bowl_problem("near"), bowl_problem("far", 50.0)]


def study(algorithms=None, problems=PROBLEMS, **options):
    options = {"runs": 4, "max_evals": BUDGET} | options
    return Study.grid(algorithms or {"small": SMALL}, problems, **options)


@pytest.fixture
def stored(tmp_path):
    study().run(tmp_path)
    return tmp_path


@pytest.fixture
def computed(monkeypatch):
    """The jobs that reach the engine from now on."""
    jobs, solve = [], batch.solve

    def noting(given, **options):
        jobs.extend(given)
        return solve(given, **options)

    monkeypatch.setattr(batch, "solve", noting)
    return jobs


def first_file(directory):
    return min((directory / "cells").glob("*.npz"))


def edit_header(path, edit):
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as old, zipfile.ZipFile(path, "w") as new:
        header = json.loads(old.read("cell.json"))
        edit(header)
        for name in old.namelist():
            new.writestr(name, json.dumps(header) if name == "cell.json" else old.read(name))


def test_a_directory_gives_back_what_was_computed(stored):
    cells = load(stored).cells
    assert_same_cells(cells, study().run().cells)
    for cell in cells:
        np.testing.assert_allclose(cell.value, ((cell.x - 0.25) ** 2).sum(1), rtol=1e-12)
        np.testing.assert_array_equal(cell.history_error[:, -1], cell.error)
        assert cell.evals.tolist() == [BUDGET] * 4
        assert cell.settings == SMALL.settings()
        assert cell.provenance["dtype"] == "float64"
        assert {"abcjax", "jax", "numpy"} <= cell.provenance["versions"].keys()
    with np.load(first_file(stored), allow_pickle=False) as archive:
        assert archive["x"].shape == (4, 3)


def test_the_csv_and_the_pandas_table_hold_every_digit(stored):
    with (stored / "runs.csv").open() as file:
        rows = list(csv.DictReader(file))
    results = load(stored)
    table = results.to_pandas()
    values = np.concatenate([cell.value for cell in results.cells]).tolist()
    assert list(rows[0]) == list(table.columns)
    assert ",".join(rows[0]).startswith("algorithm,suite,function,dim,run,value,error,evals")
    assert [float(row["value"]) for row in rows] == values == table["value"].tolist()
    assert [row["function"] for row in rows] == ["near"] * 4 + ["far"] * 4


def test_the_same_study_computes_nothing(stored, computed):
    before, table = stamps(stored), (stored / "runs.csv").read_bytes()
    (stored / "runs.csv").unlink()
    (stored / "abcjax.json").write_text("{ broken")
    assert len(study().run(stored).cells) == 2
    assert not computed
    assert (stamps(stored), (stored / "runs.csv").read_bytes()) == (before, table)


def test_only_new_algorithms_and_runs_are_computed(tmp_path, computed):
    study(runs=2).run(tmp_path)
    computed.clear()
    larger = study({"small": SMALL, "patient": dataclasses.replace(SMALL, limit=3)})
    larger.run(tmp_path)
    assert [list(job.runs) for job in computed] == [[2, 3]] * 2 + [[0, 1, 2, 3]] * 2
    assert_same_cells(load(tmp_path).cells, larger.run().cells)


def test_asking_for_fewer_runs_loses_none(stored):
    assert [len(cell.run) for cell in study(runs=1).run(stored).cells] == [1, 1]
    assert [len(cell.run) for cell in load(stored).cells] == [4, 4]


def test_runs_limited_by_cycles_can_be_added_to(tmp_path):
    def by_cycles(runs):
        return study(dataclasses.replace(SMALL, limit=3), runs=runs, max_evals=None, max_cycles=30)

    by_cycles(2).run(tmp_path)
    cells = by_cycles(4).run(tmp_path).cells
    assert any(cell.evals[:2].max() != cell.evals[2:].max() for cell in cells)
    assert_same_cells(cells, by_cycles(4).run().cells)


def other_bowl(x):
    return jnp.sum(x**2)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 1}, "seed=0, not 1"),
        ({"max_evals": 400}, "max_evals=300, not 400"),
        ({"max_cycles": 5}, "max_cycles=None, not 5"),
        ({"dtype": "float32"}, "dtype=float64, not float32"),
        ({"algorithms": {"small": ABC(sources=6, limit=7)}}, "limit=100, not 7"),
        ({"algorithms": {"small": "rlabc"}}, "algorithm=abc, not rlabc"),
        ({"problems": bowl_problem("near", 3.0)}, "other bounds"),
        ({"problems": bowl_problem("near", optimum=-1)}, "optimum=0.0, not -1.0"),
        (
            {"problems": Problem.from_function(other_bowl, [(-2, 2)] * 3, name="near", optimum=0)},
            "other code for the objective",
        ),
    ],
)
def test_conflicts_are_refused_by_name(stored, computed, change, named):
    before = stamps(stored)
    with pytest.raises(ValueError, match=f"already holds small on custom/near, D=3 with {named}"):
        study(**change).run(stored)
    assert not computed
    assert stamps(stored) == before


def test_comments_are_no_change_of_code():
    def loss(x):
        return x + 1

    plain = code_digest(loss)

    def loss(x):
        # the same
        return x + 1

    assert code_digest(loss) == plain != code_digest(other_bowl)


def test_a_setting_added_in_a_later_release_counts_as_its_default(stored, computed):
    for path in (stored / "cells").iterdir():
        edit_header(path, lambda header: header["settings"].pop("crossover"))
    study().run(stored)
    assert not computed
    with pytest.raises(ValueError, match=r"crossover=0.5, not 0.9"):
        study({"small": ABC(sources=6, crossover=0.9)}).run(stored)


def test_a_study_of_format_1_opens_and_is_added_to(tmp_path, computed):
    shutil.copytree(Path(__file__).parents[1] / "data" / "study-format-1", tmp_path / "old")
    (old,) = load(tmp_path / "old").cells
    sphere = problem("crabc12/sphere", 2)
    assert (old.algorithm, old.evals.tolist()) == ("small", [BUDGET] * 2)
    np.testing.assert_allclose(old.value, sphere(old.x), rtol=1e-14)
    (new,) = study(problems=[sphere], runs=3).run(tmp_path / "old").cells
    assert [list(job.runs) for job in computed] == [[2]]
    np.testing.assert_array_equal(new.history_error[:2], old.history_error)


def test_a_newer_format_is_refused_and_left_alone(stored):
    edit_header(first_file(stored), lambda header: header.update(version=99))
    before = stamps(stored)
    for use in (load, study().run):
        with pytest.raises(ValueError, match=r"version 99.*upgrade"):
            use(stored)
    assert stamps(stored) == before


def test_a_damaged_cell_is_named_and_recomputed(stored, computed):
    sound, path = load(stored).cells, first_file(stored)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.warns(UserWarning, match=f"{path.name} is damaged"):
        assert len(load(stored).cells) == 1
    with pytest.warns(UserWarning, match="small on custom/far, D=3 will be computed again"):
        study().run(stored)
    assert [job.problem.function for job in computed] == ["far"]
    assert_same_cells(load(stored).cells, sound)


def test_no_flipped_bit_changes_a_result_unnoticed(stored):
    path = first_file(stored)
    data, sound = path.read_bytes(), Entry.read(path)
    noticed = 0
    for place in np.random.default_rng(0).integers(len(data), size=200):
        path.write_bytes(data[:place] + bytes([data[place] ^ 4]) + data[place + 1 :])
        try:
            entry = Entry.read(path)
        except DamagedFileError:
            noticed += 1
        else:
            assert entry.header == sound.header
            np.testing.assert_equal(entry.arrays, sound.arrays)
    assert noticed > 100


def test_a_second_writer_is_refused(stored):
    with sole_writer(stored):
        with pytest.raises(ValueError, match="another study is writing"):
            study().run(stored)
        assert len(load(stored).cells) == 2


@pytest.mark.parametrize("writes_left", range(4))
def test_a_full_disk_loses_nothing(tmp_path, monkeypatch, writes_left):
    earlier = study(runs=2).run(tmp_path).cells
    table, room = (tmp_path / "runs.csv").read_bytes(), iter(range(writes_left))

    def fill_up(descriptor):
        if next(room, None) is None:
            os.ftruncate(descriptor, 10)
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        with pytest.raises(OSError, match="No space left on device; what was stored before"):
            study().run(tmp_path)
    assert (tmp_path / "runs.csv").read_bytes() == table
    assert not list(tmp_path.rglob("*.partial"))
    for cell, before in zip(load(tmp_path).cells, earlier, strict=True):
        np.testing.assert_array_equal(cell.value[:2], before.value)
    assert_same_cells(study().run(tmp_path).cells, study().run().cells)


def test_a_failing_cell_does_not_stop_the_others(tmp_path):
    def simulator(x):
        float(x[0])
        raise RuntimeError("no licence")

    broken = Problem.from_function(simulator, [(0, 1)] * 3, name="broken")
    with pytest.warns(Warning) as warned:
        results = study(problems=[broken, *PROBLEMS]).run(tmp_path)
    assert "custom/broken, D=3 failed: RuntimeError: no licence" in str(warned[-1].message)
    assert [failure.task.problem for failure in results.failures] == [broken]
    assert [cell.function for cell in load(tmp_path).cells] == ["near", "far"]


def test_someone_elses_table_is_not_overwritten(tmp_path):
    (tmp_path / "runs.csv").write_text("mine")
    with pytest.raises(ValueError, match="not from a study"):
        study().run(tmp_path)
    with pytest.raises(ValueError, match="holds no study"):
        load(tmp_path)
    assert not is_study(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_labels_stay_text(tmp_path):
    labels = ["a_b & <i>=1%", "../up", '=SUM(1,"2")', "Ab", "aB", "蜂群"]
    study(dict.fromkeys(labels, SMALL)).run(tmp_path / "out")
    assert [cell.algorithm for cell in load(tmp_path / "out").cells[::2]] == labels
    assert len({name.lower() for name in stamps(tmp_path / "out")}) == 12
    with (tmp_path / "out" / "runs.csv").open(encoding="utf-8") as file:
        written = [row["algorithm"] for row in csv.DictReader(file)][::8]
    assert written == [*labels[:2], "'" + labels[2], *labels[3:]]


def test_an_unknown_optimum_gives_values_only(tmp_path):
    results = study(problems=[bowl_problem(name, optimum=np.nan) for name in "ab"]).run(tmp_path)
    cell = load(tmp_path).cells[0]
    assert np.isnan(cell.error).all()
    np.testing.assert_array_equal(cell.history_error[:, -1], cell.value)
    assert f"{cell.value.mean():.6e} ± {cell.value.std(ddof=1):.2e}" in str(results)


def test_a_long_sweep_goes_in_waves_with_the_same_results(monkeypatch):
    swept = study(sweep(SMALL, limit=[2, 5, 50]))
    whole = swept.run().cells
    monkeypatch.setattr(runner, "MOST_COORDINATES_IN_A_WAVE", 2 * 4 * 6 * 3)
    jobs = [task.job(range(4)) for task in swept.tasks]
    assert list(runner.waves(jobs)) == [range(2), range(2, 4), range(4, 6)]
    assert_same_cells(swept.run().cells, whole)
    assert len({cell.value.tobytes() for cell in whole}) == 6


def test_memory_does_not_grow_with_the_budget():
    short, long = (study(max_evals=budget).run().cells[0] for budget in (BUDGET, 100 * BUDGET))
    assert short.history_error.shape == long.history_error.shape
