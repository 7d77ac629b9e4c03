"""Turn a study into tables, tests and plots."""

import argparse
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from abcjax.records import Cell
    from abcjax.report.formats import Printable

FORMATS = ("terminal", "markdown", "latex", "csv", "html")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("dir", type=Path, metavar="DIR", help="the folder of a study, or results as for --compare")
    add("--format", choices=FORMATS, help="default: by the suffix of --out, or else terminal")
    add("--out", type=Path, help="a file or folder (default: print; for html, DIR/report.html)")
    add(
        "--baseline", metavar="NAME", help="what the others are tested against (default: the first)"
    )
    add(
        "--zero-below",
        type=float,
        metavar="ERROR",
        help="count smaller errors as 0; the CEC rules use 1e-8 (default: keep them)",
    )
    add("--alpha", type=float, default=0.05, help="the level of the tests (default: 0.05)")
    add("--digits", type=int, default=3, help="significant digits in the tables (default: 3)")
    add("--title", default="Results")
    add("--no-figures", dest="figures", action="store_false", help="leave out the plots")
    add = parser.add_argument_group("other people's results").add_argument
    add(
        "--compare",
        type=Path,
        nargs="+",
        action="extend",
        default=[],
        metavar="FILE_OR_DIR",
        help="CSV files with a row per run, CEC text files, folders of them, or other studies",
    )
    add("--suite", help="their suite, if the files do not say and the study has several")
    add("--encoding", help="their code page, such as gbk, if they are not Unicode")
    add("--decimal", choices=(".", ","), metavar="SIGN", help="their decimal sign, if in doubt")


def run(args: argparse.Namespace) -> int:
    from abcjax.report import Report

    cells = _read(args.dir, [], args)
    for path in args.compare:
        cells += _read(path, cells, args)
    report = Report(
        cells,
        baseline=args.baseline,
        zero_below=args.zero_below,
        alpha=args.alpha,
        digits=args.digits,
        figures=args.figures,
        title=args.title,
    )
    if args.out is None and args.format != "html":
        show(report, args.format or "terminal")
    else:
        print(f"Wrote {report.save(*_destination(args))}")
    return 0


def show(report: "Printable", format: str) -> None:
    """Print a report, in bold where the terminal can, and whatever characters it lacks."""
    ansi = sys.stdout.isatty() and not os.environ.get("NO_COLOR")
    text, encoding = report.render(format, ansi=ansi), sys.stdout.encoding or "utf-8"
    plain = {"−": "-", "–": "-", "±": "+-", "†": "^", "α": "alpha", "χ": "chi", "²": "2"}
    for sign, spelling in plain.items():
        if not sign.encode(encoding, "ignore"):
            text = text.replace(sign, spelling)
    sys.stdout.write(text.replace("\r\n", "\n").encode(encoding, "replace").decode(encoding))


def _read(path: Path, like: "list[Cell]", args: argparse.Namespace) -> "list[Cell]":
    from abcjax import study
    from abcjax.report import importing

    if not study.is_study(path):
        return importing.read_results(
            path, like=like, suite=args.suite, encoding=args.encoding, decimal=args.decimal
        )
    cells = list(study.load(path).cells)
    if not cells:
        raise ValueError(f"{path} holds no finished results")
    return importing.adopt(cells, like, path) if like else cells


def _destination(args: argparse.Namespace) -> tuple[Path, str | None]:
    from abcjax.report.formats import SUFFIXES

    home = args.dir if args.dir.is_dir() else args.dir.parent
    out, format = args.out or home, args.format
    if out.is_dir() or not (out.suffix or out.exists()):
        format = format or "html"
        out = out / f"report{SUFFIXES[format]}"
    inputs = [file for path in (args.dir, *args.compare) for file in (path, path / "runs.csv")]
    if out.exists() and any(file.exists() and out.samefile(file) for file in inputs):
        raise ValueError(f"{out} holds the results themselves; choose another --out")
    return out, format
