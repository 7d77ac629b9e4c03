"""Run a paper's experiments, and report them beside its published figures.

abcjax reproduce rlabc --table 11 --algorithms rlabc
abcjax reproduce crabc --set update=sequential
abcjax reproduce rlabc --claims learning
"""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from abcjax.cli import stored
from abcjax.cli.report import FORMATS, show
from abcjax.published import CITATIONS
from abcjax.study.algorithms import assignment, parse_value, split
from abcjax.text.files import safe_filename

if TYPE_CHECKING:
    from abcjax.reproduce import Claims, Reproduction


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("paper", type=str.lower, choices=list(CITATIONS))
    add(
        "--table",
        metavar="T",
        help="a table's number, a figure such as fig-10, or all (default: the main comparison)",
    )
    add("--algorithms", metavar="A,B", default="", help="only these columns of the tables")
    add("--functions", metavar="F1,F12", default="", help="only these functions")
    add("--dims", metavar="30,50", default="", help="only these dimensions")
    add(
        "--claims",
        nargs="?",
        const="all",
        metavar="A,B",
        help="test these claims of the paper, or all, at equal budgets, in place of its tables",
    )
    add(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a setting of every algorithm that has it, such as update=sequential",
    )
    add("--quick", action="store_true", help="a small trial, whose verdicts mean nothing")
    add(
        "--out",
        type=Path,
        default=Path("reproduction"),
        metavar="DIR",
        help="the study's folder, which papers and tables can share (default: reproduction)",
    )
    stored.configure(parser)
    add("--runs", type=int, help="default: as in the paper, or 30 for claims")
    add("--seed", type=int, default=0)
    add("--format", choices=FORMATS, default="terminal", help="what to print")
    add("--scheduler", metavar="ADDRESS", help="compute on the workers of this Dask scheduler")
    add("--dry-run", action="store_true", help="show what would be computed")


def run(args: argparse.Namespace) -> int:
    reproduction, out = _chosen(args), args.out.expanduser()
    if args.dry_run:
        print(reproduction.study.plan(out, redo=args.redo, keep=args.keep))
        return 0
    results = reproduction.study.run(
        out, scheduler=args.scheduler, progress=True, redo=args.redo, keep=args.keep
    )
    report = reproduction.report(results.cells)
    name = _file_name(args)
    for suffix in ("html", "md", "csv"):
        report.save(out / f"{name}.{suffix}")
    show(report, args.format)
    print(f"Wrote {out / name}.html, .md and .csv", file=sys.stderr)
    return 1 if results.failures else 0


def _chosen(args: argparse.Namespace) -> "Claims | Reproduction":
    from abcjax.reproduce import Claims, Reproduction

    settings = {key: parse_value(value.lower()) for key, value in map(assignment, args.set)}
    shared = {"settings": settings, "quick": args.quick, "runs": args.runs, "seed": args.seed}
    kept: dict[str, Any] = {k: split(getattr(args, k)) for k in ("algorithms", "functions", "dims")}
    if args.claims is None:
        return Reproduction(args.paper, args.table, **kept, **shared)
    if args.table or any(kept.values()):
        raise ValueError("--claims takes none of --table, --algorithms, --functions and --dims")
    return Claims(args.paper, [] if args.claims.lower() == "all" else split(args.claims), **shared)


def _file_name(args: argparse.Namespace) -> str:
    parts = [
        *("reproduce", args.paper, args.table and f"table-{args.table}"),
        *([] if args.claims is None else ["claims", *split(args.claims)]),
        *split(args.algorithms),
        *split(args.functions),
        *(f"d{dim}" for dim in split(args.dims)),
        *(side for text in args.set for side in assignment(text)),
        "quick" * args.quick,
    ]
    return safe_filename("-".join(filter(None, parts)).lower())
