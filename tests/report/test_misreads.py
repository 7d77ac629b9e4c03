"""Files that resemble another layout, and would give wrong numbers if they were read as that."""

import pytest

from tests.report.layouts import (
    FES,
    FINAL,
    PERCENTS,
    by_checkpoint,
    curves,
    labelled,
    read,
    text,
)

SHARES = [f"{percent / 100:.3f}" for percent in PERCENTS]


@pytest.mark.parametrize(
    "table",
    [
        by_checkpoint("function,milestone,error", lambda r, p, e: [5, f"{p / 100:.3f}", e]),
        text(labelled("run", SHARES, range(5), curves(14).T)),
    ],
    ids=["rows", "headings"],
)
def test_the_last_share_of_the_budget_is_no_thousand(tmp_path, table):
    (made,) = read(tmp_path, {"W_5_10.csv": table})
    assert (made.history_evals.tolist(), made.max_evals) == (FES, 100_000)


def test_a_table_for_each_run_makes_one_algorithm(tmp_path):
    files = {f"Wasp_run{run}.csv": f"function,error\n5,{e}\n" for run, e in enumerate(FINAL)}
    assert [(c.algorithm, c.error.tolist()) for c in read(tmp_path, files)] == [("Wasp", FINAL)]


def test_solved_runs_are_no_curves(tmp_path):
    used = [3100, 3500, 4200, 2900, 3300, 3900]
    (made,) = read(tmp_path, {"W.csv": "function,nfes,error\n" + text([5, n, 0] for n in used)})
    assert made.evals.tolist() == used
    wide = read(tmp_path, {"W.csv": "F1,F5\n" + text([0, run % 3] for run in range(16))})
    assert [len(made.run) for made in wide] == [16, 16]


def test_an_algorithm_may_be_called_best(tmp_path):
    cells = read(tmp_path, {"x.csv": "Function,ABC,ABC-best,ABC rank\nF1,3 ± 1,2 ± 1,2\n"})
    assert [(c.algorithm, c.error.item()) for c in cells] == [("ABC", 3), ("ABC-best", 2)]


def test_a_mean_time_is_no_result(tmp_path):
    (made,) = read(tmp_path, {"x.csv": "function,Mean (time),Avg (error)\n5,9,2\n"})
    assert made.error.tolist() == [2]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("Function,Approach,Best,Mean,Std\nF5,A,1,2,.3\nF5,B,3,4,.5\n", "second mean"),
        ("Function,Metric,A,B\nF1,Best,1,2\nF1,Median,3,4\nF1,Worst,5,6\n", "without means"),
        ("function,best,median,worst\n5,2,3,4\n", "without means"),
        ("function,value,error\n1,97,-3\n5,-997,3\n", "another problem"),
    ],
)
def test_what_is_no_set_of_runs_is_refused(tmp_path, table, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, {"x.csv": table})


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"x.csv": "name,function,error\nA,5,1\nA,5,2\nB,5,3\n"}, "A, B in column 1"),
        ({"runs.csv": "function,error\n5,1\n", "B_5_10.txt": "1 2 3\n"}, "B_5_10.txt"),
    ],
)
def test_what_is_ignored_is_named(tmp_path, files, message):
    with pytest.warns(UserWarning, match=message):
        read(tmp_path, files)
