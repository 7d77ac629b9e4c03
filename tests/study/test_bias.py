import math

import numpy as np
import pytest

from abcjax.problems import problem
from abcjax.study import centre_bias
from abcjax.study.bias import FUNCTIONS, compare

SMALL = {"dim": 10, "runs": 8, "functions": ["rastrigin"]}


def test_the_functions_have_their_optimum_at_the_centre():
    for name in FUNCTIONS:
        centred = problem(f"crabc12/{name}", 5)
        np.testing.assert_array_equal(centred.minimizer, centred.bounds.mean(1))


@pytest.mark.parametrize(("name", "biased"), [("crabc", True), ("abc", False)])
@pytest.mark.thorough
def test_crabc_is_flagged_and_abc_cleared_whatever_the_seed(name, biased):
    verdicts = [centre_bias(name, seed=seed, **SMALL) for seed in range(3)]
    assert [verdict.biased for verdict in verdicts] == [biased] * 3
    text = str(verdicts[0])
    assert text.startswith(f"{name} {'is centre-biased' if biased else 'shows no centre bias'}")
    assert "rastrigin" in text


def test_p_values_on_a_worked_example():
    low = np.arange(1.0, 6.0)
    one_crossing = np.array([45.0, 60, 70, 80, 90])
    found = compare("abc", [low] * 3, [one_crossing, 1000 * low, low], margin=10)
    # Of the C(10, 5) orders, one separates the samples and one more has a single crossing.
    orders = math.comb(10, 5)
    assert [one.p_value for one in found] == pytest.approx([2 * 2 / orders, 3 * 1 / orders, 1])


def test_rounding_error_is_no_bias():
    exact, rounded = np.zeros(30), np.full(30, 1e-13)
    found = compare("ab", [exact] * 2, [rounded, exact], margin=1)
    assert [one.p_value for one in found] == [1, 1]


def test_false_alarms_are_as_rare_as_promised():
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(200):
        centred, moved = rng.lognormal(size=(2, 8, 30))
        alarms += any(one.p_value <= 0.05 for one in compare(FUNCTIONS, centred, 10 * moved, 10))
    assert alarms <= 20  # above the 99.8th percentile of Binomial(200, 0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 3}, "could show no bias"),
        ({"functions": ["x"]}, "sphere"),
        ({"alpha": 5}, "alpha"),
    ],
)
def test_a_check_that_could_not_work_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        centre_bias("abc", **options)
