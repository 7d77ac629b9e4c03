"""Tuning: the rank test, the draws, the races, and `tune` as a user calls it."""

import json
import shutil

import numpy as np
import pytest

import abcjax
from abcjax import Choice, Integer, Real, batch, cli
from abcjax.study import Task, load, tune
from abcjax.study.tuning import steps
from abcjax.study.tuning.candidates import LEVELS, Candidates
from abcjax.study.tuning.racing import best_of, survivors
from abcjax.study.tuning.rank_model import RankModel

pytestmark = [pytest.mark.usefixtures("quick_compile"), pytest.mark.xdist_group("tuning")]

LIMIT = {"limit": Integer(1, 500, log=True)}
POOR = abcjax.ABC(sources=10, limit=1)
PROBLEMS = abcjax.suite("iabc4", 4)
SMALL = {"max_evals": 1500, "max_runs": 270, "runs": 8}


def test_the_rank_test_is_that_of_conovers_example():
    # Twelve homeowners rank four grasses (Conover, Practical Nonparametric Statistics, 5.8).
    # The sums are 38, 23.5, 24.5 and 34, and those that differ by over 11.49 are told apart.
    ranks = [
        [4, 4, 3, 3, 4, 2, 1, 2, 3.5, 4, 4, 3.5],
        [3, 2, 1.5, 1, 2, 2, 3, 4, 1, 1, 2, 1],
        [2, 3, 1.5, 2, 1, 2, 2, 1, 2, 3, 3, 2],
        [1, 1, 4, 4, 3, 4, 4, 3, 3.5, 2, 1, 3.5],
    ]
    assert survivors(np.transpose(ranks)).tolist() == [1, 2, 3]


def test_equal_candidates_are_seldom_dropped_and_tied_ones_never():
    noise = np.random.default_rng(0).normal(size=(400, 10, 6))
    assert 0.01 < np.mean([len(survivors(costs)) < 6 for costs in noise]) < 0.08
    assert survivors(np.zeros((10, 3))).tolist() == [0, 1, 2]


def test_runs_rank_by_violation_first_and_equal_runs_tie():
    found = steps.places(np.array([1, 0, 0, 0, np.inf]), np.array([-9, 2, np.inf, 2, np.inf]))
    assert found[1] == found[3] < found[2] < found[0] < found[4]


def test_draws_fill_their_space_and_a_shape_takes_few_values():
    space = {"sources": Integer(4, 400, log=True), "patience": Integer(1, 3)}
    space |= {"discount": Real(0.5, 1), "scout": Choice(["uniform", "dual-elite"])}
    base = abcjax.RLABC()
    drawn = Candidates(base, space).drawn([base], 600, 1, np.random.default_rng(0))
    sources, patience, discount, scout = ([getattr(one, n) for one in drawn] for n in space)
    assert base.sources in sources
    assert (len(set(sources)), min(sources), max(sources)) == (LEVELS, 4, 400)
    np.testing.assert_allclose(np.bincount(patience)[1:], 200, atol=40)
    np.testing.assert_allclose(np.quantile(discount, [0, 0.5, 1]), [0.5, 0.75, 1], atol=0.03)
    assert set(scout) == {"uniform", "dual-elite"}


def test_options_are_told_apart_in_whatever_form_they_are_given():
    base, options = abcjax.RLABC(), ["ring", ["random"], ["ring", "random"]]
    drawn = Candidates(base, {"topologies": Choice(options)}).drawn(
        [base], 50, 1, np.random.default_rng(0)
    )
    assert sorted(one.topologies for one in drawn) == [("random",), ("ring",), ("ring", "random")]


def test_the_model_discounts_one_lucky_step_and_weak_rivals_but_not_many_wins():
    base = abcjax.ABC()
    model = RankModel(Candidates(base, {"crossover": Real(0, 1)}))
    alive = [base.changed(crossover=n / 40) for n in range(41)]
    costs = np.tile(abs(np.arange(41) - 10.0), (8, 1))
    costs[:, 16] = -1
    model.observe(alive, costs, 0)
    assert model.best_first(alive)[0] in alive[9:13]
    for step in range(1, 9):
        model.observe(alive[28:], costs[:, 28:], step)
    assert model.best_first([alive[28], alive[1]])[0] == alive[1]
    for step in range(9, 39):
        model.observe(alive, costs, step)
    assert model.best_first(alive[12:])[0] == alive[16]


