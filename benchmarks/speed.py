"""abcjax beside its peers, on the same work. Needs Linux and the ``bench`` extra.

    python benchmarks/speed.py                    # every part
    python benchmarks/speed.py suites --dims 30   # one part

Contestants take turns, each in a fresh process, so run nothing else meanwhile. Ratios are of
evaluations per second, compilation apart unless a part says otherwise. abcjax and evosax use an
accelerator if JAX has one. Tables are printed as Markdown, and every timing goes to ``--csv``.
"""

import argparse
import csv
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from statistics import geometric_mean, median

from contestants import Timing, Work
from tables import print_table

from abcjax.problems import list_functions

PEERS = {"cec2013": "pygmo", "cec2014": "pygmo", "cec2017": "minionpy"}
FULL_BUDGET = 300_000
RUNS = 30


@dataclass(frozen=True)
class Turn:
    """One contestant's work, as measured."""

    work: Work
    timings: list[Timing]
    overhead: float
    """The seconds of starting, importing and compiling."""
    megabytes: float

    @classmethod
    def typical(cls, turns: Sequence["Turn"]) -> "Turn":
        """The median of several turns at one piece of work, function by function."""
        timings = [
            sorted(alike, key=lambda timing: timing.seconds / timing.evals)[len(turns) // 2]
            for alike in zip(*(turn.timings for turn in turns), strict=True)
        ]
        overhead = turns[0].overhead  # later turns find their programs on disk
        return cls(turns[0].work, timings, overhead, max(turn.megabytes for turn in turns))

    @property
    def nanoseconds(self) -> list[float]:
        """Per evaluation, for each function."""
        return [1e9 * timing.seconds / timing.evals for timing in self.timings]

    @property
    def wall(self) -> float:
        return self.overhead + sum(timing.seconds for timing in self.timings)

    def ratios(self, peer: "Turn") -> list[float]:
        pairs = zip(self.nanoseconds, peer.nanoseconds, strict=True)
        return [theirs / ours for ours, theirs in pairs]

    def error_ratio(self, peer: "Turn") -> float:
        """The geometric mean of our median errors over the peer's, each taken as at least 1e-8."""
        pairs = zip(self.timings, peer.timings, strict=True)
        return geometric_mean(
            max(a.median_error, 1e-8) / max(b.median_error, 1e-8) for a, b in pairs
        )


def timed(*command: str, **environment: str) -> tuple[str, float]:
    """The output of a Python process, and the seconds from its start to its end."""
    started = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *command], env=os.environ | environment, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout, time.perf_counter() - started


class Benchmark:
    """The parts, each of which prints its tables."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self.cache = options, tempfile.TemporaryDirectory()
        self.rows: list[dict[str, object]] = []

    def take(self, contestant: str, work: Work, *, cached: bool = True) -> Turn:
        work = replace(work, contestant=contestant)
        script = Path(__file__).with_name("contestants.py")
        cache = {"ABCJAX_CACHE_DIR": self.cache.name, "ABCJAX_NO_CACHE": "0" if cached else "1"}
        output, wall = timed(str(script), json.dumps(asdict(work)), **cache)
        report = json.loads(output.splitlines()[-1])
        timings = [Timing(**one) for one in report["timings"]]
        turn = Turn(work, timings, wall - sum(one.seconds for one in timings), report["megabytes"])
        shared = {k: v for k, v in asdict(work).items() if k not in ("functions", "evals")}
        shared |= {"overhead": turn.overhead, "megabytes": turn.megabytes}
        self.rows += [shared | asdict(timing) for timing in turn.timings]
        return turn

    def contest(self, work: Work, *contestants: str) -> list[Turn]:
        """Each contestant's typical turn. They alternate, since a shared machine's speed drifts."""
        rounds = [
            [self.take(contestant, work) for contestant in contestants]
            for _ in range(self.options.rounds)
        ]
        return [Turn.typical(turns) for turns in zip(*rounds, strict=True)]

    def work(self, suite: str = "cec2013", functions: Sequence[str] = (), **changes: int) -> Work:
        names = tuple(functions or list_functions(suite))
        usual = Work("abc", suite, names, 30, RUNS, self.options.evals, 1, self.options.patience)
        return replace(usual, **changes)

    def suites(self) -> None:
        """Whole suites on one core."""
        summary = []
        for dim in self.options.dims:
            for suite in self.options.suites:
                # An evaluation's cost grows with D, and this keeps the benchmark's time level.
                work = self.work(suite, dim=dim, evals=self.options.evals * 30 // dim)
                ours, peer = self.contest(work, "abc", PEERS[suite])
                _print_functions(ours, peer)
                summary.append(
                    {"suite": suite, "D": dim, "peer": PEERS[suite]} | _summary(ours, peer)
                )
        print_table("One core, 30 runs; geometric means over the functions", summary)

    def runs(self) -> None:
        """Few and many runs, on one core and on all."""
        rows = []
        for cores in (1, 0):
            for runs in (1, RUNS, 300):
                for function in ("F1", "F12"):
                    evals = min(FULL_BUDGET, self.options.evals * 100 // runs)
                    work = self.work(functions=[function], runs=runs, cores=cores, evals=evals)
                    ours, peer = self.contest(work, "abc", "pygmo")
                    rows.append(
                        {"cores": cores or "all", "runs": runs, "function": function}
                        | _comparison(ours, peer)[0]
                        | {"start and compile, s": f"{ours.overhead:.1f}"}
                    )
        print_table("Runs and cores, CEC2013, D = 30, against pygmo", rows)

    def others(self) -> None:
        """ABC against its sequential form and NiaPy, and DE against evosax."""
        work, rows = self.work(functions=["F1", "F12", "F28"]), []
        abc, *colonies = self.contest(work, "abc", "sequential abc", "niapy")
        pairs = [*([abc, other] for other in colonies), self.contest(work, "de", "evosax")]
        for ours, other in pairs:
            names = {"ours": ours.work.contestant, "other": other.work.contestant}
            compared = zip(work.functions, _comparison(ours, other), strict=True)
            rows += [names | {"function": function} | row for function, row in compared]
        print_table("One core, 30 runs, CEC2013, D = 30", rows)

    def table(self) -> None:
        """The whole CEC2013 table from a cold start, compilation included."""
        peer = self.take("pygmo", self.work(cores=0, evals=FULL_BUDGET))
        scaled = sum(peer.nanoseconds) * 1e-9 * RUNS * FULL_BUDGET
        rows = [
            {"contestant": "pygmo, scaled to 30 runs", "cores": "all", "seconds": f"{scaled:.0f}"}
        ]
        for cores in (0, 1):
            ours = self.take("abc", self.work(cores=cores, evals=FULL_BUDGET), cached=False)
            rows.append(
                {
                    "contestant": "abcjax",
                    "cores": cores or "all",
                    "seconds": f"{ours.wall:.0f}",
                    "of which start and compile": f"{ours.overhead:.0f}",
                    "MB": f"{ours.megabytes:.0f}",
                    "ratio": f"{scaled / ours.wall:.1f}",
                    "error ÷ pygmo's": f"{ours.error_ratio(peer):.2f}",
                }
            )
        print_table("28 functions × 30 runs × 300 000 evaluations", rows)

    def shrinking(self) -> None:
        """jSO, L-SHADE and L-SRTDE against minionpy's, on one core."""
        pairs = {name: name for name in ("jso", "lshade", "lsrtde")}
        self._against_minionpy(pairs, self.options.evals * 2)

    def hive(self) -> None:
        """Hive against minionpy's L-SRTDE, at the full budget, since its castes' shares vary."""
        self._against_minionpy({"hive": "lsrtde"}, FULL_BUDGET)

    def _against_minionpy(self, pairs: dict[str, str], evals: int) -> None:
        work, rows = self.work("cec2017", runs=15, evals=evals), []
        for name, theirs in pairs.items():
            ours, peer = self.contest(work, name, f"minionpy {theirs}")
            _print_functions(ours, peer)
            rows.append({"algorithm": name} | _summary(ours, peer))
        print_table("CEC2017, D = 30, one core, against minionpy", rows)

    def compiling(self) -> None:
        """What refinement adds to a compilation."""
        work, names = self.work("cec2017", ["F5"], runs=15, evals=1000), ("rlabc", "rlabc+lbfgs")
        times = [
            [self.take(name, work, cached=False).timings[0].preparing for name in names]
            for _ in range(2 * self.options.rounds - 1)
        ]
        row = {
            name: f"{median(one):.1f}"
            for name, one in zip(names, zip(*times, strict=True), strict=True)
        }
        ratio = median(refined / plain for plain, refined in times)
        print_table("Seconds to compile, one core", [row | {"ratio": f"{ratio:.2f}"}])


