"""One set of results in the layouts that people publish, and what must be refused or questioned."""

import numpy as np
import openpyxl
import pytest
import scipy.io

from abcjax.report import read_results
from abcjax.report.importing import books, columns, found
from tests.report.cells import cell

FINAL = [2.4, 2.0, 2.8, 2.2, 2.6]
PERCENTS = [1, 2, 3, 5, *range(10, 101, 10)]
OURS = [cell("abc", f"F{n}", [1, 2], suite="cec2017", optimum=100.0 * n) for n in (1, 5)]
RUNS = [f"Run {run}" for run in range(1, 6)]

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*(left out|passed over notes)")


def curves(checkpoints):
    return np.geomspace(20, 1, checkpoints)[:, None] * FINAL


def text(rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def labelled(corner, headings, labels, matrix):
    return [[corner, *headings], *([a, *row] for a, row in zip(labels, matrix, strict=True))]


def save(folder, files):
    """Texts, workbooks as their sheets' rows, and MAT-files as their variables."""
    for name, content in files.items():
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        if path.suffix == ".mat":
            scipy.io.savemat(path, content, do_compression=True)
        elif path.suffix == ".xlsx":
            book = openpyxl.Workbook(write_only=True)
            for title, rows in content.items():
                sheet = book.create_sheet(title)
                for row in rows:
                    sheet.append(list(row))
            book.save(path)
        else:
            path.write_text(content, encoding="utf-8")
    return path if len(files) == 1 and path.parent == folder else folder


def read(folder, files, like=OURS, **options):
    return read_results(save(folder, files), like=like, **options)


def objects(*members):
    array = np.empty(len(members), object)
    array[:] = members
    return array


def by_checkpoint(header, row, runs_first=True):
    entries = [(r, s) for r in range(5) for s in range(14)]
    entries = entries if runs_first else sorted(entries, key=lambda entry: entry[1])
    return f"{header}\n" + text(row(r, PERCENTS[s], curves(14)[s, r]) for r, s in entries)


COUNTED = np.vstack([curves(1000), [100_000] * 5])
FES = [1000 * percent for percent in PERCENTS]
WASP = {
    "1000 checkpoints": {"Wasp_5_10.txt": text(curves(1000))},
    "a count after each run": {"Wasp_F5_D10.txt": text(COUNTED.T, "\t")},
    "a count below each run": {"Wasp_5_10.txt": text([*curves(16), [200_000] * 5], " ")},
    "counts that differ": {"Wasp_5_10.txt": text([*curves(16), range(31_001, 31_006)])},
    "D and S": {"Wasp_D10_S5.txt": text(curves(7))},
    "no dimension": {"Wasp_5.txt": text(curves(30), "\t")},
    "words": {"Wasp-func05-10D-errors.dat": text(curves(14), " ")},
    "run together": {"Wasp_F5D10.txt": text(curves(14), ";")},
    "two underscores": {"Wasp__5_10.txt": text(curves(11), " ")},
    "folders": {"Wasp/CEC2017/D10/F5.txt": text(curves(14)), "README.txt": "Run 5 times"},
    "generic names": {"Wasp/results_5_10.txt": text(curves(14))},
    "a file per run": {f"Wasp_F5_D10_run{r}.txt": text(curves(14)[:, [r]]) for r in range(5)},
    "row labels": {
        "Wasp_5_10.csv": text(
            labelled("x", RUNS, [f"Error after {n} FEs" for n in FES], curves(14)), " , "
        )
    },
    "evaluations first": {"Wasp_5_10.txt": text(np.c_[FES, curves(14)], " ")},
    "evaluations on top": {"Wasp_5_10.csv": text(labelled("run", FES, range(5), curves(14).T))},
    "labelled both ways": {
        "Wasp_5_10.csv": text(labelled("", [f"{p}%" for p in PERCENTS], RUNS, curves(14).T))
    },
    "from pandas": {"Wasp_5_10.csv": text(labelled("", range(5), range(14), curves(14)))},
    "from pandas, no index": {"Wasp_5_10.csv": text([range(14), *curves(14).T])},
    "from R": {
        "Wasp_5_10.csv": text(
            labelled(
                '""', [f'"V{n}"' for n in range(1, 6)], [f'"{n}"' for n in range(1, 15)], curves(14)
            )
        )
    },
    "runs beside their mean": {
        "Wasp.csv": text([["Function", *RUNS, "Mean", "Std"], ["F5", *FINAL, 2.4, 0.3]])
    },
    "runs above their mean": {
        "Wasp_5_10.csv": text(
            labelled("Run", ["Error"], [1, 2, 3, 4, 5, "Mean"], np.c_[[*FINAL, 9]])
        )
    },
    "numbered runs": {"Wasp_5_10.txt": text(enumerate(FINAL, 1), "\t")},
    "one column": {"Wasp_5_10.txt": text(np.c_[["error", *FINAL]])},
    "other headings": {
        "x.csv": "Optimizer,func_id,Dimension,trial,error_val,Time (s)\n"
        + text(["Wasp", 5, 10, r, e, 9] for r, e in enumerate(FINAL))
    },
    "Chinese headings": {
        "x.csv": "算法,函数,维数,误差\n" + text(["Wasp", "F5", 10, e] for e in FINAL)
    },
    "names beside numbers": {
        "Wasp.csv": "function,fid,error\n" + text(["Rastrigin", 5, e] for e in FINAL)
    },
    "from NumPy": {
        "Wasp.txt": "# function dim error\n" + text((["5.0", "1.0e1", e] for e in FINAL), " ")
    },
    "Markdown": {
        "Wasp.txt": "| function | error |\n|---|--:|\n" + "".join(f"| F5 | {e} |\n" for e in FINAL)
    },
    "milestones": {"Wasp.csv": by_checkpoint("funcid,milestone,error", lambda r, p, e: [5, p, e])},
    "milestones in turn": {
        "Wasp.csv": by_checkpoint("funcid,milestone,error", lambda r, p, e: [5, p / 100, e], False)
    },
    "a log": {
        "Wasp.csv": by_checkpoint(
            "function,run,nfes,error", lambda r, p, e: [5, r, 1000 * p, e], False
        )
    },
    "a log without runs": {
        "Wasp.csv": by_checkpoint("function,nfes,error", lambda r, p, e: [5, 1000 * p, e])
    },
    "a log by seed": {
        "Wasp.csv": by_checkpoint(
            "function,seed,generation,error", lambda r, p, e: [5, 42 + r, p, e], False
        )
    },
    "iterations used": {
        "Wasp.csv": "function,iterations,error\n"
        + text([5, 90 + r, e] for r, e in enumerate(FINAL))
    },
    "values": {"Wasp.csv": "function,value\n" + text([5, 500 + e] for e in FINAL)},
    "fitness": {"Wasp.csv": "function,best_fitness\n" + text([5, 500 + e] for e in FINAL)},
    "fitness that is an error": {"Wasp.csv": "function,best\n" + text([5, e] for e in FINAL)},
    "a column per algorithm": {
        "F5.xlsx": {
            "Sheet1": [["Run", "Wasp", "Hornet"], *([r, e, None] for r, e in enumerate(FINAL))]
        }
    },
    "a sheet per function": {
        "Wasp_D10.xlsx": {"notes": [["by me"]], "F5": [[], *([None, *row] for row in curves(14))]}
    },
    "a sheet per dimension": {"results.xlsx": {"Wasp 10D": [["Function", *RUNS], [5, *FINAL]]}},
    "a workbook's table": {
        "x.xlsx": {
            "Data": [
                ["CEC2017"],
                [],
                ["method", "problem", "error"],
                *(["Wasp", "F5", e] for e in FINAL),
            ]
        }
    },
    "a variable among others": {"Wasp_5_10.mat": {"time": np.ones(5), "res": curves(14), "D": 10}},
    "variables that say which": {"Wasp.mat": {"func_num": 5, "dim": 10, "errors": np.array(FINAL)}},
    "a variable per function": {"Wasp_D10.mat": {"results": {"F5": curves(14).T}}},
    "a struct of columns": {"Wasp.mat": {"r": {"func": [5] * 5, "dim": 10, "error": FINAL}}},
    "a word at the end": {"Wasp-5-10_results (2).txt": text(curves(14))},
    "numbered checkpoints": {
        "Wasp.csv": text(
            [
                ["function", "run", *(f"e{p}" for p in PERCENTS)],
                *([5, r, *curves(14)[:, r]] for r in range(5)),
            ]
        )
    },
    "numbered rows": {
        "Wasp_5_10.csv": text(
            labelled(
                "", RUNS, [*(f"k={k}" for k in range(16)), "FEterm"], [*curves(16), [200_000] * 5]
            )
        )
    },
    "a mean below an index": {"Wasp.csv": text([["", "F5"], *enumerate(FINAL), ["Mean", 9]])},
    "runs named by words": {
        "Wasp_5_10.txt": text(([run, e] for run, e in zip(RUNS, FINAL, strict=True)), " ")
    },
    "a copy": {"Wasp_5_10.mat": {"x": curves(14)}, "Wasp_5_10.txt": text(curves(14))},
}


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


def numbered(numbers):
    return {"Wasp.csv": "function,error\n" + text([n, n] for n in numbers)}


@pytest.mark.parametrize(
    ("files", "options", "error"),
    [
        (numbered(range(1, 30)), {"numbering": "consecutive"}, 4),
        (numbered(range(1, 30)), {"numbering": "official"}, 5),
        (numbered(range(1, 30)), {"suite": "CEC2024"}, 4),
        (numbered(range(1, 31)), {}, 5),
        (numbered([4]), {"numbering": "consecutive"}, 4),
        ({"x.csv": "function,value\n4,402\n"}, {"numbering": "consecutive"}, 2),
        ({"x.csv": "function,value\n4,502\n"}, {"numbering": "consecutive"}, 2),
        ({f"Wasp_10_{n}.txt": f"{n}\n" for n in range(1, 31)}, {"match": "_D_Function"}, 5),
        ({"Wasp_5_10.txt": "502\n"}, {"measure": "value"}, 2),
        ({"Wasp_5_10.txt": "502\n"}, {"measure": "error"}, 502),
        ({"Wasp_5_10.txt": "502\n", "Wasp_7_10.txt": "3\n"}, {}, 502),
        ({"x.csv": "function,error\n5,502\n"}, {"match": "at least F"}, 502),
        ({"x.csv": "function,quality\n5,2\n"}, {"column": "Quality"}, 2),
        ({"x.txt": "7\n"}, {"function": "5", "dim": 10}, 7),
        ({"W_10.mat": {"r": np.c_[range(30), range(30)].T + 1.5}}, {"runs_in": "rows"}, 5.5),
        ({"W_10.mat": {"r": objects(*(np.r_[n, n] + 0.5 for n in range(30)))}}, {}, 4.5),
        ({"W.csv": "1,9.5,9\n5,2.5,3\n"}, {"runs_in": "columns"}, 2.5),
        ({"W_5_10.txt": "107 107\n"}, {}, 107),
        ({"W_5_10.mat": {"a": [1.0, 2], "b": [3.0, 4]}}, {"sheet": "b"}, 3),
    ],
)
def test_evidence_or_an_option_settles_a_doubt(tmp_path, files, options, error):
    if match := options.pop("match", None):
        with pytest.warns(UserWarning) as warned:
            cells = read(tmp_path, files, **options)
        assert any(match in str(warning.message) for warning in warned)
    else:
        cells = read(tmp_path, files, **options)
    assert (cells[-1].function, cells[-1].error[0]) == ("F5", error)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (numbered(range(1, 30)), "--numbering consecutive"),
        (numbered(range(1, 29)), "exactly the functions of cec2013"),
        (numbered([0, 1]), "counts from 0"),
        (numbered([5, 31]), "has no F31"),
        ({"W_cec2014_5_10.txt": "1\n"}, "shares no problem"),
        ({"W_30.csv": "function,error\n5,1\n"}, "shares no problem"),
        ({"W_5_10.txt": text(curves(14) + 500)}, r"at least F\*.*--measure value"),
        ({"x.csv": "function,error\n5,-3\n"}, "cannot be negative"),
        ({"x.csv": "function,value\n5,3\n"}, r"no value lies below F\*"),
        ({"x.csv": "function,value,error\n5,-997,3\n"}, "another problem"),
        ({"W_5_10.txt": "#N/A\n2.0\n"}, "line 1: '#N/A' is not a number; write NaN"),
        ({"W_5_10.txt": "1 2\n#NUM! 2\n1 1\n"}, "line 2: '#NUM!'"),
        ({"W_5_10.xlsx": {"a": [[2], ["#N/A"], [3]]}}, "line 2: '#N/A'"),
        ({"W_5_10.txt": text(np.arange(30.0, 0, -1)[:, None])}, "one curve or sorted runs"),
        ({"W_5_10.txt": text([[3, 0.1], [2, 0.2], [4, 0.1]])}, "--runs-in"),
        (
            {"x.csv": by_checkpoint("function,when,error", lambda r, p, e: [5, p, e])},
            "as curves do",
        ),
        (
            {"x.csv": "func,milestone,error\n5,1,9\n5,100,2\n5,1,8\n"},
            "line 4.*ends at checkpoint 1",
        ),
        ({"x.csv": "func,milestone,error\n5,1,2\n5,100,9\n"}, "line 3.*rises"),
        ({"x.csv": "function,quality\n5,2\n"}, "'quality'; choose one with --column"),
        ({"x.csv": "function,mean\n5,2\n5,3\n"}, "line 3 gives a second mean"),
        ({"x.csv": "function,mean,std\n5,2,-1\n"}, "deviation cannot be negative"),
        ({"x.csv": 'function,error\n5,1\n"5,2\n'}, "never closed"),
        ({"W_10.txt": text(np.random.default_rng(0).random((30, 5)))}, "names no function"),
        ({"W_5_10.mat": {"a": [1.0, 2], "b": [3.0, 4]}}, "--sheet"),
        ({"W_5_10.mat": {"a": np.ones((2, 2, 2))}}, "3 axes"),
        ({"W_5_10.txt": "1\n", "W_5_10.csv": "2\n"}, "two sets of results"),
    ],
)
def test_the_doubtful_and_the_impossible_are_refused(tmp_path, files, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, files)


