"""The tests behind the verdicts, beyond those of ``report.stats``."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.stats

from abcjax.published import rounding
from abcjax.report import stats

ALPHA = 0.05


def welch(ours: stats.Summary, mean: float, std: float, runs: int) -> float:
    """The two-sided p-value of our sample against a published mean, deviation and run count.

    Of all the figures that round to the printed ones, the most favourable are taken.
    """
    gap, spread = max(abs(ours.mean - mean) - rounding(mean), 0.0), std + rounding(std)
    # A mean of equal values is right only to its last few bits.
    if gap <= 4 * math.ulp(mean):
        return 1.0
    unit = max(ours.std, spread)  # the squares of 1e-200 would vanish
    if not unit:
        return 0.0
    test = scipy.stats.ttest_ind_from_stats(
        gap / unit, ours.std / unit, ours.runs, 0.0, spread / unit, runs, equal_var=False
    )
    return float(test.pvalue)


def superiority(sample: np.ndarray, other: np.ndarray) -> float:
    """The chance that a run of ``sample`` ends lower than one of ``other``; a tie counts half."""
    ranks = scipy.stats.rankdata(np.concatenate([sample, other]))[len(sample) :]
    return float((ranks.mean() - (len(other) + 1) / 2) / len(sample))


def signed_rank(chances: Sequence[float]) -> tuple[float, bool]:
    """Wilcoxon's two-sided p-value for chances against ½, and whether they lean above it."""
    if not chances:
        return 1.0, False
    # Rounded, so that equal distances on the two sides tie.
    leads = np.round(np.subtract(chances, 0.5), 12)
    test = stats.signed_rank(np.zeros_like(leads), leads)
    return test.p_value, test.r_plus > test.r_minus
