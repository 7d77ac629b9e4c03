import csv
import io

import numpy as np
import pytest

from abcjax import published
from abcjax.algorithms import list_algorithms
from abcjax.cli import main
from abcjax.reproduce import Reproduction
from abcjax.reproduce.papers import PAPERS, Recipe, recipe
from abcjax.reproduce.verdicts import Pair
from tests.report.cells import cell


def row_of(paper, table, algorithm, index=0):
    return [row for row in published.load(paper, table) if row.algorithm == algorithm][index]


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        (("rlabc", 2, "RLABC"), Recipe("rlabc", {"sources": 60, "patience": 10}, 300_000)),
        (("rlabc", 3, "RLABC"), Recipe("rlabc", {"sources": 30}, 300_000)),
        (("rlabc", 13, "iqABC"), Recipe("iqabc", {"sources": 60}, 200_000)),
        (("rlabc", 14, "RLABC"), Recipe("rlabc", {"sources": 60}, 40_000)),
        (("rlabc", 7, "ABC-MNT"), None),
        (("erabc", 2, "RABC"), Recipe("rabc", {"sources": 50, "limit": 200}, None, 1000)),
        (("erabc", 4, "ERABC"), Recipe("erabc", {"sources": 50, "limit": 200}, None, 1500)),
        (("erabc", 8, "JADE"), Recipe("jade", {}, 150_000)),
        (("crabc", 2, "RABC"), Recipe("robl-abc", {"sources": 50, "limit": 900}, None, 1000)),
        (("iabc", 1, "ABC"), Recipe("abc", {"sources": 20, "limit": 300}, None, 3000)),
        (("flabc", "3-3", "FLABC-LM"), Recipe("flabc-lm", {"threshold": 0.3}, 300_000)),
    ],
)
def test_figures_are_run_as_the_paper_ran_them(row, expected):
    assert recipe(row_of(*row)) == expected


@pytest.mark.parametrize("paper", PAPERS)
def test_every_column_is_an_algorithm_or_published_only(paper):
    names = {plan.algorithm for row in published.load(paper) if (plan := recipe(row))}
    assert names <= set(list_algorithms())


def test_tables_share_their_cells():
    # L = 15 and SN = 60 are the defaults, so Tables 2 and 3 have a column in common.
    keys = [{task.key for task in Reproduction("rlabc", n).study.tasks} for n in (2, 3)]
    assert [len(found) for found in keys] == [5 * 28, 4 * 28]
    assert {key.algorithm for key in keys[0] & keys[1]} == {"rlabc"}


def test_a_quick_trial_never_takes_the_place_of_a_full_run():
    full, quick = (Reproduction("rlabc", 6, quick=quick).study for quick in (False, True))
    assert len((full + quick).tasks) == 4 * 28 + 4 * 3


def test_the_report_gives_verdicts_totals_and_both_numberings():
    reproduction = Reproduction("rlabc", 8, algorithms=["rlabc", "abc-mnt"])
    means = {
        row.function: row.mean for row in published.load("rlabc", 8) if row.algorithm == "RLABC"
    }
    means |= {"F3": 0.0, "F4": 1e9}
    cells = [
        cell("rlabc", name, [mean] * 2, suite="cec2017", dim=30, evals=np.array([10, 20]))
        for name, mean in means.items()
        if name != "F5"
    ]
    report = reproduction.report(cells)
    rows = list(csv.DictReader(io.StringIO(report.render("csv"))))
    verdicts = [row["verdict"] for row in rows if row["column"] == "RLABC"]
    assert verdicts == ["agrees", "lower", "higher", "not run"] + ["agrees"] * 25
    assert {row["verdict"] for row in rows if row["column"] == "ABC-MNT"} == {"published only"}
    text = report.render("markdown")
    assert "| RLABC | F30 (paper: F29) |" in text
    assert "| 8 | RLABC | 26/29 | 1 | 1 | 1 | 26/29 | 2 | 15 |" in text


def test_values_are_compared_outside_the_cec_suites():
    row = next(row for row in published.load("crabc") if row.function == "himmelblau")
    assert Pair(row, cell("abc", "himmelblau", [0, 0], optimum=-78.33233)).verdict == "agrees"


def test_infeasible_runs_agree_with_nothing():
    row = row_of("rlabc", 14, "RLABC")
    pair = Pair(row, cell("rlabc", "x", [row.mean] * 2, optimum=0.0, violation=np.array([0, 1])))
    assert (pair.verdict, pair.within_orders) == ("failed runs", False)


def test_impossible_deviations_are_marked():
    # 50 runs with a mean of 9.23e-41 cannot deviate by 3.17e-39.
    assert Pair(row_of("erabc", 2, "ERABC"), None).doubtful
    assert not any(Pair(row, None).doubtful for row in published.load("rlabc"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("rlabc --table 1", "choose from 2, 3"),
        ("rlabc --algorithms jso", "ABC, RLABC"),
        ("rlabc --table 7 --algorithms abc-mnt", "does not implement"),
    ],
)
def test_refusals(arguments, message, tmp_path, capsys):
    assert main(["reproduce", *arguments.split(), "--out", str(tmp_path)]) == 2
    assert message in capsys.readouterr().err


def test_a_quick_reproduction_from_the_command_line(tmp_path, capsys):
    arguments = ["reproduce", "rlabc", "--table", "14", "--algorithms", "rlabc", "--quick"]
    assert main([*arguments, "--out", str(tmp_path)]) == 0
    assert "3368.39" in capsys.readouterr().out
    with (tmp_path / "reproduce-rlabc-table-14-rlabc-quick.csv").open() as file:
        (row,) = csv.DictReader(file)
    assert (row["evals"], row["runs"]) == ("2000.0", "4")
    assert float(row["mean"]) >= 3368.38
    assert main(["report", str(tmp_path), "--format", "csv"]) == 0
    (summary,) = csv.DictReader(io.StringIO(capsys.readouterr().out))
    assert float(summary["std"]) == pytest.approx(float(row["std"]))
