"""Whole cycles against plain references: every point evaluated, and every colony."""

import jax.numpy as jnp
import numpy as np
import pytest

import abcjax
from abcjax.operators import Colony, Score
from tests.algorithms import plain_colonies as bees
from tests.algorithms import plain_guided as guided
from tests.algorithms import plain_rivals as rivals
from tests.algorithms.bench import computed, context
from tests.algorithms.scripted import DIM, followed, rugged, table, terraced

CYCLES = 24
COLONY = {"sources": 12, "limit": 5}
AGENTS = COLONY | {"patience": 2, "greediness": 0.5}
SEARCH = COLONY | {
    "period": 10,
    "sweeps": 3,
    "digits": 1,
    "tolerance": 0.01,
    "fallback_step": 0.1,
}
CLUSTERS = COLONY | {"period": 2, "cluster_size": 4}
REGIMES = {"sources": 12, "smooth_below": 0.35, "rugged_above": 0.55}
SWARM = {"sources": 8}
LEARNERS = SWARM | {"gap": 2, "leave": 2}

CASES = {
    "rlabc": ("rlabc", bees.RLABC, AGENTS, terraced),
    "rlabc as printed": (
        "rlabc",
        bees.RLABC,
        AGENTS | {"learning": "q-learning", "accept_ties": True},
        terraced,
    ),
    "rlabc-6": ("rlabc", bees.RLABC, COLONY | {"switching": "success", "window": 3}, rugged),
    "eabc": ("eabc", bees.EABC, COLONY, rugged),
    "rabc": ("rabc", bees.RABC, SEARCH, rugged),
    "erabc": ("erabc", bees.ERABC, SEARCH, rugged),
    "crabc": ("crabc", bees.CRABC, COLONY, rugged),
    "crabc as printed": ("crabc", bees.CRABC, COLONY | {"phi": "printed"}, rugged),
    "iabc": ("iabc", bees.IABC, COLONY | {"coordinates": 2}, rugged),
    "flabc": ("flabc", guided.FLABC, CLUSTERS, rugged),
    "flabc-lm": ("flabc", guided.FLABC, CLUSTERS | {"measure": "lm", "threshold": 0.15}, rugged),
    "flabc-il": ("flabc", guided.FLABC, CLUSTERS | {"measure": "il", "threshold": 0.1}, rugged),
    "flabc-ie": (
        "flabc",
        guided.FLABC,
        CLUSTERS | {"measure": "ie", "threshold": 0.75, "entropy_per": "point"},
        rugged,
    ),
    "meabc-lm": ("meabc-lm", guided.MEABCLM, REGIMES, rugged),
    "deet-lm": ("deet-lm", guided.DEETLM, REGIMES | {"patience": 2}, terraced),
    "ogabc": ("ogabc", rivals.OGABC, COLONY, rugged),
    "bcabc": ("bcabc", rivals.BCABC, COLONY, rugged),
    "pso": ("pso", rivals.PSO, SWARM, rugged),
    "fips": ("fips", rivals.FIPS, SWARM, rugged),
    "hpso-tvac": ("hpso-tvac", rivals.HPSOTVAC, SWARM, rugged),
    "clpso": ("clpso", rivals.CLPSO, LEARNERS, rugged),
    "olpso-g": ("olpso-g", rivals.OLPSOG, LEARNERS, rugged),
}


def assert_same(ours, plain, cycle):
    np.testing.assert_allclose(ours, plain, rtol=1e-6, atol=1e-9, err_msg=f"in cycle {cycle}")


@pytest.mark.parametrize("case", CASES)
def test_the_cycle_is_that_of_a_plain_reference(case):
    name, reference, settings, function = CASES[case]
    course = followed(abcjax.algorithm(name, **settings), function, CYCLES)
    plain = reference(function, **settings)
    plain.start(course.colonies[0].memory)
    for cycle, (points, colony) in enumerate(zip(course.points, course.colonies[1:], strict=True)):
        assert_same(points, plain.run(cycle, CYCLES), cycle)
        assert_same(colony.x, plain.x, cycle)
        assert_same(colony.trials, plain.trials, cycle)
        if case.startswith("rlabc") and "window" not in settings:
            assert_same(colony.memory.q, plain.q, cycle)
    # The run must have been through each of its landscapes.
    if name == "flabc":
        assert {float(colony.memory.smooth) for colony in course.colonies} == {0, 0.5, 1}
    if name == "meabc-lm":
        assert {colony.memory[0] for colony in course.colonies[1:]} == {0, 1, 2}
    if name == "deet-lm":
        assert {int(colony.memory.state) for colony in course.colonies[1:]} == {0, 1, 2}


@pytest.mark.parametrize(("dim", "changed"), [(30, 3), (31, 4)])
def test_iabc_changes_a_tenth_of_the_coordinates_in_both_phases(dim, changed):
    x = np.random.default_rng(0).random((20, dim), np.float32)

    def candidates(rng):
        colony = Colony(jnp.asarray(x), Score(jnp.zeros(20)), jnp.zeros(20, np.int32))
        return [one.propose(colony, context(rng, dim)).x for one in abcjax.IABC().cycle(dim)[:2]]

    for points in computed(candidates):
        assert set((points[:, None] != x).sum(-1).min(-1)) == {changed}


def test_pabc_searches_from_between_a_source_and_the_best_and_hands_back_to_that_source():
    settings = COLONY | {"period": 3, "rounds": 2, "tolerance": 0.0}
    course, plain = followed(abcjax.PABC(**settings), rugged, 9), rivals.PABC(rugged, **settings)
    for cycle, points in enumerate(course.points):
        moves = list(plain.run(cycle, 9))
        assert_same(points[: len(moves)], moves, cycle)
        searched = points[len(moves) :]
        assert len(searched) == (cycle % 3 == 2) * (1 + 2 * (DIM + 1) * 6)
        if searched:
            k = int(plain.u[0] * plain.n)
            first = plain.x[k] + table(cycle)[0, :DIM] * (plain.best - plain.x[k])
            assert_same(searched[0], first, cycle)
            point, value = min(map(plain.evaluate, searched), key=lambda pair: pair[1])
            assert value < rugged(first)
            if value < plain.f[k]:
                plain.put(k, point, value)
        assert_same(course.colonies[cycle + 1].x, plain.x, cycle)


def test_edev_lm_gives_most_members_to_the_method_that_lm_names():
    settings = {"sources": 20, "period": 2, "smooth_below": 0.4, "rugged_above": 0.5}
    course, winners = followed(abcjax.EDEVLM(**settings), rugged, 30), [0]
    for cycle, points in enumerate(course.points):
        before, after = course.colonies[cycle : cycle + 2]
        # The shares are 8, 6 and 6, and CoDE, the third method, makes three trials a member.
        assert len(points) == 20 + 2 * (8 if winners[-1] == 2 else 6)
        for i in np.flatnonzero((after.x != before.x).any(1)):
            assert (after.x[i] == points).all(1).any()
            assert rugged(after.x[i]) == after.score.value[i] <= before.score.value[i]
        assert after.score.value.min() == min(*before.score.value, *map(rugged, points))
        if cycle % 2:
            reading = guided.lm(after.x, after.score.value)
            winners.append(int(reading >= 0.4) + int(reading > 0.5))
        assert after.memory.winner == winners[-1]
    assert set(winners[1:]) == {0, 1, 2}
