"""The moves of the guided, opposition-based and rival colonies, against their equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import abcjax
from abcjax.algorithms.abcng import inside_and_outside
from abcjax.algorithms.iabc import wide_move
from abcjax.algorithms.qabc import nearby
from abcjax.operators import Box, Colony, Context, Phase, Score, Stream
from abcjax.operators.opposition import fittest
from abcjax.operators.topology import CELLULAR, RANDOM, RING

X = np.array([[1, 2], [3, 6], [-2, 4], [5, -4], [0, 8], [4, 1]], np.float32)
VALUES = np.array([5, 3, 1, 6, 2, 4], np.float32)
BEST = np.array([-1, 3], np.float32)
KEY = np.array([1, 2], np.uint32)


class Loaded(Stream):
    """Every draw lies at 0.75 of its range.

    So φ = 0.5, ψ = 1.125 and j = 1, and the first partner of source 0 is source 4.
    """

    def uniform(self, shape=(), low=0.0, high=1.0):
        return jnp.full(shape, low + 0.75 * (high - low), self.dtype)


def scene(x=X, values=VALUES, stream=Loaded, progress=0.0):
    edge = jnp.full(x.shape[1], 100, np.float32)
    colony = Colony(jnp.asarray(x), Score(jnp.asarray(values)), jnp.zeros(len(x), np.int32))
    box = Box(-edge, edge, -edge, edge, edge < 0)
    rng, best, zero = stream(KEY, np.float32), Score(jnp.float32(0)), jnp.int32(0)
    return colony, Context(rng, box, jnp.asarray(BEST), best, zero, zero, progress, zero, zero)


def compiled(function):
    options = {"xla_backend_optimization_level": 0}
    return jax.tree.map(np.asarray, jax.jit(function, compiler_options=options)())


def stages(name, colony, context, **settings):
    algorithm = abcjax.algorithm(name, sources=colony.size, **settings)
    return algorithm.start(colony, context), algorithm.cycle(colony.dim)


def answer(phase, colony, context, values):
    """The colony after the phase's candidates have scored ``values``."""
    proposal = phase.propose(colony, context)
    mask = jnp.ones(phase.size, bool) if proposal.mask is None else proposal.mask
    score = Score(jnp.asarray(values, np.float32)).masked(mask)
    return phase.accept(colony, proposal._replace(mask=mask), score, context)


@pytest.mark.parametrize(
    ("name", "settings", "stage", "expected"),
    [
        ("gabc", {}, 0, [1, 2 + 0.5 * (2 - 8) + 1.125 * (3 - 2)]),
        ("crabc", {}, 0, [1, 2 + 0.5 * (2 - 8) + 1.125 * (3 - 8)]),
        ("cabc", {"guidance": "gabc"}, 0, [1, 2 + 0.5 * (2 - 8) + 1.125 * (3 - 2)]),
        ("robl-abc", {}, 0, [1, 2 + 0.5 * (2 - 8)]),
        # b = 2, r1 = 5, r2 = 4
        ("abc-best-1", {}, 0, [1, 4 + 0.5 * (1 - 8)]),
        # lo + hi = (3, 4) and η = π/2
        ("eabc", {}, 0, [1 + 0.75 * 3, 2 + 0.75 * 4]),
        # The pool is still all zeros.
        ("eabc", {}, 1, [1, 2 + 0.5 * (2 - 8) + 1.125 * (0 - 2)]),
        # b = 1, the best of 5, 0 and 1; r = 5
        ("nsabc", {"radius": 1}, 0, [1, 6 + 0.5 * (6 - 1)]),
        ("nsabc", {"radius": 1}, 1, [3, 6 + 0.5 * (6 - 8)]),
        # n = 1, o = 4
        ("abcng", {}, 0, [1, 6 + 0.5 * (6 - 8) + 1.125 * (3 - 6)]),
        # r1 = 4, r2 = 5
        ("mgabc", {}, 0, [1, 8 + 0.5 * (8 - 1)]),
        # The roulette stops at 4, and the third of the elite is 1.
        ("mgabc", {"crossover": 1}, 1, [3 + 0.5 * (3 - 0), 6 + 0.5 * (6 - 8)]),
        ("mgabc", {}, 3, (X[0] + X[1] + X[4] - X[2]) / 3),
        # The best source is 2, and its partner 4.
        ("iqabc", {}, 0, [-2, 4 + 0.5 * (4 - 8)]),
        # Within 4's mean distance lie 0, 1 and 2, of which 2 is best.
        ("qabc", {}, 1, [-2, 4 + 0.5 * (4 - 8)]),
        ("qabc", {"radius": 0}, 1, [0, 8 + 0.5 * (8 + 4)]),
    ],
)
def test_the_first_candidate_is_that_of_the_equation(name, settings, stage, expected):
    def candidate():
        colony, context = scene()
        colony, cycle = stages(name, colony, context, **settings)
        return cycle[stage].propose(colony, context).x[0]

    assert_allclose(compiled(candidate), expected, atol=1e-6)


