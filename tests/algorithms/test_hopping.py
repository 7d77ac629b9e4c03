"""Hopping: what it finds, what it charges, and its gradients with and without JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import abcjax
from abcjax import pure, study
from abcjax.operators import Score
from abcjax.operators.gradients import Automatic, Gradient
from abcjax.operators.quasinewton import RecentCurvature
from abcjax.runtime import compat
from abcjax.spaces.space import Space
from abcjax.variants.dry_run import code_identity
from tests.algorithms.test_quasinewton import updated

BOUNDS = np.array([(-2, 2), (-2, 2), (-2, 2), (0.5, 0.5), (-3, 3)])
WHOLE = [False, False, False, False, True]
SOURCES = abcjax.Hopping().sources
QUICK = compat.known_options(compat.QUICK_CPU_OPTIONS)

quickly = pytest.mark.usefixtures("quick_compile")
together = pytest.mark.xdist_group("hopping")  # so that one worker compiles their program once


def valley(x):
    """Rosenbrock's function of three coordinates, and a bowl in a fixed and a whole one."""
    return (100 * (x[1:3] - x[:2] ** 2) ** 2 + (1 - x[:2]) ** 2).sum() + ((x[3:] - 1.3) ** 2).sum()


def holed(x, hole):
    return valley(x) + 0 * jnp.sqrt(x[0] - hole)


def search(max_evals=2500, bounds=BOUNDS, hole=-9.0, **options):
    options |= {"args": np.array(hole), "integrality": WHOLE, "max_evals": max_evals}
    return abcjax.minimize(holed, bounds, "hopping", **options)


def lennard_jones(x):
    atoms = x.reshape(-1, 3)
    i, j = np.triu_indices(len(atoms), 1)
    attraction = ((atoms[i] - atoms[j]) ** 2).sum(-1) ** -3
    return 4 * (attraction**2 - attraction).sum()


@quickly
@together
@pytest.mark.parametrize("hole", [-9.0, 0.5])
def test_it_converges_beside_whole_and_fixed_coordinates_and_nan(hole):
    result = search(hole=hole)
    np.testing.assert_allclose(result.x, [1, 1, 1, 0.5, 1], atol=1e-7)
    assert (result.runs.nonfinite[0] > 0) == (hole > 0)
    runs = result.runs
    np.testing.assert_allclose(runs.colony_fun[0], [valley(x) for x in runs.colony[0]], rtol=1e-12)


@quickly
@together
def test_a_minimum_on_a_bound_is_that_of_scipy():
    bounds = np.array([(-2, 0.5), *BOUNDS[1:]])
    expected = optimize.minimize(optimize.rosen, np.zeros(3), bounds=bounds[:3], tol=1e-14)
    np.testing.assert_allclose(search(bounds=bounds).x[:3], expected.x, atol=1e-5)


