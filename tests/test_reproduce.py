import csv
import io
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from abcjax import published
from abcjax.algorithms import list_algorithms
from abcjax.cli import main
from abcjax.report.stats import summarize
from abcjax.reproduce import Reproduction
from abcjax.reproduce.papers import PAPERS, Recipe, recipe
from abcjax.reproduce.significance import welch
from abcjax.reproduce.verdicts import Column, Pair
from tests.report.cells import cell


def row_of(paper, table, algorithm, index=0):
    return [row for row in published.load(paper, table, dim="all") if row.algorithm == algorithm][
        index
    ]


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
        (("erabc", 8, "JADE"), Recipe("jade", {"sources": 50}, 150_000)),
        (("erabc", 6, "CLPSO"), Recipe("clpso", {"sources": 50}, 200_000)),
        (("erabc", 4, "PABC"), Recipe("pabc", {"sources": 50, "limit": 200}, 150_000)),
        (("erabc", 2, "EABC", 20), Recipe("eabc", {"sources": 50, "limit": 200}, None, 2000)),
        (("rlabc", 12, "RLABC"), Recipe("rlabc", {"sources": 60}, 1_000_000)),
        (("flabc", "3-5", "FLABC", 30), Recipe("flabc", {}, 500_000)),
        (
            ("crabc", 3, "ABC/best/1", 4),
            Recipe("abc-best-1", {"sources": 50, "limit": 90}, None, 1000),
        ),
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


def sample(mean, std, runs=30):
    noise = np.linspace(-1, 1, runs)
    return mean + std * noise / noise.std(ddof=1)


@pytest.mark.parametrize("unit", [1, 1e-200, 1e200])
def test_welch_from_a_summary_is_welch_from_the_runs(unit):
    ours, theirs = sample(5, 2, 10), sample(6.5, 1)
    expected = stats.ttest_ind(ours, theirs, equal_var=False).pvalue
    assert welch(summarize(unit * ours), unit * 6.5, unit * 1.0, 30) == pytest.approx(expected)


def test_welch_allows_for_the_printed_digits_and_for_solved_functions():
    def p_value(function, errors):
        row = row_of("rlabc", 5, "RLABC", function - 1)
        return Pair(row, cell("rlabc", row.function, errors)).p_value

    assert p_value(26, sample(200.4, 0.01)) == 1  # printed as 2.00E+02 ± 0
    assert p_value(26, sample(200.6, 0.01)) < 1e-9
    assert p_value(26, [201.0] * 30) == 0
    assert p_value(1, [2e-13] * 30) == 1  # printed as 0 ± 0
    assert p_value(1, [2e-8] * 30) == 0
    assert p_value(1, [0.0]) is p_value(1, [0.0, np.nan]) is None
    assert Pair(row_of("iabc", 1, "ABC"), cell("abc", "ackley", [0, 1])).p_value is None


def test_holm_corrects_for_the_functions_of_a_column():
    rows = [row_of("rlabc", 5, "RLABC", index) for index in (1, 3, 6, 8, 9, 11)]
    gaps = [0.6, -1, 1, 0, 0, 0]  # in deviations, so that all of them agree
    pairs = [
        Pair(row, cell("rlabc", row.function, sample(row.mean + gap * row.std, row.std)))
        for row, gap in zip(rows, gaps, strict=True)
    ]
    assert {pair.verdict for pair in pairs} == {"agrees"}
    assert Column(pairs[:1]).strict_verdict(pairs[0]) == "higher"
    verdicts = list(map(Column(pairs).strict_verdict, pairs))
    assert verdicts == ["same", "lower", "higher", "same", "same", "same"]


def test_welch_tells_the_papers_ring_from_its_rlabc():
    rows = published.load("rlabc", 4)
    ring = {row.function: row for row in rows if row.algorithm == "RLABC-3"}
    pairs = [
        Pair(row, cell("rlabc-3", row.function, sample(other.mean, other.std)))
        for row in rows
        if row.algorithm == "RLABC" and (other := ring[row.function])
    ]
    assert {pair.verdict for pair in pairs} == {"agrees"}
    assert set(map(Column(pairs).strict_verdict, pairs)) != {"same"}


def made_up(study, errors=lambda task: [1.0, 2.0], **fields):
    return [
        cell(label, function, errors(task), suite=suite, dim=dim, optimum=0.0, **fields)
        for task in study.tasks
        for label, suite, function, dim in [task.key]
    ]


def records(report):
    return list(csv.DictReader(io.StringIO(report.render("csv"))))


def test_marks_ranks_and_plots():
    reproduction = Reproduction("rlabc", 5, functions=["F2", "F4"])
    level = {"rlabc-5": 30, "rlabc-6": 10, "rlabc-7": 20.01, "rlabc": 20}
    report = reproduction.report(made_up(reproduction.study, lambda t: sample(level[t.label], 1)))
    standing = [row["against_proposal"] for row in records(report)[::2]]
    assert standing == ["worse", "better", "same", ""]
    assert "| 3.00e+01 ± 1.00e+00 + |" in report.render("markdown").replace("\\", "")
    # The published means rank these 3 and 2.5 on the two functions.
    assert "| RLABC-5 | 2.75 | 4.00 |" in report.render("markdown")
    assert "at each point, the median over the runs of the best result so far" in report.render(
        "html"
    )