@pytest.mark.parametrize("seed", range(3))
def test_defaults_at_a_narrow_optimum_are_kept(seed):
    rng, base = np.random.default_rng(seed), abcjax.ABC(crossover=0.6543)

    def step(alive, number):
        costs = [-1.5 if one == base else 2 * one.crossover for one in alive]
        return np.array(costs) + rng.normal(size=(20, len(alive)))

    assert best_of(Candidates(base, {"crossover": Real(0, 1)}), step, 150, seed) == base


@pytest.mark.parametrize("seed", range(5))
def test_races_find_a_known_optimum_under_noise_within_their_budget(seed):
    rng, spent, numbers = np.random.default_rng(seed), [], []

    def step(alive, number):
        spent.append(len(alive))
        numbers.append(number)
        costs = [abs(one.discount - 0.8) + abs(np.log(one.limit / 700)) / 7 for one in alive]
        return np.array(costs) + rng.normal(0, 0.1, (10, len(alive))) + 99 * rng.random((10, 1))

    space = {"discount": Real(0, 1), "limit": Integer(2, 2000, log=True)}
    best = best_of(Candidates(abcjax.RLABC(), space), step, 300, seed)
    assert abs(best.discount - 0.8) < 0.1
    assert 350 < best.limit < 1400
    assert sum(spent) <= 300
    assert numbers == list(range(len(numbers)))


def test_tuning_mends_a_poor_setting_and_counts_what_it_spent(monkeypatch):
    jobs, solve = [], batch.solve
    monkeypatch.setattr(batch, "solve", lambda new, **more: jobs.extend(new) or solve(new, **more))
    found = tune(POOR, LIMIT, PROBLEMS, **SMALL)
    assert found.algorithm == POOR.changed(**found.settings)
    assert found.settings["limit"] > 10
    assert (found.trained[:3], found.held_out[:3]) == ((3, 0, 0), (1, 0, 0))
    assert found.trained.chance > 0.9
    raced = [job for job in jobs if job.settings]
    assert found.runs == sum(len(job.runs) for job in raced) <= 270
    assert found.evaluations == 1500 * found.runs
    assert {job.problem for job in raced} == set(PROBLEMS[:3])
    assert min(min(job.runs) for job in raced) == 8  # the comparison's runs are fresh
    assert f"limit={found.algorithm.limit}" in str(found)


def test_a_stopped_tuning_goes_on_and_repeats_no_step(tmp_path, monkeypatch):
    whole, computed, compute = tune(POOR, LIMIT, PROBLEMS, **SMALL), [], steps.Steps._compute

    def stopping(self, alive, runs):
        computed.append(runs)
        if len(computed) == 3:
            raise KeyboardInterrupt
        compute(self, alive, runs)

    monkeypatch.setattr(steps.Steps, "_compute", stopping)
    with pytest.raises(KeyboardInterrupt):
        tune(POOR, LIMIT, PROBLEMS, out=tmp_path, **SMALL)
    assert str(tune(POOR, LIMIT, PROBLEMS, out=tmp_path, **SMALL)) == str(whole)
    assert len(computed) == len(set(computed)) + 1
    assert len(load(tmp_path).cells) == 8
    with pytest.raises(ValueError, match="seed=0, not 1; use another directory"):
        tune(POOR, LIMIT, PROBLEMS, out=tmp_path, seed=1, **SMALL)

    path = tmp_path / "races.json"
    stored = path.read_text()
    path.write_text(stored.replace("1500", "1501", 1))
    with pytest.warns(UserWarning, match="damaged"):
        assert str(tune(POOR, LIMIT, PROBLEMS, out=tmp_path, **SMALL)) == str(whole)
    path.write_text(json.dumps(json.loads(stored) | {"version": 2}))
    with pytest.raises(ValueError, match="upgrade abcjax"):
        tune(POOR, LIMIT, PROBLEMS, out=tmp_path, **SMALL)


