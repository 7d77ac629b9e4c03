import jax
import jax.numpy as jnp
import numpy as np
import pytest

import abcjax
from abcjax import pure

QUICK = {"xla_backend_optimization_level": 0}


def distance(x, centre):
    return ((x - centre) ** 2).sum()


def test_whole_runs_under_jit_and_vmap_with_traced_bounds_budgets_and_settings():
    def solve(key, centre, limit, budget):
        bounds = jnp.stack([centre - 3, centre + 4], axis=1)
        algorithm = abcjax.ABC(sources=10, limit=limit)
        return pure.run(
            distance, bounds, key=key, algorithm=algorithm, args=centre, max_evals=budget
        )

    centres, budgets = np.float32([[1, 2], [-30, 7], [0, 5]]), np.array([1500, 1777, 7])
    keys = jax.random.split(jax.random.key(0), 3)
    runs = jax.jit(jax.vmap(solve), compiler_options=QUICK)(keys, centres, np.full(3, 50), budgets)
    assert runs.nfev.tolist() == budgets.tolist()
    assert runs.done.all()
    np.testing.assert_allclose(runs.x[:2], centres[:2], atol=1e-3)
    np.testing.assert_allclose(runs.fun, jax.vmap(distance)(runs.x, centres), rtol=1e-5)


def test_steps_in_a_scan_equal_a_whole_run():
    problem = abcjax.problem("engineering/pressure-vessel")
    options = {"algorithm": abcjax.ABC(sources=10), "max_cycles": 30}

    def both(key):
        start = pure.init(problem, key=key, **options)
        stepped, counts = jax.lax.scan(lambda run, _: (pure.step(run), run.nfev), start, length=33)
        return stepped, counts, pure.run(problem, key=key, **options)

    stepped, counts, whole = jax.jit(both, compiler_options=QUICK)(jax.random.key(1))
    assert counts.tolist() == [10 + 20 * min(cycle, 30) for cycle in range(33)]
    np.testing.assert_array_equal(stepped.colony.x, whole.colony.x)
    assert whole.violation == 0
    assert problem.constraints(np.asarray(whole.x)).max() < 1e-3


@pytest.mark.parametrize("search", [pure.init, abcjax.argmin])
def test_args_reach_the_function_of_a_problem(search):
    def scaled(x, factor=None):
        raise LookupError(factor)

    problem = abcjax.Problem.from_function(scaled, [(0, 1)] * 3, name="scaled")
    with pytest.raises(LookupError, match="given"):
        search(problem, key=jax.random.key(0), args=("given",))


@pytest.mark.thorough
def test_runs_that_share_an_objective_equal_single_runs_in_groups_and_nested_batches():
    def solve(key, budget):
        def noisy(x, key):
            return -distance(x, 1.3) + 1e-3 * jax.random.uniform(key)

        options = {"integrality": [True, False], "maximize": True, "max_evals": budget}
        return pure.run(noisy, [(-5, 5)] * 2, key=key, algorithm=abcjax.DE(sources=6), **options)

    keys, budgets = jax.random.split(jax.random.key(0), 7), np.array([300, 7, 200])
    nested = jax.vmap(jax.vmap(solve, (0, None)), (None, 0))
    runs, alone = (jax.jit(one, compiler_options=QUICK) for one in (nested, solve))
    runs = runs(keys, budgets)
    np.testing.assert_array_equal(runs.nfev, np.tile(budgets[:, None], 7))
    for row, column in ((0, 0), (1, 3), (2, 6)):
        np.testing.assert_allclose(runs.x[row, column], alone(keys[column], budgets[row]).x, 1e-5)
    assert (runs.x[..., 0] % 1 == 0).all()
    noise = runs.fun + ((runs.x - 1.3) ** 2).sum(-1)
    assert -1e-5 < noise.min() < noise.max() < 1.01e-3


def test_reverse_mode_needs_a_fixed_length_and_forward_mode_does_not():
    def least(centre, **limit):
        options = {"key": jax.random.key(0), "algorithm": abcjax.DE(sources=6), "args": centre}
        run = pure.run(distance, [(-5, 5)] * 2, **options, **limit)
        return run.fun, 2 * (centre - run.x)

    centre = jnp.array([1.0, 2.0])
    for differentiate, limit in ((jax.grad, {"max_cycles": 2}), (jax.jacfwd, {"max_evals": 18})):
        slope = differentiate(lambda centre, limit=limit: least(centre, **limit), has_aux=True)
        np.testing.assert_allclose(*jax.jit(slope, compiler_options=QUICK)(centre), rtol=1e-5)
    with pytest.raises(ValueError, match=r"argmin.*max_cycles"):
        jax.eval_shape(jax.grad(lambda centre: least(centre, max_evals=18)[0]), centre)
