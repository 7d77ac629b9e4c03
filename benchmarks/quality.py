"""How good the algorithms' solutions are, on problems from outside this library too.

    python benchmarks/quality.py bbob cmaes jso pycma --dims 10 --budgets 100 2000
    python benchmarks/quality.py bbob cmaes:step=0.3,sources=20 --instances 1-15 --by-function
    python benchmarks/quality.py constrained cmaes rlabc

`bbob` gives the share of COCO's 51 targets, from 100 to 1e-8, that a run has reached when its
budget ends; `pycma` stands for pycma's BIPOP. `constrained` counts the problems, of CEC2006 g01 to
g13 and the engineering designs, that the median run solves to 0.01%. Budgets are evaluations per
dimension. Both print Markdown tables.
"""

import argparse
import itertools
import sys
import time
from pathlib import Path

import bbob
import constrained
import numpy as np
from tables import print_table

import abcjax
from abcjax.study.algorithms import parse_value


def read_algorithm(text: str) -> abcjax.Algorithm:
    """``name``, or ``name:setting=value,setting=value``."""
    name, _, settings = text.partition(":")
    pairs = (pair.partition("=") for pair in settings.split(",") if pair)
    return abcjax.algorithm(name, **{key: parse_value(value) for key, _, value in pairs})


def span(text: str) -> range:
    """``7`` or ``1-15``."""
    first, _, last = text.partition("-")
    if not 1 <= int(first) <= int(last or first):
        raise ValueError(text)
    return range(int(first), int(last or first) + 1)


def on_bbob(algorithms: dict[str, abcjax.Algorithm | None], args: argparse.Namespace) -> None:
    for dim, per_dim in itertools.product(args.dims, args.budgets):
        case, rows, by_function = (dim, args.instances, per_dim * dim, args.seed), [], {}
        for name, algorithm in algorithms.items():
            started = time.process_time()
            if algorithm is None:
                shares = bbob.shares(bbob.peer_errors(*case, args.cache))
            else:
                shares = bbob.shares(bbob.errors_of(algorithm, *case))
            by_function[name] = shares.mean(1)
            row = {"algorithm": name, "all": _with_standard_error(shares)}
            for group, functions in bbob.GROUPS.items():
                row[group] = f"{shares[np.array(functions) - 1].mean():.2f}"
            rows.append(row | {"CPU s": round(time.process_time() - started)})
        instances = f"instances {args.instances[0]} to {args.instances[-1]}"
        print_table(f"BBOB, D = {dim}, {per_dim}·D evaluations, {instances}", rows)
        if args.by_function:
            rows = [
                {"f": f, **{name: f"{means[f - 1]:.2f}" for name, means in by_function.items()}}
                for f in bbob.FUNCTIONS
            ]
            print_table("By function", rows)


def _with_standard_error(shares: np.ndarray) -> str:
    """The functions are fixed, so only the spread among a function's instances counts."""
    if shares.shape[1] == 1:
        return f"{shares.mean():.3f}"
    return f"{shares.mean():.3f} ± {np.sqrt(shares.var(1, ddof=1).mean() / shares.size):.3f}"


def on_constrained(algorithms: dict[str, abcjax.Algorithm], args: argparse.Namespace) -> None:
    for per_dim in args.budgets:
        rows: dict[str, dict[str, object]] = {name: {"problem": name} for name in args.problems}
        totals = []
        for label, algorithm in algorithms.items():
            started, solved = time.process_time(), set()
            case = (args.problems, args.runs, per_dim, args.seed)
            for name, errors in constrained.relative_errors(algorithm, *case):
                median, hits = np.median(errors), (errors <= constrained.TOLERANCE).sum()
                if median <= constrained.TOLERANCE:
                    solved.add(name)
                shown = "solved" if name in solved else f"{median:.1e}".replace("inf", "infeasible")
                rows[name][label] = f"{shown} ({hits})"
                print(f"{label}, {name}: {rows[name][label]}", file=sys.stderr, flush=True)
            total: dict[str, object] = {"algorithm": label}
            for kind, names in (("CEC2006", constrained.CEC2006), ("designs", constrained.DESIGNS)):
                total[kind] = f"{len(solved & set(names))} of {len(rows.keys() & set(names))}"
            totals.append(total | {"CPU s": round(time.process_time() - started)})
        title = f"The median relative error (and the runs solved, of {args.runs})"
        print_table(f"{title}, {per_dim}·D evaluations", list(rows.values()))
        print_table("Solved by the median run", totals)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    benches = parser.add_subparsers(dest="bench", required=True)
    free, limited = benches.add_parser("bbob"), benches.add_parser("constrained")
    for bench, budgets in ((free, [100, 2000]), (limited, [10_000])):
        bench.add_argument("algorithms", nargs="+", metavar="NAME[:SETTING=VALUE,...]")
        bench.add_argument("--budgets", type=int, nargs="+", default=budgets)
        bench.add_argument("--seed", type=int, default=0)
    free.add_argument("--dims", type=int, nargs="+", default=[10])
    free.add_argument("--instances", type=span, default=span("1-5"))
    free.add_argument("--by-function", action="store_true")
    free.add_argument("--cache", type=Path, default=Path.home() / ".cache/abcjax/quality")
    limited.add_argument("--runs", type=int, default=11)
    problems = constrained.PROBLEMS
    limited.add_argument("--problems", nargs="+", choices=problems, default=problems)
    args = parser.parse_args()

    peers = [bbob.PEER] if args.bench == "bbob" else []
    try:
        algorithms = {
            name: None if name in peers else read_algorithm(name) for name in args.algorithms
        }
    except ValueError as error:
        parser.error(str(error))
    (on_bbob if args.bench == "bbob" else on_constrained)(algorithms, args)


if __name__ == "__main__":
    main()
