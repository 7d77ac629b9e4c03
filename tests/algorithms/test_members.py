"""Rows that hold no member are NaN wherever the colony is reported."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import abcjax
from abcjax.core.state import reported_colony

pytestmark = pytest.mark.usefixtures("quick_compile")

BOUNDS = [(-5, 5)] * 2


def holed(x):
    return jnp.where(x[0] > 2, jnp.nan, (x * x).sum())


def census(colony):
    return {
        "points": (~jnp.isnan(colony.x).any(-1)).sum(),
        "values": (~jnp.isnan(colony.score.value)).sum(),
        "failed": jnp.isinf(colony.score.value).sum(),
    }


@pytest.mark.thorough
def test_the_record_and_the_result_hold_as_many_rows_as_the_population():
    algorithm = abcjax.LSHADE(sources=16)
    result = abcjax.minimize(
        holed, BOUNDS, algorithm, refine="lbfgs", max_evals=400, runs=2, record=census
    )
    traces = result.history.traces
    np.testing.assert_array_equal(traces["points"], traces["population"])
    np.testing.assert_array_equal(traces["values"], traces["population"])
    assert traces["failed"].max() > 0
    assert (traces["population"][:, -1] < 9).all()
    for reported in (result.runs.colony[..., 0], result.runs.colony_fun):
        np.testing.assert_array_equal(np.isfinite(reported).sum(-1), traces["population"][:, -1])


def test_a_given_point_is_no_member_until_the_first_colony_is_complete():
    search = abcjax.AskTell(BOUNDS, abcjax.DE(sources=6), x0=np.ones((6, 2)), max_evals=3)
    search.tell(np.zeros(3))
    result = search.result()
    assert np.isnan(result.runs.colony).all() and np.isnan(result.runs.colony_fun).all()

    state = jax.tree.map(lambda part: part[0], result._snapshot.state)
    traced = jax.jit(reported_colony)(result.algorithm, state.colony, state.ledger)
    assert np.isnan(traced.x).all()
