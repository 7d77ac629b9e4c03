"""What gradient refinement buys, at equal charged cost.

    python benchmarks/refinement.py accuracy    # how many runs reach an error of 1e-8
    python benchmarks/refinement.py compare     # RLABC, refined RLABC and L-BFGS with restarts

Both print Markdown tables. They measure errors, not time.
"""

import argparse
import itertools
from collections.abc import Sequence

import numpy as np
from scipy import stats
from tables import print_table

import abcjax
from abcjax.batch import Job, solve
from abcjax.operators import Colony, Context, Phase, Proposal, Score, Stage

DIM = 30
SOLVED = 1e-8


def quadratic() -> abcjax.Problem:
    """Rotated and shifted, with condition number 1e6."""
    rng = np.random.default_rng(0)
    turn, centre = np.linalg.qr(rng.normal(size=(DIM, DIM)))[0], rng.uniform(-4, 4, DIM)
    return abcjax.Problem.from_function(
        lambda x: np.logspace(0, 6, DIM) @ (turn @ (x - centre)) ** 2,
        [(-5, 5)] * DIM,
        name="quadratic",
        optimum=0,
    )


ACCURACY_CASES = {
    "quadratic": (quadratic(), 50_000),
    "rosenbrock": (abcjax.problem("crabc12/rosenbrock", DIM), 100_000),
    "cec2017/F1": (abcjax.problem("cec2017/F1", DIM), 100_000),
    "cec2017/F3": (abcjax.problem("cec2017/F3", DIM), 100_000),
    "cec2013/F11": (abcjax.problem("cec2013/F11", DIM), 300_000),
}


class Restarts(abcjax.Algorithm):
    """Fresh uniform points in every cycle."""

    def cycle(self, dim: int) -> Sequence[Stage]:
        def propose(colony: Colony, context: Context) -> Proposal:
            return Proposal(context.box.sample(context.rng, self.sources))

        def accept(colony: Colony, proposal: Proposal, score: Score, context: Context) -> Colony:
            return colony._replace(x=proposal.x, score=score)

        return [Phase(self.sources, propose, accept)]


METHODS = {
    "RLABC": abcjax.algorithm("rlabc"),
    "RLABC + L-BFGS": abcjax.algorithm("rlabc+lbfgs"),
    # The same L-BFGS at the same price, given the steps to converge from anywhere.
    "L-BFGS restarts": abcjax.Refined(
        base=Restarts(sources=4), refine=abcjax.Refine("lbfgs", every=1, steps=2000)
    ),
}


def results_of(jobs: list[Job]) -> list[abcjax.Result]:
    results = {}
    for index, result in solve(jobs):
        if isinstance(result, Exception):
            raise result
        assert (result.runs.nfev == jobs[index].max_evals).all()
        results[index] = result
    return [results[index] for index in range(len(jobs))]


def accuracy(runs: int, name: str, problems: Sequence[str]) -> None:
    method = abcjax.algorithm(name)
    jobs = [
        Job(problem, method, range(runs), max_evals=budget)
        for problem, budget in (ACCURACY_CASES[case] for case in problems)
    ]
    rows = []
    for job, result in zip(jobs, results_of(jobs), strict=True):
        solved = result.history.error <= SOLVED
        # The history has a point at each hundredth of the budget.
        needed = np.where(solved[:, -1], result.history.evals[solved.argmax(1)], np.inf)
        rows.append(
            {
                "problem": job.problem.name,
                "budget": job.max_evals,
                "runs at 1e-8": f"{solved[:, -1].sum()} of {runs}",
                "median evaluations, at most": f"{np.median(needed):.0f}",
            }
        )
    print_table(name, rows)


def compare(runs: int, max_evals: int) -> None:
    problems, errors = abcjax.suite("cec2017", dim=DIM), {}
    for name, method in METHODS.items():
        jobs = [Job(problem, method, range(runs), max_evals=max_evals) for problem in problems]
        found = np.array([result.runs.error for result in results_of(jobs)])
        errors[name] = np.where(found <= SOLVED, 0, found)

    def beats(one: str, other: str) -> np.ndarray:
        test = stats.ranksums(errors[one], errors[other], axis=1)
        return (test.pvalue < 0.05) & (test.statistic < 0)

    medians = np.median(list(errors.values()), axis=-1).T
    rows = [
        {"function": problem.function}
        | {
            name: f"**{m:.3g}**" if m == row.min() else f"{m:.3g}"
            for name, m in zip(METHODS, row, strict=True)
        }
        for problem, row in zip(problems, medians, strict=True)
    ]
    print_table("Median error", rows)
    names = np.array([problem.function for problem in problems])
    wins = [
        {"method": one, "beats": other, "on": won.sum(), "functions": ", ".join(names[won])}
        for one, other in itertools.permutations(METHODS, 2)
        for won in [beats(one, other)]
    ]
    print_table("Rank-sum tests at 0.05", wins)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=("accuracy", "compare"))
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--max-evals", type=int, default=300_000, help="for compare")
    parser.add_argument("--algorithm", default="rlabc+lbfgs", help="for accuracy")
    parser.add_argument(
        "--problems", nargs="+", choices=ACCURACY_CASES, default=ACCURACY_CASES, help="for accuracy"
    )
    options = parser.parse_args()
    if options.part == "accuracy":
        accuracy(options.runs, options.algorithm, options.problems)
    else:
        compare(options.runs, options.max_evals)
