"""CEC2020 and CEC2022 against values of the organisers' code, and against minionpy."""

import functools

import numpy as np
import pytest

from abcjax.problems import list_functions, problem, suite
from tests.problems.minion import minion_values
from tests.problems.programs import all_values

OPTIMA = {
    "cec2020": [100, 1100, 700, 1900, 1700, 1600, 2100, 2200, 2400, 2500],
    "cec2022": [300, 400, 600, 800, 900, 1800, 2000, 2200, 2300, 2400, 2600, 2700],
}
# fmt: off
AT_THE_ORIGIN = {
    ("cec2020", 10): [29975432515.9, 5596.15085473, 939.716323913, 2212550.53696, 33584263.0596,
                      7700.02565579, 2675464151.93, 5302.49804034, 3392.20883091, 4820.81233411],
    ("cec2020", 20): [51092836282.3, 9470.32679875, 1197.16354908, 40783721.486, 55688152.5332,
                      7780.65429116, 798824904.782, 9739.3336536, 4573.62164858, 11401.1843825],
    ("cec2022", 10): [15908044999.5, 11097.3728905, 741.775494104, 911.923488407, 3843.93828009,
                      9850054875.05, 2929.25497104, 87756.6461274, 4768.75271949, 6852.88628973,
                      5291.30026004, 4978.88844252],
    ("cec2022", 20): [9.5587302323e12, 7508.67771095, 760.313240749, 1077.35862172, 10492.4851154,
                      8859205369.32, 2691.87864158, 225283.576152, 6618.13814322, 10921.2903537,
                      10695.510621, 9228.00939621],
}
# fmt: on
each_suite = pytest.mark.parametrize(
    ("name", "dim"),
    [pytest.param(*case, marks=pytest.mark.xdist_group(str(case))) for case in AT_THE_ORIGIN],
)


@functools.cache
def evaluated(name, dim):
    """By function: points, which begin with the origin and the minimiser, and their values."""
    problems = suite(name, dim)
    if name == "cec2020":
        problems.append(problem("cec2020/f4-unshifted", dim))
    anywhere = np.random.default_rng(0).uniform(-100, 100, (20, dim))
    steps = anywhere * np.logspace(-6, -1, 20)[:, None]

    def points(p):
        centres = np.resize(p.data[0], (20, dim))  # a composition has several
        return np.vstack([np.zeros(dim), p.minimizer, anywhere, centres + steps])

    x = [points(p) for p in problems]
    names = [p.function for p in problems]
    return dict(zip(names, zip(x, all_values(problems, x), strict=True), strict=True))


@each_suite
def test_values_at_the_origin_and_at_the_minimizer(name, dim):
    values = np.array([evaluated(name, dim)[function][1] for function in list_functions(name)])
    np.testing.assert_allclose(values[:, 0], AT_THE_ORIGIN[name, dim], rtol=1e-11)
    assert values[:, 1].tolist() == [p.optimum for p in suite(name, dim)] == OPTIMA[name]


@each_suite
def test_values_match_minionpy(name, dim):
    ours = evaluated(name, dim)
    points, values = zip(
        *(ours.get(f"{function}-unshifted", ours[function]) for function in list_functions(name)),
        strict=True,
    )
    theirs = minion_values(name, dim, range(1, len(points) + 1), points)
    np.testing.assert_allclose(values, theirs, rtol=1e-11)


def test_the_unshifted_f4_is_a_problem_but_no_member_of_its_suite():
    p = problem("cec2020/F4-unshifted", 20)
    assert (p.name, p.optimum, p.minimizer.tolist()) == ("cec2020/F4-unshifted", 1900, [0] * 20)
    assert list_functions("cec2020") == [f"F{number}" for number in range(1, 11)]
    with pytest.raises(ValueError, match="choose from 10, 20"):
        problem("cec2020/F4-unshifted", 5)