@pytest.mark.parametrize(("progress", "reach"), [(0.1, 1), (0.5, 1e-4), (0.7, 1e-8)])
def test_refraction_follows_its_schedule(progress, reach):
    def candidates():
        colony, context = scene(progress=progress)
        return stages("crabc", colony, context)[1][1].propose(colony, context).x

    middle, kappa = np.array([1.5, 2]), 2 * np.exp(-((3 * progress) ** 2))
    expected = 0.75 * reach * (middle + (middle - X) / (2 * kappa))
    assert_allclose(compiled(candidates), expected, rtol=1e-4)


def test_survivors_keep_their_counters_and_win_ties():
    def survivors():
        colony = scene()[0]._replace(trials=jnp.arange(10, 16))
        return fittest(colony, jnp.array([[7.0, 7], [9, 9]]), Score(jnp.array([2.0, 0])), 4)

    kept = compiled(survivors)
    assert_array_equal(kept.x, [[9, 9], X[2], X[4], [7, 7]])
    assert_array_equal(kept.score.value, [0, 1, 2, 2])
    assert_array_equal(kept.trials, [0, 12, 14, 0])


def test_the_pool_takes_the_best_of_both_and_leaves_the_colony():
    def pooled():
        colony, context = scene()
        colony, cycle = stages("eabc", colony, context)
        return answer(cycle[0], colony, context, [0, 9, 9, 9, 9, 9])

    colony = compiled(pooled)
    assert_allclose(colony.memory.pool, [[3.25, 5], X[2]])
    assert_array_equal(colony.x, X)


@pytest.mark.parametrize("count", [1, 3, 12])
def test_a_wide_move_changes_that_many_coordinates_with_one_partner(count):
    def moved():
        colony, context = scene(np.outer([0, 1, 100], np.ones(16, "f")), VALUES[:3], Stream)
        return wide_move(count)(colony, jnp.zeros(4000, np.int32), context)

    steps = abs(compiled(moved))
    assert ((steps > 0).sum(1) == count).all()
    assert_allclose((steps > 0).mean(0), count / 16, atol=0.03)
    # A partner per coordinate would make all steps small in only 2^-count of the rows.
    assert_allclose((steps.max(1) < 1).mean(), 0.5, atol=0.03)
    assert len(np.unique(steps[0])) == count + 1


def test_linear_rank_weights():
    def many():
        def once(key):
            colony, context = scene()
            colony, cycle = stages("rabc", colony, context)
            context = context._replace(rng=Stream(key, np.float32))
            return cycle[-2].propose(colony, context).memo.sources

        return jax.vmap(once)(Stream(KEY, np.float32).bits((5000, 2)))

    shares = np.bincount(compiled(many).ravel()) / 30_000
    assert_allclose(shares, np.array([0.7, 1.1, 1.5, 0.5, 1.3, 0.9]) / 6, atol=0.01)


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-3, 50), (1e-30, 0)])
def test_nearby_sources_in_a_converged_colony_too(scale, offset):
    x = (offset + scale * np.random.default_rng(0).normal(size=(12, 3))).astype(np.float32)
    distances = cdist(x, x)
    expected = distances <= 0.8 * distances.sum(1, keepdims=True) / 11
    assert_array_equal(compiled(lambda: nearby(jnp.asarray(x), 0.8)), expected)


