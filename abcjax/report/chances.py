"""The chance that one algorithm's run beats another's, and its test across problems."""

from collections.abc import Sequence

import numpy as np
import scipy.stats

from abcjax.report import stats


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