def _summary(ours: Turn, peer: Turn) -> dict[str, str]:
    ratios = ours.ratios(peer)
    least = min(zip(ratios, ours.work.functions, strict=True))
    return {
        "ratio": f"{geometric_mean(ratios):.1f}",
        "least": f"{least[0]:.1f} ({least[1]})",
        "most": f"{max(ratios):.0f}",
        "error ÷ peer's": f"{ours.error_ratio(peer):.2f}",
        "start and compile, s": f"{ours.overhead:.0f}",
        "MB": f"{ours.megabytes:.0f}",
        "peer's MB": f"{peer.megabytes:.0f}",
    }


def _comparison(ours: Turn, other: Turn) -> list[dict[str, str]]:
    return [
        {
            "ns": f"{ours.nanoseconds[n]:.0f}",
            "other's ns": f"{other.nanoseconds[n]:.0f}",
            "ratio": f"{ratio:.2f}",
            "error": f"{ours.timings[n].median_error:.2e}",
            "other's error": f"{other.timings[n].median_error:.2e}",
        }
        for n, ratio in enumerate(ours.ratios(other))
    ]


def _print_functions(ours: Turn, peer: Turn) -> None:
    work = ours.work
    compared = zip(work.functions, _comparison(ours, peer), strict=True)
    title = f"{work.suite}, D = {work.dim}, {work.evals} evaluations, {peer.work.contestant}"
    print_table(title, [{"function": function} | row for function, row in compared])


def main() -> None:
    parts = ("suites", "shrinking", "hive", "compiling", "runs", "others", "table")
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--suites", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--dims", nargs="+", type=int, default=[30, 50, 100])
    parser.add_argument("--evals", type=int, default=18_000, help="per run, at D = 30")
    parser.add_argument(
        "--patience",
        type=float,
        default=0.3,
        help="seconds per function after which a one-run-at-a-time peer starts no further run",
    )
    parser.add_argument(
        "--rounds",
        type=int,
        choices=(1, 3, 5, 7),
        default=3,
        help="turns per contestant, except in table; the median counts",
    )
    parser.add_argument("--csv", type=Path, default=Path("speed.csv"))
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no part {unknown.pop()!r}; choose from {', '.join(parts)}")
    benchmark = Benchmark(options)
    print("abcjax runs on", timed("-m", "abcjax", "list", "devices")[0])
    for part in options.parts or parts:
        getattr(benchmark, part)()
        if benchmark.rows:
            with options.csv.open("w", newline="") as file:
                writer = csv.DictWriter(file, benchmark.rows[0])
                writer.writeheader()
                writer.writerows(benchmark.rows)


if __name__ == "__main__":
    main()
