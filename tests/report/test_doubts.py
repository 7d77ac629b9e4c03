"""What an import must question or refuse, and what settles a doubt."""

import numpy as np
import pytest

from abcjax.report import read_results
from abcjax.report.importing import columns, found, workbooks
from tests.report.cells import cell
from tests.report.layouts import (
    OURS,
    WASP,
    by_checkpoint,
    curves,
    objects,
    read,
    text,
)

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*(left out|passed over notes)")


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
        ({"x.csv": "function,mean\n5,2\n5,3\n"}, "line 3 gives a second mean.*headed 'algorithm'"),
        ({"x.csv": "function,run,error\n5,1,2\n5,1,3\n"}, "lines 2 and 3.*headed 'algorithm'"),
        ({"x.csv": "method,function,run,error\nW,5,1,2\nW,5,1,3\n"}, "given twice$"),
        ({"x.csv": "function,dim,error\nid,size,abs\n5,10,2\n"}, "line 2.*'abs'.*row of units"),
        ({"x.csv": "function,error\n,(x 1000)\n5,2\n"}, "line 2.*row of units"),
        ({"x.csv": "F1,F5\n-,-\n5,2\n"}, "line 2.*'-' is not a number"),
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


@pytest.mark.parametrize(
    "table",
    [
        "algorithm,function,run,error,time\n,,,-,s\nW,5,1,2.5,9\nW,5,2,3.5,9\n",
        "algorithm,function,run,error\n,,-,-\nW,5,1,2.5\nW,5,2,3.5\n",
        "function;error\n[-];[kg/m]\n5;2,5\n5;3,5\n",
        "run,Wasp F5,Moth F5\n,kg,kg\n1,2.5,2.5\n2,3.5,3.5\n",
    ],
)
def test_a_row_of_units_is_passed_over(tmp_path, table):
    with pytest.warns(UserWarning, match="line 2 is passed over as a row of units"):
        cells = read(tmp_path, {"x.csv": table})
    assert (cells[0].function, list(cells[0].error)) == ("F5", [2.5, 3.5])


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
        (workbooks, "MOST_WORKBOOK_BYTES", WASP["a workbook's table"]),
        (workbooks, "MOST_ENTRIES", WASP["a workbook's table"]),
        (workbooks, "MOST_ENTRIES", WASP["a variable per function"]),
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