@pytest.mark.parametrize(("resets", "counts"), [(False, [6, 11, 11]), (True, [6, 0, 6])])
def test_iqabc_leaves_the_best_source_after_enough_failures(resets, counts):
    def three_phases():
        colony, context = scene()
        colony, cycle = stages("iqabc", colony, context, best_limit=10, resets=resets)
        seen = []
        for first in (9, 0, 9):
            colony = answer(cycle[0], colony, context, [first, 9, 9, 9, 9, 9])
            seen.append(colony.memory)
        return jnp.stack(seen), cycle[0].propose(colony, context).memo.sources

    seen, sources = compiled(three_phases)
    assert_array_equal(seen, np.transpose([counts, [0, 0, 0]]))
    assert_array_equal(sources, [2] * 6 if resets else range(6))


def test_nsabc_scout_takes_the_best_of_three():
    def scouted():
        colony, context = scene()
        colony, cycle = stages("nsabc", colony, context, radius=1)
        colony = colony._replace(trials=colony.trials.at[0].set(100))
        return cycle[-1].propose(colony, context).x, answer(cycle[-1], colony, context, [9, 8, 7])

    points, colony = compiled(scouted)
    assert_allclose(points, [[50, 50], X[1] + 0.75 * (X[4] - X[5]), [3 - 3, 4 - 6]])
    assert_array_equal(colony.x, [[0, -2], *X[1:]])
    assert (colony.score.value[0], colony.trials[0]) == (7, 0)


def test_ring_partners_inside_and_outside():
    bees = np.full(300, 7, np.int32)
    near, far = compiled(lambda: inside_and_outside(Stream(KEY, np.float32), bees, 2, 9))
    assert (set(near), set(far)) == ({5, 6, 8, 0}, {1, 2, 3, 4})


def test_abcng_adapts_its_radius_and_perturbs_the_failures():
    after = np.array([2.5, 3, 0.5, 3, 1, 2], np.float32)

    def perturbed():
        colony, context = scene()
        colony, cycle = stages("abcng", colony, context)
        colony = answer(cycle[1], colony.remember(previous=colony.score.value), context, after)
        return colony, cycle[2].propose(colony, context), answer(cycle[2], colony, context, VALUES)

    colony, proposal, last = compiled(perturbed)
    assert colony.memory.radius == 2  # the most that leaves a source outside
    assert_array_equal(proposal.mask, [0, 1, 0, 0, 0, 0])
    # e = (−1, 0, −1, −1, −1, −1), and 0.6745 is the upper quartile of the normal distribution.
    assert_allclose(proposal.x[1], [3, 6 * (1 + 5 / 6 * 0.6745)], rtol=1e-4)
    assert_array_equal(last.trials, [0, 2, 0, 0, 0, 0])
    assert_array_equal(last.memory.previous, after)


@pytest.mark.parametrize(
    ("values", "topology"),
    [([0, 1, 2, 3, 4, 5], RANDOM), ([0, 3, 2, 5, 1, 4], RING), ([0, 5, 4, 3, 2, 1], CELLULAR)],
)
def test_abc_ant_reads_the_correlation(values, topology):
    def chosen():  # The correlations are 1, 0.49 and −0.14.
        colony, context = scene(np.arange(6, dtype="f")[:, None], np.array(values, "f"))
        colony, cycle = stages("abc-ant", colony, context)
        return cycle[0].apply(colony, context).memory

    assert compiled(chosen) == topology


@pytest.mark.parametrize(("name", "limit"), [("crabc", 180), ("iqabc", 150), ("abcng", 300)])
def test_limits_that_grow_with_the_dimension(name, limit):
    scout = abcjax.algorithm(name, sources=10).cycle(30)[-1]
    assert isinstance(scout, Phase)
    due = [scout.when(Colony(X, None, np.array([n])), None) for n in (limit - 1, limit)]
    assert due == [False, True]


def test_impossible_settings_are_refused():
    with pytest.raises(ValueError, match="elites must be at most twice the 50 sources"):
        abcjax.ERABC(elites=101)
    with pytest.raises(ValueError, match="plain ABC"):
        abcjax.algorithm("cabc", guidance="none")
