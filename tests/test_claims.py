import numpy as np
import pytest

from abcjax.report.chances import signed_rank, superiority
from abcjax.reproduce import Claims, Reproduction
from abcjax.reproduce.claims import CLAIMS
from abcjax.reproduce.pairwise import overall
from tests.test_reproduce import made_up, records, sample


def test_superiority_counts_pairs_of_runs():
    ours, theirs = np.array([1, 2, 2, np.inf]), np.array([2, 3, np.inf])
    pairs = (ours[:, None] < theirs) + (ours[:, None] == theirs) / 2
    assert superiority(ours, theirs) == pytest.approx(pairs.mean())


def test_signed_ranks():
    # All six lean one way, which 2 of the 2⁶ choices of sign do.
    assert signed_rank([0.6, 0.65, 0.7, 0.8, 0.9, 1, 0.5]) == (pytest.approx(2 / 64), True)
    assert signed_rank([0.4, 0.35, 0.3, 0.2, 0.1, 0]) == (pytest.approx(2 / 64), False)
    assert signed_rank([0.5, 0.5]) == signed_rank([0.3, 0.7]) == (1, False)


@pytest.mark.parametrize("paper", CLAIMS)
def test_both_sides_have_one_counted_budget(paper):
    for name in CLAIMS[paper]:
        tasks = Claims(paper, name).study.tasks
        ((evals, cycles),) = {(task.max_evals, task.max_cycles) for task in tasks}
        assert (bool(evals), cycles) == (True, None)
        if name == "shifted":
            assert min(np.abs(task.problem.minimizer).min() for task in tasks) > 0


@pytest.mark.parametrize("paper", CLAIMS)
def test_claims_and_tables_share_a_directory(paper):
    claims, tables = Claims(paper, quick=True).study, Reproduction(paper, "all", quick=True).study
    shared = len(claims.tasks) + len(tables.tasks) - len((claims + tables).tasks)
    assert shared == {"rlabc": 9 * 3, "flabc": 4 * 3}.get(paper, 0)


def test_verdicts():
    def errors(task):
        number = int(task.key.function[1:])
        lead = {"rlabc-1": 3, "rlabc-2": -3, "rlabc-3": 3 * (-1) ** number}.get(task.label, 0)
        return sample(10 + lead, 1) * (1e-13 if number <= 2 else 1)

    claims = Claims("rlabc", ["topologies"])
    report = claims.report(made_up(claims.study, errors)[:-1])
    assert [(r["wins"], r["ties"], r["losses"], r["verdict"]) for r in records(report)] == [
        ("26", "2", "0", "holds"),
        ("0", "2", "26", "reversed"),
        ("13", "2", "13", "not shown"),
        ("0", "27", "0", "not run"),
    ]
    alone, _ = signed_rank([1] * 26)
    assert float(records(report)[0]["p_holm"]) == pytest.approx(4 * alone)
    assert "| not run in full |" in report.render("markdown")
    assert {row["verdict"] for row in records(claims.report([]))} == {"not run"}


def test_a_claim_holds_only_if_all_its_comparisons_do():
    assert overall(["holds", "holds"]) == "holds"
    assert overall(["holds", "not shown"]) == "in part"
    assert overall(["reversed", "not shown"]) == "reversed in part"
