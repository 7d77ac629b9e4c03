import jax
import numpy as np
import pytest

from abcjax.problems import list_dims, problem, suite
from tests.problems.minion import minion_values
from tests.problems.programs import ROWS, all_values, suite_values

SUITES = ["cec2005", "cec2013", "cec2014", "cec2017"]
GOLDEN = [(name, dim) for name in SUITES for dim in (10, 30, 50, 100) if dim in list_dims(name)]
# Far from the optimum these amplify the last bit of a matrix product.
LOOSER = {"cec2013/F7": 1e-7, "cec2013/F8": 2e-3, "cec2013/F28": 1e-7, "cec2005/F22": 1e-8}
PYGMO_IS_WRONG = {"cec2013/F5", "cec2013/F21"}


def assert_close(got, want, name, tolerance=None):
    tolerance = tolerance or LOOSER.get(name, 1e-9)
    error = np.abs(got - want) / np.maximum(1, np.abs(want))
    assert np.all(error <= tolerance), f"{name}: error {error.max():.1e}"


def uniform(dim, count=ROWS, seed=0):
    return np.random.default_rng(seed).uniform(-100, 100, (count, dim))


def pygmo_values(p, points):
    pygmo = pytest.importorskip("pygmo")
    oracle = pygmo.problem(getattr(pygmo, p.suite)(prob_id=int(p.function[1:]), dim=p.dim))
    return np.array([oracle.fitness(x)[0] for x in points])


@pytest.mark.parametrize(("name", "dim"), GOLDEN)
def test_golden_values(name, dim, reference_data):
    golden = dict(np.load(reference_data / "cec" / "golden" / f"{name}_d{dim}.npz"))
    problems, numbers = suite(name, dim), golden["official_number"]
    assert [p.function for p in problems] == [f"F{number}" for number in numbers]
    assert [p.optimum for p in problems] == list(golden["f_opt"])
    np.testing.assert_allclose([p.minimizer for p in problems], golden["x_near"][:, 0], atol=1e-9)

    own = [golden["comp_number"] == number for number in numbers]
    cases = {
        "x": ([golden["x"]] * len(problems), golden["f"]),
        "x_near": (golden["x_near"], golden["f_near"]),
        "x_comp": ([golden["x_comp"][m] for m in own], [golden["f_comp"][m] for m in own]),
    }
    if name == "cec2005":
        cases["x_box"] = golden["x_box"], golden["f_box"]
        for p, x in zip(problems, golden["x_box"], strict=True):
            assert np.all((p.bounds[:, 0] <= x) & (x <= p.bounds[:, 1])), p.name
            assert np.all(np.any(np.isclose(x[-1, :, None], p.bounds), axis=1)), p.name
    for case, (points, values) in cases.items():
        for p, got, want in zip(problems, suite_values(name, dim, points), values, strict=True):
            tame = (p.name, case) == ("cec2013/F8", "x_near")
            assert_close(got, want, p.name, 1e-9 if tame else None)


@pytest.mark.parametrize(("name", "dim"), [case for case in GOLDEN if case[0] != "cec2005"])
def test_live_oracles(name, dim):
    problems, x = suite(name, dim), uniform(dim, 40)
    points = [x] * len(problems)
    if name == "cec2017":
        theirs = minion_values(name, dim, [int(p.function[1:]) for p in problems], points)
    else:
        theirs = [pygmo_values(p, x) for p in problems]
    for p, got, want in zip(problems, suite_values(name, dim, points), theirs, strict=True):
        if p.name not in PYGMO_IS_WRONG:
            assert_close(got, want, p.name)


@pytest.mark.parametrize("dim", [2, 70])
def test_cec2013_at_other_dimensions(dim):
    problems = [problem(f"cec2013/F{number}", dim) for number in (2, 12, 19, 23)]
    x = uniform(dim, 20)
    for p, got in zip(problems, all_values(problems, [x] * 4), strict=True):
        assert_close(got, pygmo_values(p, x), p.name)


