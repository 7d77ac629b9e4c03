"""The test of our sample against a published mean and deviation."""

import math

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
