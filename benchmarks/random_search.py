"""Does every algorithm beat uniform random search on shifted, rotated problems, at equal budget?

python benchmarks/random_search.py
"""

import numpy as np
from scipy import stats
from tables import print_table

import abcjax
from abcjax.study import Study

DIM, RUNS, BUDGET = 10, 15, 20_000
FUNCTIONS = ("F1", "F5", "F10")  # of CEC2017: a narrow valley, Rastrigin and Schwefel


def random_search(problem: abcjax.Problem) -> np.ndarray:
    x = np.random.default_rng(0).uniform(*problem.bounds.T, (RUNS, BUDGET, DIM))
    return problem(x).min(axis=1) - problem.optimum


def main() -> None:
    problems = [abcjax.problem(f"cec2017/{name}", DIM) for name in FUNCTIONS]
    chance = {problem.function: random_search(problem) for problem in problems}
    results = Study.grid(abcjax.list_algorithms(), problems, runs=RUNS, max_evals=BUDGET).run()
    rows = {"random": {name: f"{np.median(errors):.3g}" for name, errors in chance.items()}}
    wins = 0
    for cell in results.cells:
        p = stats.mannwhitneyu(cell.error, chance[cell.function], alternative="less").pvalue
        wins += p < 0.01
        text = f"{np.median(cell.error):.3g} (p = {p:.0e})"
        rows.setdefault(cell.algorithm, {})[cell.function] = text
    print_table("Median error", [{"algorithm": name} | row for name, row in rows.items()])
    print(f"Better at p < 0.01 in {wins} of {len(results.cells) + len(results.failures)} cells")


if __name__ == "__main__":
    main()