def test_a_host_function_with_constraints_tunes_a_setting_that_is_left_to_the_problem():
    def host(x):
        return float(np.sum(np.asarray(x) ** 2))

    with pytest.warns(UserWarning, match="host"):
        problem = abcjax.Problem.from_function(
            host, [(-5, 5)] * 2, name="own", constraints=lambda x: 1 - x[0]
        )
        space = {"sources": Choice([6])}
        found = tune("cmaes", space, problem, max_evals=100, max_runs=64, runs=4)
    assert (found.held_out, found.runs, found.evaluations) == (None, 64, 6400)


def test_races_of_the_first_version_are_replayed(tmp_path, monkeypatch, request):
    shutil.copy(request.config.rootpath / "tests/data/races-format-1.json", tmp_path / "races.json")
    monkeypatch.delattr(steps.Steps, "_compute")
    stored = steps.Steps([Task(POOR, PROBLEMS[0], max_evals=500)], ["limit"], 8, tmp_path)
    costs = stored([POOR, POOR.changed(limit=99)], 0)
    assert (costs[:, 0].tolist(), stored.evaluations) == ([1, 1, 1, 0, 1, 1, 1, 0], 8000)


def test_other_numbers_and_counts_of_candidates_compile_nothing(compilations):
    def solve(limits):
        settings = [{"limit": limit} for limit in limits]
        job = batch.Job(PROBLEMS[0], POOR, [0] * len(limits), max_evals=900, settings=settings)
        ((_, result),) = batch.solve([job])
        return result.runs.fun

    first = solve([1, 99, 1])
    compilations.clear()
    assert first[0] == first[2] == solve(range(11, 0, -1))[-1] != first[1]
    assert compilations == []


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"space": {}}, "a dict of 1 to 50 settings"),
        ({"space": {"limt": Integer(1, 9)}}, "no setting 'limt'"),
        ({"space": {"limit": (1, 9)}}, "one Real, Integer or Choice"),
        ({"space": {"limit": Real(1, 9)}}, "limit must be a whole number"),
        ({"space": {"sources": Integer(1, 9)}}, "colony of 2 to"),
        ({"space": {"scout": Choice(["uniform", "none"])}}, "scout must be one of"),
        ({"algorithm": abcjax.PolicyABC(), "space": {"parameters": Real(0, 1)}}, "not one number"),
        ({"problems": []}, "at least one"),
        ({"held_out": PROBLEMS[0]}, "both trained on and held out"),
        ({"max_runs": 71}, "max_runs must be"),
        ({"algorithm": abcjax.study.scipy_de}, "not an outside optimizer"),
    ],
)
def test_an_impossible_tuning_is_refused_before_anything_is_written(changes, message, tmp_path):
    given = {"algorithm": "abc", "space": LIMIT, "problems": PROBLEMS} | changes
    with pytest.raises((ValueError, TypeError), match=message):
        tune(**given, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("settings", "message"), [([{}], "as many"), ([{}, {"sources": 9}], "own")]
)
def test_a_job_refuses_settings_that_do_not_fit(settings, message):
    with pytest.raises(ValueError, match=message):
        batch.Job(PROBLEMS[0], POOR, [0, 1], settings=settings).check()


def test_the_command_gives_what_the_function_does(tmp_path, capsys):
    line = "tune abc(sources=10,limit=1) --suite iabc4 --dims 4 --max-evals 1500 --max-runs 270"
    words = [*line.split(), "--runs", "8", "--out", str(tmp_path), "--space"]
    assert cli.main([*words, "limit=1:500:log", "--held-out", PROBLEMS[3].function]) == 0
    assert capsys.readouterr().out == f"{tune(POOR, LIMIT, PROBLEMS, **SMALL)}\n"
    for wrong in ("limit=1:500:2", "limit=a:b", "limit=9:1", "limit=1.5:9", "limit"):
        assert cli.main([*words, wrong]) == 2