def test_each_dimension_is_judged_alone_and_the_main_comparison_has_only_the_first():
    assert {task.key.dim for task in Reproduction("erabc").study.tasks} == {30}
    reproduction = Reproduction("erabc", 2, algorithms="abc", functions="step")
    text = reproduction.report(made_up(reproduction.study, lambda t: [t.key.dim - 30] * 2))
    assert "| 2, D = 30 | ABC | 1/1 |" in text.render("markdown")
    assert "| 2, D = 60 | ABC | 0/1 |" in text.render("markdown")


def test_settings_go_to_the_algorithms_that_have_them():
    settings = {"update": "sequential", "sources": 40}
    reproduction = Reproduction("erabc", 6, algorithms=["fips", "erabc"], settings=settings)
    labels = {task.label for task in reproduction.study.tasks}
    assert labels == {"fips", "erabc(sources=40,update=sequential) 2000 cycles"}
    assert "changed settings: fips(sources=40), erabc(" in reproduction.report([]).render(
        "markdown"
    )


@pytest.mark.parametrize("paper", PAPERS)
def test_every_table_and_figure_reports_with_some_runs_or_none(paper):
    reproduction = Reproduction(paper, "all", quick=True)
    assert {row["verdict"] for row in records(reproduction.report([]))} <= {
        "not run",
        "published only",
    }
    some = records(reproduction.report(made_up(reproduction.study)[::2]))
    assert {row["mean"] for row in some} == {"", "1.5"}


def test_topology_use_is_given_per_function():
    reproduction = Reproduction("rlabc", "fig-10", functions=["F4", "F5"])
    shares = [[0.1, 0.2, 0.3, 0.4], [1, 0, 0, 0]]
    cells = [
        replace(one, traces={"topology_use": np.tile(use, (2, 100, 1))})
        for one, use in zip(made_up(reproduction.study), shares, strict=True)
    ]
    assert "| F4 | 10.0% | 20.0% | 30.0% | 40.0% |" in reproduction.report(cells).render("markdown")


def test_time_to_the_threshold_charges_a_failed_run_in_full():
    reproduction = Reproduction("erabc", 10, functions="sphere", dims=[30])
    cells = made_up(reproduction.study, evals_to_target=np.array([1000, -1]))
    assert "| sphere | 2.89 s; 150,500 (1/2) | 0.13 s;" in reproduction.report(cells).render(
        "markdown"
    )


def test_cycles_to_the_best_value_and_seconds_per_run():
    reproduction = Reproduction("iabc", algorithms="abc", functions="sphere")
    # Fitness stops rising at the 10th and the 30th hundredth.
    history = np.where(np.arange(1, 101) < [[10], [30]], 1.0, np.logspace(-17, -40, 100))
    batches = [{"runs": [0, 1], "seconds": 1.0}, {"runs": [1, 4], "seconds": 5.0}]
    provenance = {"max_cycles": 3000, "seconds": 6.0, "batches": batches}
    cells = made_up(reproduction.study, history_error=history, provenance=provenance)
    (row,) = records(reproduction.report(cells))
    assert (row["published_cycles_to_best"], row["seconds"]) == ("1511", "1.5")
    assert float(row["cycles_to_best"]) == pytest.approx(600)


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
        ("erabc --table 2 --dims 50", "choose from 30, 60"),
        ("iabc --functions F1", "choose from ackley"),
        ("rlabc --set colour=red", "no algorithm here has a setting 'colour'"),
        ("rlabc --set limit", "expected setting=value"),
        ("rlabc --set limit=0", "limit must be"),
        ("rlabc --table 2 --set patience=3", "varies patience"),
        ("rlabc --table 5 --set switching=random", "would turn rlabc-6 into rlabc-5"),
        ("iabc --redo rlabc", "no label 'rlabc'"),
        ("rlabc --claims speed", "choose from learning"),
        ("rlabc --claims --table 5", "takes none of --table"),
    ],
)
def test_refusals(arguments, message, tmp_path, capsys):
    assert main(["reproduce", *arguments.split(), "--out", str(tmp_path)]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.thorough
def test_a_quick_reproduction_from_the_command_line(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    arguments = ["reproduce", "rlabc", "--table", "14", "--algorithms", "rlabc", "--quick"]
    arguments += ["--set", "limit=50"]
    assert main([*arguments, "--out=~"]) == 0
    assert "3368.38" in capsys.readouterr().out
    with (tmp_path / "reproduce-rlabc-table-14-rlabc-limit-50-quick.csv").open() as file:
        (row,) = csv.DictReader(file)
    assert (row["evals"], row["runs"]) == ("2000.0", "4")
    assert (row["algorithm"], row["published_best"]) == ("rlabc(limit=50) quick", "631.0")
    assert float(row["best"]) < float(row["mean"]) < float(row["worst"])
    assert float(row["mean"]) >= 3368.38
    assert main(["report", str(tmp_path), "--format", "csv"]) == 0
    (summary,) = csv.DictReader(io.StringIO(capsys.readouterr().out))
    assert float(summary["std"]) == pytest.approx(float(row["std"]))
