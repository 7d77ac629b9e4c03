"""Rosenbrock's search, against Gram–Schmidt and a plain loop."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import abcjax
from abcjax.operators.rosenbrock import MOST_DIMENSIONS, rotate

BOUNDS = [(-5, 5)] * 3
RABC = abcjax.RABC(sources=20, sweeps=8, digits=3)


def valley(x):
    return (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(-1)


def gram_schmidt(directions, travel):
    """Rosenbrock's own rotation, with the signs of Palmer's."""
    along = directions @ travel
    q, r = np.linalg.qr(np.transpose([along[j:] @ directions[j:] for j in range(len(along))]))
    return (q * np.sign(np.diag(r)) * np.sign([1, *along[:-1]])).T


def plain_search(colony):
    """The points that the first search of ``RABC`` tries, and whether they are all of them."""
    order = np.argsort(valley(colony))
    x, directions, stalls, tried = colony[order[0]], np.eye(3), 0, []
    steps = 0.1 * (colony[order[:2]] - x).mean(0)
    while stalls < 16 and abs(steps).min() >= 1e-4:
        if directions is None:
            return np.array(tried), False
        z = x
        for _ in range(8):
            for j in range(3):
                tried.append(np.clip(x + steps[j] * directions[j], -5, 5))
                better = valley(tried[-1]) < valley(x)
                x = tried[-1] if better else x
                steps[j] *= 2 if better else -0.5
            stalls = stalls + 1 if (valley(z) - valley(x)) / valley(x) < 1e-4 else 0
        # Gram–Schmidt is undefined unless the round moved along every direction.
        defined = (abs(directions @ (x - z)) > 1e-12).all()
        directions = gram_schmidt(directions, x - z) if defined else None
    return np.array(tried), True


def test_a_worked_rotation():
    rotated = jax.jit(rotate)(np.eye(3, dtype="f"), np.array([3, 4, 0], "f"))
    assert_allclose(rotated, [[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 1]], atol=1e-6)


@pytest.mark.parametrize(("dtype", "error"), [("float32", 2e-5), ("float64", 1e-13)])
def test_directions_stay_orthonormal_whatever_the_travel(dtype, error):
    rng = np.random.default_rng(0)
    with jax.enable_x64(True):
        directions, turn = np.eye(8, dtype=dtype), jax.jit(rotate)
        assert_array_equal(turn(directions, np.zeros(8, dtype)), directions)
        for scale in 10.0 ** rng.integers(-20, 30, 300):
            along = rng.normal(size=8) * 10.0 ** rng.integers(-12, 1, 8) * (rng.random(8) < 0.7)
            travel = along @ directions / abs(along).max()
            directions = np.asarray(turn(directions, (scale * travel).astype(dtype)))
            assert_allclose(directions @ directions.T, np.eye(8), atol=error)
            assert_allclose(directions[0], travel / np.linalg.norm(travel), atol=error)


def test_the_search_tries_the_points_of_a_plain_loop(quick_compile):
    whole = 0
    for seed in range(8):
        seen = []

        def watched(x, seen=seen):
            seen.extend(x)
            return valley(x)

        options = {"vectorized": True, "max_cycles": 1, "max_evals": 10**5, "seed": seed}
        result = abcjax.minimize(watched, BOUNDS, RABC, **options)
        expected, finished = plain_search(np.array(seen[:20]))
        assert_allclose(seen[20 : 20 + len(expected)], expected, atol=1e-6)
        assert result.runs.colony_fun.min() == result.fun <= valley(expected).min() + 1e-6
        assert not finished or result.nfev == 20 + len(expected) + 40
        whole += finished
    assert whole


@pytest.mark.thorough
def test_a_run_pays_nothing_while_it_waits_for_the_others(quick_compile):
    calls = []

    def counted(x):
        calls.append(len(x))
        return valley(x)

    options = {"vectorized": True, "max_cycles": 1, "max_evals": 10**5}
    batch = abcjax.minimize(counted, BOUNDS, RABC, runs=4, **options).runs
    assert sum(calls) == batch.nfev.sum()
    assert batch.nfev[:2].min() < batch.nfev.max()
    fewer = abcjax.minimize(valley, BOUNDS, RABC, runs=2, **options).runs
    assert fewer.nfev.tolist() == batch.nfev[:2].tolist()
    assert_allclose(fewer.colony, batch.colony[:2])


def test_too_many_variables_are_refused():
    with pytest.raises(ValueError, match=f"up to {MOST_DIMENSIONS} variables"):
        abcjax.minimize(valley, [(-1, 1)] * (MOST_DIMENSIONS + 1), "rabc", vectorized=True)
