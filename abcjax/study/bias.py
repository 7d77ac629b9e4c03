"""Does an algorithm owe its results to optima that lie at the centre of the box?"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from abcjax.core.options import MOST_RUNS, whole_number
from abcjax.problems import problem, shifted
from abcjax.study.algorithms import AlgorithmLike
from abcjax.study.studies import Study
from abcjax.text.plain import columns

# The noiseless functions of the suite whose optimum is the centre of their box.
FUNCTIONS = (
    "sphere",
    "schwefel-2.22",
    "schwefel-2.21",
    "step",
    "rastrigin",
    "ackley",
    "griewank",
    "alpine",
)
SOLVED = 1e-8
EVALS_PER_DIM = 2000


class Comparison(NamedTuple):
    """The errors of every run on one function, centred and shifted."""

    function: str
    centred: np.ndarray
    shifted: np.ndarray
    p_value: float
    """After Holm's correction for the number of functions."""


@dataclass(frozen=True, eq=False, repr=False)
class CentreBias:
    """The verdict of ``centre_bias``, with the errors behind it. It prints as a table.

    Attributes:
        algorithm: The algorithm's label.
        dim: As given to ``centre_bias``.
        max_evals: The budget of each run.
        margin: As given to ``centre_bias``.
        alpha: As given to ``centre_bias``.
        comparisons: For each function, the errors centred and shifted, and their test.

    Examples:
        >>> from abcjax.study import centre_bias
        >>> centre_bias("de", dim=2, runs=5, functions=["sphere"]).biased
        False
    """

    algorithm: str
    dim: int
    max_evals: int
    margin: float
    alpha: float
    comparisons: tuple[Comparison, ...]

    @property
    def flagged(self) -> tuple[str, ...]:
        """The functions on which shifting costs significantly more than the margin."""
        return tuple(one.function for one in self.comparisons if one.p_value <= self.alpha)

    @property
    def biased(self) -> bool:
        return bool(self.flagged)

    def __repr__(self) -> str:
        rows = [("function", "centred", "shifted", "ratio", "p (Holm)", "")]
        for one in self.comparisons:
            centred, moved = np.median(_floored(one.centred)), np.median(_floored(one.shifted))
            medians = (f"{m:.2e}" if m > SOLVED else "solved" for m in (centred, moved))
            mark = "biased" * (one.function in self.flagged)
            row = (one.function, *medians, f"{moved / centred:.2g}", f"{one.p_value:.2g}", mark)
            rows.append(row)  # type: ignore[arg-type]
        verdict = "is centre-biased" if self.biased else "shows no centre bias"
        return (
            f"{self.algorithm} {verdict}: shifting the optimum raises the error more than "
            f"{self.margin:g}-fold on {len(self.flagged)} of {len(self.comparisons)} functions "
            f"(α = {self.alpha:g}).\n"
            f"Median error of {len(self.comparisons[0].centred)} runs, D={self.dim}, "
            f"{self.max_evals:,} evaluations:\n{columns(rows)}"
        )


def centre_bias(
    algorithm: AlgorithmLike,
    *,
    dim: int = 30,
    runs: int = 30,
    max_evals: int | None = None,
    functions: Sequence[str] = FUNCTIONS,
    margin: float = 10,
    alpha: float = 0.05,
    seed: int = 0,
    progress: bool | None = None,
) -> CentreBias:
    """Run an algorithm on classic functions, centred and shifted, and compare the errors.

    A shift is a little harder for any algorithm, since a uniform start lies farther from the
    optimum and floats are coarser away from 0. So errors below 1e-8 count as 1e-8, and the null
    hypothesis is that shifting raises the error at most ``margin``-fold. It is tested on each
    function by a one-sided rank-sum test, with Holm's correction: an algorithm within the margin
    is flagged with probability at most ``alpha``.

    Args:
        algorithm: Any that a study takes.
        dim: The dimension.
        runs: The runs on each function, centred and again shifted.
        max_evals: The budget. The default, 2000·D, is short on purpose: functions solved both ways
            show nothing.
        functions: The names of the classic functions to use.
        margin: The factor by which a shift may raise the error.
        alpha: The level of the test.
        seed: The seed of the shifts and of the runs.
        progress: As for ``Study.run``.

    Examples:
        >>> from abcjax.study import centre_bias
        >>> centre_bias("de", dim=2, runs=5, functions=["sphere"]).biased
        False
    """
    functions = list(dict.fromkeys([functions] if isinstance(functions, str) else functions))
    if not functions or set(functions) - set(FUNCTIONS):
        raise ValueError(f"functions must be some of {', '.join(FUNCTIONS)}, got {functions}")
    if not 0 < alpha < 1 or not 1 <= margin < np.inf:
        raise ValueError(f"need 0 < alpha < 1 and a margin from 1 up, got {alpha} and {margin}")
    runs = whole_number("runs", runs, 1, MOST_RUNS)
    if _p_value(np.arange(runs), np.arange(runs) + runs) * len(functions) > alpha:
        raise ValueError(f"{runs} runs could show no bias at alpha={alpha}; use more, such as 30")

    centred = [problem(f"crabc12/{name}", dim) for name in functions]
    moved = [shifted(one, seed) for one in centred]
    max_evals = EVALS_PER_DIM * dim if max_evals is None else max_evals
    study = Study.grid([algorithm], centred + moved, runs=runs, max_evals=max_evals, seed=seed)
    results = study.run(progress=progress)
    if results.failures:
        raise results.failures[0].error
    errors = [cell.error for cell in results.cells]
    comparisons = compare(functions, errors[: len(centred)], errors[len(centred) :], margin)
    return CentreBias(study.tasks[0].label, dim, int(max_evals), margin, alpha, comparisons)


def compare(
    functions: Sequence[str],
    centred: Sequence[np.ndarray],
    moved: Sequence[np.ndarray],
    margin: float,
) -> tuple[Comparison, ...]:
    """Test, for each function, whether the shifted errors exceed ``margin`` times the centred."""
    from abcjax.report.stats import holm  # reports load Matplotlib, which a study does not need

    pairs = zip(centred, moved, strict=True)
    adjusted = holm([_p_value(margin * _floored(low), _floored(high)) for low, high in pairs])
    return tuple(map(Comparison, functions, centred, moved, adjusted.tolist()))


def _floored(errors: np.ndarray) -> np.ndarray:
    return np.maximum(errors, SOLVED)


def _p_value(low: np.ndarray, high: np.ndarray) -> float:
    from scipy.stats import mannwhitneyu

    if len(np.unique([low, high])) == 1:
        return 1.0
    return float(mannwhitneyu(high, low, alternative="greater").pvalue)
