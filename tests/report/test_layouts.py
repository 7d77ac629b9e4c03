"""Every layout that people publish is read as the same results."""

import numpy as np
import pytest

from abcjax.report.importing import columns
from tests.report.layouts import (
    FES,
    FINAL,
    WASP,
    curves,
    read,
    text,
)

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*(left out|passed over notes)")


@pytest.mark.parametrize("layout", WASP)
def test_every_layout_gives_the_same_runs(tmp_path, layout):
    (made,) = read(tmp_path, WASP[layout])
    assert (made.algorithm, made.suite, made.function, made.dim) == ("Wasp", "cec2017", "F5", 10)
    np.testing.assert_allclose(made.error, FINAL)


@pytest.mark.parametrize(
    "layout",
    [
        "row labels",
        "evaluations first",
        "evaluations on top",
        "labelled both ways",
        "milestones",
        "milestones in turn",
        "a log",
        "a log without runs",
        "a file per run",
        "words",
    ],
)
def test_checkpoints_keep_their_evaluations(tmp_path, layout):
    (made,) = read(tmp_path, WASP[layout])
    assert (made.history_evals.tolist(), made.max_evals) == (FES, 100_000)
    np.testing.assert_allclose(made.history_error, curves(14).T)


def test_the_reading_states_every_assumption(tmp_path):
    (made,) = read(tmp_path, WASP["no dimension"])
    assert made.provenance["reading"] == (
        "30 checkpoints of each run, with the runs in columns; cec2017 (assumed from the study), "
        "numbering official (assumed); F5 at D = 10 (assumed from the study); 5 runs; errors; "
        "100,000 evaluations (assumed, as in the competition); not drawn, as the checkpoints' "
        "evaluations are unknown"
    )


def test_a_count_below_large_errors_is_still_a_count(tmp_path):
    files = {"Wasp_1_10.txt": text([*(curves(16) * 1e6), [200_000] * 5])}
    (made,) = read(tmp_path, files, measure="error")
    assert (made.error.max(), made.max_evals) == (2.8e6, 200_000)


@pytest.mark.parametrize(
    "table",
    [
        "algorithm,function,dim,run,error\nBest,5,10,1,2.0\nBest,5,10,2,2.8\nTotal,5,10,3,4.8\n",
        "algorithm,function,dim,mean,std\nBest,F5,10,2.4,0.3\nGrand Total:,,10,2.4,0.3\n",
    ],
)
def test_a_row_of_totals_is_no_algorithm(tmp_path, table):
    (made,) = read(tmp_path, {"x.csv": table})
    assert (made.algorithm, made.function, made.error.mean()) == ("Best", "F5", 2.4)


def test_numbers_are_read_to_the_last_bit(tmp_path):
    errors = np.random.default_rng(0).lognormal(-20, 5, 2000).tolist()
    (made,) = read(tmp_path, {"x.csv": "function,error\n" + text([5, e] for e in errors)})
    assert made.error.tolist() == errors


def test_a_long_file_is_read_across_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(columns, "_PIECE_FIELDS", 1)
    rows = [[f"1.1{'0' * (run % 2)}", 5, run, run / 8] for run in range(900)]
    rows[700][3] = "NaN"
    files = {"x.csv": "alg,func,run,error\n" + text(rows[:500]) + ",,,\n" + text(rows[500:])}
    first, second = read(tmp_path, files)
    assert (first.algorithm, second.algorithm) == ("1.1", "1.10")
    np.testing.assert_array_equal(first.error, [float(row[3]) for row in rows[::2]])
    with pytest.raises(ValueError, match="line 903: the error '#DIV/0!'"):
        read(tmp_path, {"x.csv": files["x.csv"] + "a,5,1,#DIV/0!\n"})


def test_a_wide_table_of_values_may_be_ragged(tmp_path):
    table = "F1: Bent Cigar,F52017\n102,502\n103,503\n,504\n"
    assert [c.error.tolist() for c in read(tmp_path, {"Wasp.csv": table})] == [[2, 3], [2, 3, 4]]


@pytest.mark.parametrize(
    ("line", "options", "errors"),
    [
        (np.geomspace(40, 2, 200), {}, [2]),
        (np.zeros(51), {}, [0] * 51),
        (np.arange(30.0, 0, -1), {"runs_in": "rows"}, range(30, 0, -1)),
        (np.arange(30.0, 0, -1), {"runs_in": "columns"}, [1]),
    ],
)
def test_one_column_is_a_curve_or_runs(tmp_path, line, options, errors):
    (made,) = read(tmp_path, {"Wasp_5_10.txt": text(line[:, None])}, **options)
    assert made.error.tolist() == list(errors)


MEANS = {
    "columns": "algorithm,function,runs,mean,std\nA,F1,51,1.5,0.5\nB,F1,51,2.5,0.25\n",
    "with the measure": "alg,func,error_mean,error_std\nA,1,1.5,0.5\nB,1,2.5,0.25\n",
    "headed error": "algorithm,function,error,std\nA,F1,1.5,0.5\nB,F1,2.5,0.25\n",
    "plus or minus": "Function,A,B\nF1,1.5 ± 0.5,2.5±0.25 (+)\nF5,-,\n+/=/-,,1/0/0\n",
    "brackets": "Function;A;B\nF1;1,5 (0,5);2,5 (0,25)\n",
    "merged rows": "Function,,A,B\nF1,Mean,1.5,2.5\n,Std,0.5,0.25\n,Rank,1,2\n",
    "merged columns": "Function,A,,B,\n,Mean,Std,Mean,Std\nF1,1.5,0.5,2.5,0.25\n",
    "both in a heading": "Function,A mean,A std,B_mean,B_std\nF1,1.5,0.5,2.5,0.25\n",
    "transposed": "Algorithm,Metric,F1,F5\nA,Avg,1.5,\nA,SD,0.5,\nB,Avg,2.5,\nB,SD,0.25,\n",
    "tidy": "algorithm,function,stat,value\nA,1,mean,1.5\nA,1,std,.5\nB,1,mean,2.5\nB,1,std,.25\n",
}


@pytest.mark.parametrize("layout", MEANS)
def test_means_are_read_as_published(tmp_path, layout):
    cells = read(tmp_path, {"paper.csv": MEANS[layout]})
    assert [(c.algorithm, c.function, c.error.tolist(), c.published.std) for c in cells] == [
        ("A", "F1", [1.5], 0.5),
        ("B", "F1", [2.5], 0.25),
    ]


def test_runs_beat_their_summary(tmp_path):
    files = {**WASP["other headings"], "Wasp_cec2017_D10.csv": "Function,Mean,SD\n1,2,1\n5,2,1\n"}
    with pytest.warns(UserWarning, match="passed over the summary"):
        (made,) = read(tmp_path, files)
    assert made.error.tolist() == FINAL
