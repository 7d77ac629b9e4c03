"""One set of results in the layouts that people publish, and the means to write more."""

import numpy as np
import openpyxl
import scipy.io

from abcjax.report import read_results
from tests.report.cells import cell

FINAL = [2.4, 2.0, 2.8, 2.2, 2.6]
PERCENTS = [1, 2, 3, 5, *range(10, 101, 10)]
OURS = [cell("abc", f"F{n}", [1, 2], suite="cec2017", optimum=100.0 * n) for n in (1, 5)]
RUNS = [f"Run {run}" for run in range(1, 6)]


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