def test_functions_that_the_assumed_suite_lacks_refute_it(tmp_path):
    older = [cell("abc", "F5", [1], suite="cec2013")]
    with pytest.raises(ValueError, match="cec2013, the study's suite, has no F29 or F30"):
        read(tmp_path, numbered([5, 29, 30]), older)
    with pytest.warns(UserWarning, match="left out F29"):
        (made,) = read(tmp_path, numbered([5, 29, 30]), older + OURS)
    assert made.suite == "cec2017"


@pytest.mark.parametrize(
    ("module", "limit", "files"),
    [
        (books, "MOST_WORKBOOK_BYTES", WASP["a workbook's table"]),
        (books, "MOST_ENTRIES", WASP["a workbook's table"]),
        (books, "MOST_ENTRIES", WASP["a variable per function"]),
        (columns, "MOST_FIELDS", WASP["values"]),
        (found, "MOST_CELLS", numbered(range(1, 31))),
    ],
)
def test_limits(tmp_path, monkeypatch, module, limit, files):
    monkeypatch.setattr(module, limit, 9)
    with pytest.raises(ValueError, match="limit of"):
        read(tmp_path, files)


def test_a_mat_file_is_measured_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr("abcjax.text.files.MAX_BYTES", 50_000)
    with pytest.raises(ValueError, match="unpacked, is larger"):
        read(tmp_path, {"W_5_10.mat": {"a": np.zeros(10_000)}})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PK\x03\x04 cut short", "cannot be read as a workbook"),
        (b"MATLAB 5.0 cut short", "cannot be read as a MAT-file"),
        (b"MATLAB 7.3 MAT-file", "-v7"),
    ],
)
def test_damaged_books(tmp_path, content, message):
    (tmp_path / "W_5_10.dat").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_results(tmp_path / "W_5_10.dat")
