"""What every algorithm promises. A newly registered algorithm is tested here automatically.

Objectives are called from the host, so one compiled program per algorithm serves them all and
every point that is evaluated can be seen. With ``ABCJAX_TEST_LOOP=accelerator`` the same tests run
on the accelerator's loop, as they do in ``.ci/run``.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import abcjax
from tests.execution import accelerator

pytestmark = pytest.mark.usefixtures("quick_compile")

BOUNDS = np.array([(-5, 5), (-1, 9), (2, 2), (-3, 4)], float)
CENTRE = np.array([1.5, 3.0, 2.0, -1.0])
SOURCES = 20
NAMES = abcjax.list_algorithms()
FAMILIES = sorted({abcjax.algorithm(name).family for name in NAMES})


@pytest.fixture(autouse=True)
def loop(request, monkeypatch):
    monkeypatch.setattr("abcjax.compiling.programs._MOST_KEPT", 4 * len(NAMES))  # compile each once
    if accelerator.THOROUGH and "the_cpus_results" not in request.node.name:
        accelerator.imitate_for_host_calls(monkeypatch)


def bowl(x):
    return ((x - CENTRE) ** 2).sum(-1)


class Watched:
    """A vectorized objective that keeps what it was asked and what it answered."""

    def __init__(self, function=bowl):
        self.function, self.x, self.values = function, [], []

    def __call__(self, x):
        values = self.function(x)
        self.x.extend(x)
        self.values.extend(values)
        return values


def each(names):
    # One algorithm's tests go to one worker, which then compiles it once.
    return pytest.mark.parametrize(
        "name", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in names]
    )


def run(name, function, bounds=BOUNDS, entry=abcjax.minimize, max_evals=603, **options):
    algorithm = abcjax.algorithm(name, sources=SOURCES)
    if "limit" in algorithm.settings():
        algorithm = abcjax.algorithm(algorithm, limit=6)  # so that scouts take part
    if algorithm.takes_gradients and accelerator.THOROUGH:
        algorithm = algorithm.changed(gradient="differences")  # that loop traces a placeholder
    return entry(function, bounds, algorithm, max_evals=max_evals, vectorized=True, **options)


@each(NAMES)
def test_books_are_exact(name):
    for budget in (7, SOURCES, 603):
        watched = Watched()
        result = run(name, watched, max_evals=budget)
        x, values = np.array(watched.x), np.array(watched.values)
        assert len(values) == result.nfev == budget
        assert ((BOUNDS[:, 0] <= x) & (x <= BOUNDS[:, 1])).all()
        assert result.fun == values.min() == bowl(result.x)
        if budget <= SOURCES:
            filled = ~np.isnan(result.runs.colony_fun[0])
            assert filled.sum() in (budget, 0 if budget < SOURCES else SOURCES)
            np.testing.assert_array_equal(result.runs.colony[0, filled], x[: filled.sum()])
        assert result.runs.best_at[0] == values.argmin() + 1
        best_so_far = np.minimum.accumulate(values)
        np.testing.assert_array_equal(result.history.fun[0], best_so_far[result.history.evals - 1])
    assert result.fun < values[:SOURCES].min()
    assert result.algorithm.name == name


@each(FAMILIES if accelerator.THOROUGH else ["abc", "rlabc", "jso", "cmaes"])
def test_the_accelerators_loop_keeps_the_core_promises_with_the_cpus_results(name, monkeypatch):
    expected, found = Watched(), Watched()
    run(name, expected, max_evals=303)
    accelerator.imitate_for_host_calls(monkeypatch)
    run(name, found, max_evals=303)
    np.testing.assert_allclose(found.x, expected.x, rtol=1e-6)
    test_books_are_exact(name)
    test_stored_values_are_those_of_the_stored_points(name)
    test_nan_and_infinities_never_win_and_are_counted(name)


@each(NAMES)
def test_stored_values_are_those_of_the_stored_points(name):
    runs = run(name, bowl).runs
    assert np.isfinite(runs.colony_fun).sum() >= 4
    np.testing.assert_array_equal(runs.colony_fun, bowl(runs.colony))  # NaN in discarded rows


@each(NAMES)
def test_nan_and_infinities_never_win_and_are_counted(name):
    def holed(x):
        return np.select(
            [x[:, 0] < -3, x[:, 0] > 3, x[:, 1] > 7], [np.nan, -np.inf, np.inf], bowl(x)
        )

    watched = Watched(holed)
    result = run(name, watched)
    values = np.array(watched.values)
    finite = np.isfinite(values)
    assert result.runs.nonfinite[0] == (~finite).sum() > 0
    assert result.fun == values[finite].min() < values[:SOURCES][finite[:SOURCES]].min()
    assert result.success
    # A NaN in an algorithm's own arithmetic would be clipped to the lowest corner.
    assert (np.array(watched.x) == BOUNDS[:, 0]).all(1).mean() < 0.02


@each(NAMES)
def test_an_objective_that_is_always_nan_fails_with_a_message(name):
    result = run(name, lambda x: np.full(len(x), np.nan), max_evals=203)
    assert (result.success, result.nfev) == (False, 203)
    assert "NaN" in result.message
    members = ~np.isnan(result.runs.colony).any(-1)
    assert members.sum() >= 4
    np.testing.assert_array_equal(result.runs.colony_fun, np.where(members, np.inf, np.nan))


@each(FAMILIES)
def test_negative_constant_and_huge_values(name):
    for scale, shift in ((1, -1e3), (0, 5), (1e298, 1e300), (1e298, -1e300)):
        watched = Watched(lambda x, scale=scale, shift=shift: scale * bowl(x) + shift)
        result = run(name, watched, max_evals=403)
        assert result.success
        assert result.fun == min(watched.values)
        assert not scale or result.fun < min(watched.values[:SOURCES])
        assert (np.array(watched.x) == BOUNDS[:, 0]).all(1).mean() < 0.02


@each(FAMILIES)
def test_maximising_mirrors_minimising(name):
    low = run(name, bowl, target=2.0)
    high = run(name, lambda x: -bowl(x), entry=abcjax.maximize, target=-2.0)
    assert (high.fun, high.nfev, high.success) == (-low.fun, low.nfev, low.success)
    np.testing.assert_array_equal(high.history.fun, -low.history.fun)


@each(FAMILIES)
def test_integer_variables_are_whole_and_x0_is_evaluated_first(name):
    watched = Watched()
    start = [4.25, 9, 2, -3]
    result = run(name, watched, integrality=[False, True, True, True], x0=start, max_evals=203)
    whole = np.array([*watched.x, result.x])[:, 1:]
    np.testing.assert_array_equal(whole, np.clip(np.round(whole), *BOUNDS[1:].T))
    np.testing.assert_array_equal(watched.x[0], start)


@each(NAMES)
def test_saving_and_resuming_equals_the_unbroken_run(name, tmp_path):
    def stop(result):
        return result.nit >= 2

    whole = run(name, bowl)
    run(name, bowl, callback=stop).save(tmp_path / "half.npz")
    resumed = abcjax.minimize(bowl, BOUNDS, resume=tmp_path / "half.npz", vectorized=True)
    np.testing.assert_array_equal(resumed.runs.colony, whole.runs.colony)
    np.testing.assert_array_equal(resumed.history.fun, whole.history.fun)


@each(FAMILIES)
def test_ask_tell_equals_minimize(name):
    expected = run(name, bowl, max_evals=203, seed=4)
    search = abcjax.AskTell(BOUNDS, expected.algorithm, max_evals=203, seed=4)
    while not search.done:
        search.tell(bowl(search.ask()))
    rounding = 1e-6 if accelerator.THOROUGH else 0  # ask/tell is always on the CPU's loop
    np.testing.assert_allclose(search.result().runs.colony, expected.runs.colony, rtol=rounding)


@each(FAMILIES)
def test_compiled_constrained_float32_runs_in_one_dimension(name):
    def constraints(x, failing):
        return jnp.where(failing, 1.0, 1 - x[0])

    def objective(x, failing):
        return x[0] ** 2

    algorithm = abcjax.algorithm(name, sources=SOURCES)
    options = {"constraints": constraints, "dtype": "float32", "max_evals": 1203, "runs": 4}
    result = abcjax.minimize(objective, [(-4, 3)], algorithm, args=np.False_[None], **options)
    assert result.runs.x.dtype == np.float32
    assert result.runs.success.all()
    assert (result.runs.nfev == 1203).all()
    assert (result.runs.x >= 1).all()
    assert (result.runs.fun < 1.1).all()

    hopeless = abcjax.minimize(objective, [(-4, 3)], algorithm, args=np.True_[None], **options)
    assert not hopeless.runs.success.any()
    assert (hopeless.runs.violation == 1).all()
    assert "feasible" in hopeless.message


@each(NAMES if accelerator.THOROUGH else ["flabc"])
def test_its_default_program_for_a_tpu_has_nothing_of_64_bits(name, monkeypatch):
    problems = [abcjax.problem("iabc4/sphere", 4)]
    assert not accelerator.wide_types_on_a_tpu(abcjax.algorithm(name), problems, monkeypatch)


@each(NAMES)
def test_it_says_what_it_is_and_refuses_too_small_a_colony(name):
    algorithm = abcjax.algorithm(name)
    assert algorithm.source
    assert ("reconstruction" in type(algorithm).__doc__.lower()) >= algorithm.reconstruction
    assert jax.tree.map(lambda leaf: leaf, algorithm) == algorithm
    with pytest.raises(ValueError, match="sources"):
        abcjax.algorithm(name, sources=algorithm.fewest_sources - 1)
