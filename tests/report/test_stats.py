import math
import statistics

import numpy as np
import pytest
import scipy.stats

from abcjax import published
from abcjax.report import Comparison, plots, stats
from tests.report.cells import cell


def test_rank_sum_by_counting():
    # Of the C(8, 4) = 70 ways to place four runs among eight, two are as lopsided as this.
    assert stats.rank_sum([1, 2, 3, 4], [5, 6, 7, 8]) == stats.RankSum(pytest.approx(2 / 70), "+")
    assert stats.rank_sum([5, 6, 7, 8], [1, 2, 3, 4]).mark == "-"
    assert stats.rank_sum([1, 2, 3, 5], [4, 6, 7, 8]) == stats.RankSum(pytest.approx(4 / 70), "=")


@pytest.mark.parametrize("seed", range(5))
def test_tests_match_scipy_on_tied_data(seed):
    table = np.random.default_rng(seed).integers(0, 5, (30, 4)) + np.array([0, 1, 0, 2])
    expected = scipy.stats.mannwhitneyu(table[:, 0], table[:, 1]).pvalue
    assert stats.rank_sum(table[:, 0], table[:, 1]).p_value == pytest.approx(expected)
    ours, theirs = stats.friedman(table), scipy.stats.friedmanchisquare(*table.T)
    assert (ours.statistic, ours.p_value) == pytest.approx(tuple(theirs))


def test_marks_follow_ranks_rather_than_means():
    assert stats.rank_sum([0.0] * 29 + [1e9], [1.0] * 30).mark == "+"


def test_ties_are_ties_and_failures_are_last():
    assert stats.rank_sum([0] * 30, [0] * 30) == stats.RankSum(1.0, "=")
    assert stats.rank_sum([np.nan] * 9, [np.inf] * 9) == stats.RankSum(1.0, "=")
    assert stats.rank_sum([np.nan] * 9, [1e300] * 9).mark == "-"
    tied = stats.friedman(np.zeros((5, 3)))
    assert (tied.statistic, tied.p_value) == (0, 1)
    assert tied.mean_ranks.tolist() == [2, 2, 2]
    assert tied.p_holm.tolist() == [1, 1, 1]


def test_friedman_worked_example():
    # Rank sums 5, 8, 11 over N = 4, k = 3: χ² = 12/48 · (25 + 64 + 121) − 48 = 4.5.
    test = stats.friedman([[1, 2, 3], [10, 20, 30], [0.2, 0.1, 0.3], [5, 7, 6]])
    assert test.mean_ranks.tolist() == [1.25, 2, 2.75]
    assert (test.statistic, test.p_value) == pytest.approx((4.5, math.exp(-2.25)))
    # The standard error is √(12/24), so the two-sided p-values are erfc(0.75) and erfc(1.5).
    assert test.p_holm == pytest.approx([1, math.erfc(0.75), 2 * math.erfc(1.5)])
    # Tables of Nemenyi's test give q = 2.343 for three algorithms at 0.05.
    assert test.critical_difference() == pytest.approx(2.343 * math.sqrt(0.5), abs=1e-3)


def test_friedman_of_two_is_the_sign_test():
    assert stats.friedman([[0, 1]] * 8 + [[1, 0]] * 2).statistic == pytest.approx((8 - 2) ** 2 / 10)


def test_holm_never_decreases_or_exceeds_one():
    assert stats.holm([0.04, 0.01, 0.03, 0.005]) == pytest.approx([0.06, 0.03, 0.06, 0.02])
    assert stats.holm([0.6, 0.7]).tolist() == [1, 1]


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e307])
def test_summaries_survive_any_scale(scale):
    values = [3.0, 1.0, 4.0, 1.5, 9.0]
    summary = stats.summarize([*np.array(values) * scale, np.nan])
    found = np.array([summary.mean, summary.std, summary.median]) / scale
    assert found == pytest.approx([statistics.mean(values), statistics.stdev(values), 3])
    assert (summary.valid, summary.runs) == (5, 6)


def test_equal_runs_have_their_own_mean_and_no_deviation():
    summary = stats.summarize([0.1] * 3)
    assert (summary.mean, summary.std) == (0.1, 0)


def test_cliques_are_maximal():
    assert plots.cliques(np.array([1, 1.5, 1.9, 2.6, 4.0]), 1.0) == [(0, 2), (2, 3)]


def test_rlabc_ranks_first_and_abc_ant_second_in_table_7():
    rows = published.load("rlabc", 7)
    comparison = Comparison(cell(row.algorithm, row.function, [row.mean]) for row in rows)
    order = np.argsort(comparison.friedman().mean_ranks)
    assert [comparison.algorithms[index] for index in order[:2]] == ["RLABC", "ABC-ANT"]