def test_every_gradient_is_in_the_box_and_charged_and_the_budget_is_met():
    seen = []

    def watched(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return valley(x)

    @jax.jit(compiler_options=QUICK)
    def spent(budget, cost):
        options = {"algorithm": abcjax.Hopping(gradient_cost=cost), "max_evals": budget}
        return pure.run(watched, BOUNDS, key=jax.random.key(0), **options).nfev

    spent(1, 0).block_until_ready()  # tracing makes calls of its own
    for budget, cost in ((300, 0), (304, 2), (305, 2), (306, 2), (300, 7)):
        seen.clear()
        assert spent(budget, cost) == budget
        # The last turn is computed whole, though the budget may end within it.
        turns = -(-(budget - SOURCES) // (SOURCES * (1 + cost)))
        assert len(seen) == SOURCES + turns * SOURCES
        assert ((BOUNDS[:, 0] <= seen) & (seen <= BOUNDS[:, 1])).all()


@quickly
@together
def test_a_run_that_ended_within_a_gradient_continues_as_the_unbroken_one(tmp_path):
    search(501).save(tmp_path / "runs.npz")
    longer, unbroken = search(1500, resume=tmp_path / "runs.npz"), search(1500)
    np.testing.assert_array_equal(longer.runs.colony, unbroken.runs.colony)
    assert longer.runs.best_at == unbroken.runs.best_at


@quickly
@together
def test_going_on_from_within_a_gradient_on_the_host_refunds_nothing():
    cut = search(SOURCES * 7 - 1)
    for more in (1, 9):
        assert search(cut.nfev + more, resume=cut, jit=False).nfev == cut.nfev + more
    longer = search(10**4, resume=cut, jit=False, callback=lambda result: True)
    assert longer.nfev == cut.nfev + 14 * SOURCES  # the other turns of its first cycle


@quickly
@together
def test_x0_is_relaxed_and_cycles_and_tol_stop_it():
    near = search(x0=[1.01, 1.02, 1.04, 0.5, 1], max_cycles=2)
    assert near.nit == 2
    assert near.fun == pytest.approx(0.8**2 + 0.3**2, abs=1e-10)
    assert search(10**6, tol=1e-9).runs.status[0] == "tol"


def test_differences_skip_what_cannot_move_and_step_back_from_a_bound():
    def measure(x, box):
        def advance(gradient, _):
            point = gradient.point(x, box)
            told = point, Score(valley(point)), Automatic.none(x), box, Score(np.inf)
            return gradient.told(*told), (point, gradient.is_complete)

        return jax.lax.scan(advance, Gradient.blank(x, Score(jnp.zeros(()))), length=4)

    x = np.array([2, -0.3, 0, 0.5, 1])
    with jax.enable_x64(True):
        box = Space.read(BOUNDS, np.dtype(float), WHOLE).box
        gradient, (points, were_complete) = jax.device_get(jax.jit(measure)(x, box))
    assert [*were_complete, gradient.is_complete] == [True, False, False, False, True]
    np.testing.assert_array_equal(np.sign(points[1:] - x), np.diag([-1, 1, 1, 0, 0])[:3])
    np.testing.assert_allclose(gradient.slopes, [*optimize.rosen_der(x[:3]), 0, 0], rtol=1e-5)


def test_recent_curvature_is_the_textbooks():
    rng, hessian = np.random.default_rng(0), np.diag([1.0, 3, 10, 30, 100])
    pairs = np.array([(s, hessian @ s) for s in rng.normal(size=(5, 5))])

    def learn(curvature, pair):
        s, y = pair
        return curvature.learn(s, y, True).learn(s, -y, True).learn(y, s, False), None

    def inverse(pairs):
        curvature = jax.lax.scan(learn, RecentCurvature.blank(jnp.zeros(5), 3), pairs)[0]
        return jax.vmap(curvature.times)(jnp.eye(5))

    s, y = pairs[-1]
    expected = np.eye(5) * (s @ y) / (y @ y)
    for s, y in pairs[-3:]:
        expected = updated(expected, s, y)
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(inverse)(pairs), expected, rtol=1e-9, atol=1e-13)


def looped(x):
    """``valley``, with a loop that reverse mode cannot go through."""
    return valley(jax.lax.while_loop(lambda y: y[0] > 99, lambda y: y / 2, x))


@quickly
def test_an_objective_without_reverse_mode_stays_compiled_and_has_differences():
    with pytest.warns(UserWarning, match="cannot differentiate"):
        result = abcjax.minimize(looped, BOUNDS, "hopping", max_evals=2500, jit=True)
    np.testing.assert_allclose(result.x, [1, 1, 1, 0.5, 1.3], atol=1e-4)


@pytest.mark.thorough
def test_a_subclass_is_known_by_what_it_does_with_and_without_a_trace():
    def identity(traced, untraced):
        class Scaled(abcjax.Hopping):
            def _propose(self, colony, context):
                proposal = super()._propose(colony, context)
                return proposal._replace(x=proposal.x * (traced if context.is_traced else untraced))

            def cycle(self, dim):
                return [abcjax.operators.Phase(self.sources, self._propose, lambda same, *_: same)]

        return code_identity(Scaled(), 2, np.float32, False).identity.digest

    assert len({identity(2, 2), identity(3, 2), identity(2, 3)}) == 3


@pytest.mark.thorough
def test_it_finds_a_cluster_in_a_tight_box_and_a_wide_one_and_converges():
    for side in (1.7, 8.0):
        bounds = [(-side, side)] * 57
        runs = abcjax.minimize(lennard_jones, bounds, "hopping", max_evals=150_000, runs=8).runs
        assert (abs(runs.fun + 72.659782) < 1e-6).sum() >= 6


@pytest.mark.thorough
def test_a_run_does_not_depend_on_its_batch_in_a_study():
    problems = [abcjax.problem("cec2017/F5", 10), abcjax.problem("cec2017/F4", 10)]
    cells = study.Study.grid(["hopping"], problems, runs=3, max_evals=2000).run().cells
    alone = abcjax.minimize(problems[0], algorithm="hopping", max_evals=2000)
    cell = next(cell for cell in cells if cell.function == "F5")
    np.testing.assert_allclose(cell.error[0], alone.runs.error[0], rtol=1e-9)


@pytest.mark.thorough
@quickly
def test_it_can_be_refined_under_noise_and_a_constraint():
    def noisy(x, key):
        return ((x - 1) ** 2).sum() + 1e-3 * jax.random.normal(key)

    options = {"constraints": lambda x: x.sum() - 1, "noisy": True, "max_evals": 6001}
    result = abcjax.minimize(noisy, [(-5, 5)] * 2, "hopping+lbfgs", **options)
    assert (result.nfev, result.violation) == (6001, 0)
    np.testing.assert_allclose(result.x, 0.5, atol=0.1)


@pytest.mark.thorough
def test_the_pure_layer_differentiates_in_float32():
    def solve(key):
        return pure.run(lennard_jones, [(-2, 2)] * 21, key=key, algorithm="hopping", max_evals=9000)

    assert jax.jit(solve)(jax.random.key(0)).fun == pytest.approx(-16.505384, abs=1e-4)
