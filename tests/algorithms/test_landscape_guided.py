"""FLABC, MEABC, and the variants that a landscape measure steers."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import abcjax
from abcjax.algorithms.flabc import employed_move, onlooker_move
from abcjax.algorithms.meabc import switch_after_failure
from abcjax.operators import Outcome
from abcjax.operators.clusters import cluster_around
from tests.algorithms.bench import computed, context, floats, started

DRAWS = 4000
PHI, R, S, T = np.random.default_rng(0).uniform([-1, 0, 0, 0], 1, (50_000, 4)).T


def assert_alike(drawn, expected):
    assert stats.ks_2samp(drawn, np.ravel(expected)).statistic < 0.03


def test_clusters_gather_the_nearest_free_points():
    x = floats(0, 10, 21, 1, 11, 20, 4)[:, None]
    clusters = computed(lambda rng: cluster_around(x, floats(30, 0.9, 0)[:, None]))
    assert clusters.members.tolist() == [[2, 5, 4], [3, 0, 0], [6, 1, 1]]
    assert clusters.members[clusters.cluster, clusters.seat].tolist() == list(range(7))


def test_flabc_moves_follow_their_equations():
    def moves(rng):
        flabc = abcjax.FLABC(sources=6, cluster_size=3)
        colony = started(flabc, rng, floats(1, 2, 4, 20, 23, 29))
        colony = colony.remember(clusters=cluster_around(colony.x, floats(0, 0)[:, None]))
        bees, now = jnp.full(DRAWS, 5), context(rng)._replace(best_x=floats(-7))
        return (
            employed_move(colony, bees, now).value,
            onlooker_move(colony.remember(smooth=1.0), bees, now).value,
            onlooker_move(colony.remember(smooth=0.0), bees, now).value,
            flabc._scout_point(colony, bees, now)[:, 0],
        )

    employed, smooth, rugged, scout = computed(moves)
    k = np.array([1, 2, 4, 20, 23])[:, None]
    assert_alike(employed, 20 + PHI * (R * 20 + (1 - R) * 29 - k))
    assert_alike(smooth, 20 + PHI * (R * 20 + (1 - R) * -7 - k))
    assert_alike(rugged, 20 + PHI * (R * 20 + (1 - R) * 29 - 23))
    terms = [(1, 2), (1, -2), (20, 6), (20, -6)]
    assert_alike(scout, [(R * 29 + S * b + T * gap) / (R + S + T) for b, gap in terms])


def test_flabc_calls_a_falling_dispersion_smooth():
    def verdicts(rng):
        flabc, seen = abcjax.FLABC(sources=4), []
        colony = started(flabc, rng, floats(0, 1, 3, 50))
        for cycle, factor in ((0, 1), (20, 0.5), (40, 1)):
            colony = flabc._survey(colony._replace(x=colony.x * factor), context(rng, cycle=cycle))
            seen.append(jnp.stack(list(flabc.observe(colony).values())))
        return seen

    np.testing.assert_allclose(computed(verdicts), [[2, 0.5], [1, 1], [1, 0]], rtol=1e-6)


def test_meabc_has_three_equations_and_leaves_one_that_fails():
    def moves(rng):
        meabc, now = abcjax.MEABC(sources=2), context(rng)._replace(best_x=floats(-7))
        colony, bees = started(meabc, rng, floats(1, 4)), jnp.zeros(DRAWS, np.int32)
        moved = [meabc._move(colony._replace(memory=jnp.full(2, n)), bees, now) for n in range(3)]
        kind = jnp.arange(300) % 3  # idle, successful, failed
        outcome = Outcome(jnp.minimum(kind, 1), kind == 1)
        switched = switch_after_failure(colony._replace(memory=jnp.full(300, 1)), outcome, now)
        return [edit.value for edit in moved], switched.memory

    (basic, guided, from_best), equations = computed(moves)
    assert_alike(basic, 1 + PHI * (1 - 4))
    assert_alike(guided, 1 + PHI * (1 - 4) + 1.5 * R * (-7 - 1))
    assert_alike(from_best, -7 + PHI * (-7 - 4))
    assert [set(equations[kind::3]) for kind in range(3)] == [{1}, {1}, {0, 2}]


CHOICES = {
    "flabc-lm": lambda traces: (traces["smooth"] == 1, traces["smooth"] == 0),
    "deet": lambda traces: (traces["state"] == 1, traces["state"] == 3),
    "deet-lm": lambda traces: (traces["state"] == 1, traces["state"] == 3),
    "meabc-lm": lambda traces: [traces["equation_use"][..., n] == 1 for n in (2, 0)],
    "edev-lm": lambda traces: [traces["method_use"][..., n] > 1 / 3 for n in (0, 2)],
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", CHOICES)
def test_behaviour_switches_between_a_smooth_and_a_rugged_problem(name, quick_compile):
    algorithm = abcjax.algorithm(name, sources=40)
    if "period" in algorithm.settings():
        algorithm = abcjax.algorithm(algorithm, period=2)

    def shares(function):
        """How often it acts as on a smooth landscape, and how often as on a rugged one."""
        options = {"max_evals": 600, "runs": 8, "vectorized": True}
        result = abcjax.minimize(function, [(-5, 5)] * 2, algorithm, **options)
        return [choice[:, 50:].mean() for choice in CHOICES[name](result.history.traces)]

    on_bowl = shares(lambda x: ((x - 1) ** 2).sum(-1))
    on_noise = shares(lambda x: np.sin(1e6 * (x[:, 0] + np.pi * x[:, 1])))
    assert on_bowl[0] > 0.8 > 0.05 > on_bowl[1]
    # LM is about 0.7 on noise, so it often falls just short of a threshold of 2/3.
    assert on_noise[1] > 0.3 > 0.05 > on_noise[0]


def test_thresholds_out_of_order_are_refused():
    with pytest.raises(ValueError, match="must not exceed rugged_above"):
        abcjax.algorithm("deet-lm", smooth_below=0.8)
