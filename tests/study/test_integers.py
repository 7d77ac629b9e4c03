"""Problems with integer coordinates, in studies."""

import numpy as np
import pytest

import abcjax
from abcjax import Problem, cli
from abcjax.problems import rotated, shifted
from abcjax.study import Study, Task, load
from abcjax.study.entries import describe
from abcjax.study.outside.counting import CountedObjective
from tests.study.helpers import BUDGET, SMALL, bowl

pytestmark = pytest.mark.usefixtures("quick_compile")

OBJECTIVE = "tests.study.helpers:bowl"


def mixed(integrality, bounds=((-2, 2),) * 3, **options):
    return Problem.from_function(bowl, bounds, name="bowl", integrality=integrality, **options)


def test_a_studys_points_are_whole_and_other_flags_conflict(tmp_path, capsys):
    command = f"run --algorithms abc(sources=6) --objective {OBJECTIVE} --bounds -2:2 --dims 3"
    command = [*command.split(), "--runs", "2", "--max-evals", str(BUDGET), "--out", str(tmp_path)]
    assert cli.main([*command, "--integrality", "1,0,0"]) == 0
    (cell,) = load(tmp_path).cells
    assert cell.x[:, 0].tolist() == [0, 0]
    np.testing.assert_allclose(cell.x[:, 1:], 0.25, atol=0.1)
    alone = abcjax.minimize(mixed([1, 0, 0]), algorithm=SMALL, runs=2, max_evals=BUDGET)
    np.testing.assert_array_equal(cell.x, alone.runs.x)

    assert cli.main([*command, "--integrality", "true,false,false", "--dry-run"]) == 0
    for other in (["--integrality", "0,1,0"], ["--integrality", "1"], []):
        assert cli.main([*command, *other]) == 2
        assert "other integrality" in capsys.readouterr().err


def test_cells_without_integers_have_the_digests_of_earlier_releases():
    for flags in (None, False, [0, 0, 0]):
        assert "integrality" not in describe(Task(SMALL, mixed(flags)))["digests"]


@pytest.mark.parametrize(
    ("written", "flags"),
    [("[true, false]", [1, 0]), ('"0,1"', [0, 1]), ("1", [1, 1]), ("1,0", None), ("[1]", None)],
)
def test_flags_in_a_study_file(tmp_path, written, flags):
    path = tmp_path / "study.toml"
    path.write_text(
        f'objective = "{OBJECTIVE}"\nalgorithms = "abc"\nbounds = "-2:2,-2:2"\n'
        f"integrality = {written}\n"
    )
    if flags is None:
        with pytest.raises(ValueError, match="integrality"):
            Study.from_toml(path)
    else:
        assert Study.from_toml(path).tasks[0].problem.integrality.tolist() == flags


@pytest.mark.parametrize("wrong", [[0], [0, 2], [0, 1, 2], 2, "100", [1, 0, [1]], [1, None, 0]])
def test_indices_and_other_things_are_refused(wrong):
    with pytest.raises(ValueError, match="each of 3 coordinates"):
        mixed(wrong)


def test_what_could_not_stay_whole_is_refused():
    with pytest.raises(ValueError, match=r"bounds\[1\] holds no whole number"):
        mixed(True, [(0, 1), (0.2, 0.8)])
    for move in (shifted, rotated):
        with pytest.raises(ValueError, match="integer coordinates"):
            move(mixed([True, False, False]), seed=1)


def test_an_outside_optimizers_points_are_rounded_into_the_box():
    problem = mixed([1, 0], [(0.3, 2.7)] * 2, constraints=lambda x: x - 2)
    counted = CountedObjective(problem, 9, np.array([9]), seed=1)
    assert counted([0.4, 0.5]) == 0.75**2 + 0.25**2
    assert counted([[2.6, 1.25], [1.4, 1.25]]).tolist() == [1.75**2 + 1, 0.75**2 + 1]
    assert counted.constraints([2.6, 0.5]).tolist() == [0, -1.5]
    assert counted.outside == 0
    counted([0.1, 0.3])  # it would be the best
    assert (counted.outside, counted.record()["x"].tolist()) == (1, [1, 0.5])