def test_cec2013_f8_has_no_false_plateau():
    ackley, x = problem("cec2013/F8", 30), uniform(30, 10_000)
    errors = ackley(x) - ackley.optimum
    assert errors.min() > 20.5
    assert np.nanmin(ackley(jax.numpy.asarray(x, np.float32))) - ackley.optimum > 20.5
    assert errors.mean() == pytest.approx(pygmo_values(ackley, x).mean() - ackley.optimum, abs=0.01)


@pytest.mark.parametrize(("name", "dim"), GOLDEN)
def test_the_error_at_the_minimizer_is_exactly_zero(name, dim):
    problems = suite(name, dim)
    values = suite_values(name, dim, [[p.minimizer] for p in problems])
    assert [value[0] for value in values] == [p.optimum for p in problems]


@pytest.mark.parametrize("name", SUITES)
@pytest.mark.thorough
def test_rounding_never_goes_below_the_optimum(name):
    problems = suite(name, 30)
    steps = uniform(30) * np.logspace(-17, -5, ROWS)[:, None]
    values = suite_values(name, 30, [p.minimizer + steps for p in problems])
    assert [p.name for p, v in zip(problems, values, strict=True) if not v.min() >= p.optimum] == []


@pytest.mark.parametrize("name", SUITES)
@pytest.mark.thorough
def test_nan_in_any_coordinate_gives_nan_for_that_point_only(name):
    problems = suite(name, 30)
    holes = np.where(np.eye(31, 30), np.nan, 0)
    for start in ([p.minimizer for p in problems], uniform(30, len(problems))):
        for p, v in zip(problems, suite_values(name, 30, [x + holes for x in start]), strict=True):
            assert np.isnan(v).tolist() == [True] * 30 + [False], p.name


def test_far_outside_the_box_components_weigh_equally():
    problems = suite("cec2014", 30)
    x = 1e3 * uniform(30, 4)
    for p, got in list(zip(problems, suite_values("cec2014", 30, [x] * 30), strict=True))[22:25]:
        assert_close(got, pygmo_values(p, x), p.name)


def test_float32_is_close_and_exact_at_the_minimizer():
    names = ["cec2013/F9", "cec2013/F20", "cec2013/F21", "cec2017/F17"]
    problems = [problem(name, 30) for name in names]
    points = [np.vstack([p.minimizer, uniform(30, 20)]) for p in problems]
    for p, x, got in zip(problems, points, all_values(problems, points, np.float32), strict=True):
        functions = suite(p.suite, 30)
        want = suite_values(p.suite, 30, [x] * len(functions))[functions.index(p)]
        assert got.dtype == np.float32
        assert got[0] == p.optimum
        assert_close(got, want, p.name, 1e-3)


def test_cec2005_noise_and_open_boxes():
    problems = suite("cec2005", 10)
    assert [p.function for p in problems if p.noisy] == ["F4", "F17", "F24", "F25"]
    assert [p.function for p in problems if not p.bounded] == ["F7", "F25"]

    noisy, x = problems[3], np.ones((4000, 10))
    values = noisy(x, jax.random.key(1))
    half_normal = ((values - noisy.bias) / (noisy(x) - noisy.bias) - 1) / 0.4
    assert half_normal.min() >= 0
    assert half_normal.mean() == pytest.approx(np.sqrt(2 / np.pi), abs=0.04)
    assert np.array_equal(values, noisy(x, jax.random.key(1)))
    assert not np.array_equal(values, noisy(x, jax.random.key(2)))


def test_like_functions_share_a_kernel():
    def kernel(name):
        return problem(name, 30).kernel

    assert len({kernel("cec2017/F5"), kernel("cec2017/F8"), kernel("cec2014/F9")}) == 1
    assert kernel("cec2005/F18") == kernel("cec2005/F19")
    assert kernel("cec2013/F12") != kernel("cec2013/F13")


@pytest.mark.parametrize(("platform", "native"), [("cpu", False), ("cuda", True), ("tpu", True)])
def test_only_accelerators_use_the_native_functions(platform, native):
    with jax.enable_x64(True):
        export = jax.export.export(jax.jit(problem("cec2013/F12", 10)), platforms=[platform])
        program = export(np.zeros((4, 10))).mlir_module()
    assert ("stablehlo.sine" in program) == native
    assert ("stablehlo.log" in program) == native
