"""``pure.start``, ``ask`` and ``tell`` in the user's own loops."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import abcjax
from abcjax import pure
from abcjax.runtime import compat
from tests.execution import accelerator

QUICK = compat.known_options(compat.QUICK_CPU_OPTIONS)
BOUNDS = np.array([(-5, 5), (-1, 9), (2, 2), (-3, 4)], float)
CENTRE = (1.5, 3.0, 2.0, -1.0)  # JAX would keep a shared array in one test's precision
SMALL = abcjax.ABC(sources=6, limit=3)
KEY = jax.random.key(3)


def jit(function):
    return jax.jit(function, compiler_options=None if accelerator.OPTIMISED else QUICK)


def bowl(x):
    return ((x - np.array(CENTRE)) ** 2).sum(-1)


def by_hand(run, evaluate):
    """The finished run, the rows that it wanted, and how far any row lay outside the box."""

    def step(carry):
        run, count, outside = carry
        x, wanted = pure.ask(run)
        values, *constraints = evaluate(x)
        run = pure.tell(run, jnp.where(wanted, values, -1e9), *constraints)
        beyond = jnp.maximum(BOUNDS[:, 0] - x, x - BOUNDS[:, 1]).max()
        return run, count + wanted.sum(), jnp.maximum(outside, beyond)

    return jax.lax.while_loop(lambda carry: ~carry[0].done, step, (run, 0, 0.0))


@pytest.mark.parametrize(
    "name", abcjax.list_algorithms() if accelerator.OPTIMISED else ["rlabc", "hive", "jso"]
)
def test_a_loop_by_hand_has_the_values_of_a_whole_run_and_spends_the_budget(name):
    algorithm = abcjax.algorithm(name, sources=20)
    algorithm = algorithm.changed(limit=6) if "limit" in algorithm.settings() else algorithm
    if algorithm.takes_gradients:
        algorithm = algorithm.changed(gradient="differences")  # all that ask and tell can give

    def both(key):
        options = {"key": key, "algorithm": algorithm, "max_evals": 603}
        ours = by_hand(pure.start(BOUNDS, **options), lambda x: [bowl(x)])
        return ours, pure.run(bowl, BOUNDS, **options)

    with jax.enable_x64(True):
        (run, count, outside), whole = jit(both)(KEY)
        assert (count, run.nfev, whole.nfev, run.nit, outside) == (603, 603, 603, whole.nit, 0)
        np.testing.assert_allclose(run.colony.x, whole.colony.x, rtol=1e-9)
        np.testing.assert_allclose([run.fun, whole.fun], bowl(np.array(run.x)), rtol=1e-6)


def test_each_run_of_a_batch_keeps_its_own_budget_constraint_integers_and_sign():
    def solve(key, budget, floor):
        options = {"integrality": [False, True, False, False], "constrained": True}
        run = pure.start(
            BOUNDS, key=key, algorithm=SMALL, max_evals=budget, maximize=True, **options
        )
        return by_hand(run, lambda x: [7 - bowl(x - 0.25), floor - x[:, 0]])

    budgets, floors = np.array([1500, 1777, 4]), np.array([2.5, -9, 9])
    runs, counts, outside = jit(jax.vmap(solve))(jax.random.split(KEY, 3), budgets, floors)
    assert counts.tolist() == runs.nfev.tolist() == budgets.tolist()
    assert (runs.x[:, 1] % 1 == 0).all() and not outside.any()
    assert (runs.violation > 0).tolist() == [False, False, True]
    np.testing.assert_allclose(runs.fun, 7 - bowl(runs.x - 0.25), rtol=1e-5)
    np.testing.assert_allclose(runs.x[:2, :2], [[2.5, 3], [1.75, 3]], atol=0.2)


def test_a_scan_carries_the_users_state_and_pytrees_and_a_finished_run_stands_still():
    bounds = ({"w": -np.ones((2, 2)), "b": -1.0}, {"w": np.ones((2, 2)), "b": 1.0})

    def step(carry, _):
        run, lowest = carry
        points, wanted = pure.ask(run)
        values = jnp.where(points["b"] > 0, jnp.nan, points["w"].sum((1, 2)) + points["b"])
        lowest = jnp.fmin(lowest, jnp.nanmin(jnp.where(wanted, values, jnp.nan)))
        return (pure.tell(run, values), lowest), wanted.sum()

    def search(key):
        start = pure.start(bounds, key=key, algorithm=abcjax.DE(sources=6), max_evals=50)
        return jax.lax.scan(step, (start, jnp.inf), length=11)

    (run, lowest), counts = jit(search)(KEY)
    assert counts.tolist() == [6] * 8 + [2, 0, 0]
    assert run.fun == lowest == pytest.approx(run.x["w"].sum() + run.x["b"])


def test_a_target_and_x0_may_be_traced():
    def solve(x0, target):
        run = pure.start(BOUNDS, key=KEY, algorithm=abcjax.DE(sources=6), x0=x0, target=target)
        return by_hand(run, lambda x: [bowl(x)])[0]

    run = jit(solve)(CENTRE + np.array([0.5, 0, 0, 0]), 0.3)
    assert (run.nfev, run.fun) == (6, 0.25)


def test_slips_are_named():
    def started(**options):
        return jax.eval_shape(lambda: pure.start(BOUNDS, key=KEY, algorithm=SMALL, **options))

    def batch():
        return jax.vmap(lambda key: pure.start(BOUNDS, key=key, algorithm=SMALL))(KEY[None])

    free, held, six = started(), started(constrained=True), np.zeros(6)
    for call, run, said in (
        (lambda run: pure.tell(run, six[:5]), free, "a row for each of the points"),
        (lambda run: pure.tell(run, np.zeros((6, 4))), free, "a row for each of the points"),
        (lambda run: pure.tell(run, six, six), free, "constrained=True"),
        (lambda run: pure.tell(run, six), held, "constrained=True"),
        (lambda run: pure.tell(run, six, np.zeros((2, 6))), held, "constraints must have a row"),
        (lambda run: pure.tell(run, six, six > 0), held, "real numbers"),
        (pure.step, free, "ask and tell"),
        (lambda _: pure.ask(batch()), None, r"jax.vmap\(pure.ask\)"),
        (lambda _: pure.ask(pure.init(bowl, BOUNDS, key=KEY, algorithm=SMALL)), None, "pure.start"),
        (lambda _: pure.start(BOUNDS, key=KEY, algorithm="abc+lbfgs"), None, "needs gradients"),
    ):
        with pytest.raises((TypeError, ValueError), match=said):
            jax.eval_shape(call, run)


SHARDED = """
import jax, numpy as np, pytest
from jax.sharding import NamedSharding, PartitionSpec as P
import abcjax
from abcjax import pure

options = {"bounds": [(-5, 5)] * 2, "algorithm": abcjax.DE(sources=4), "max_evals": 30}

def distance(x, centre):
    return ((x - centre) ** 2).sum(-1)

def solve(key, centre):
    def step(run):
        return pure.tell(run, distance(pure.ask(run)[0], centre))
    run = jax.lax.while_loop(lambda run: ~run.done, step, pure.start(key=key, **options))
    return run.fun, pure.run(lambda x: distance(x, centre), key=key, **options).fun

mesh, batch = jax.make_mesh((2,), ("runs",)), jax.vmap(solve)
inputs = jax.random.split(jax.random.key(0), 4), np.arange(8.0).reshape(4, 2)
sharded = jax.device_put(inputs, NamedSharding(mesh, P("runs")))
expected = np.array(jax.jit(batch)(*inputs))
np.testing.assert_allclose(*expected, rtol=1e-5)
mapped = jax.shard_map(batch, mesh=mesh, in_specs=P("runs"), out_specs=P("runs"))
with jax.set_mesh(mesh):
    for function in (batch, mapped):
        found = jax.jit(function)(*sharded)
        assert [len(one.sharding.device_set) for one in found] == [2, 2]
        np.testing.assert_allclose(found, expected, rtol=1e-5)
    assert abcjax.minimize(distance, args=1.0, **options).nfev == 30

def summed(key, centre):
    return pure.run(lambda x: jax.lax.psum(distance(x, centre[0]), "runs"), key=key[0], **options)

with pytest.raises(ValueError, match="collective.*pure.ask"):
    jax.jit(jax.shard_map(summed, mesh=mesh, in_specs=P("runs"), out_specs=P()))(*sharded)
"""


@pytest.mark.thorough
def test_sharded_inputs_pass_jaxs_default_checks():
    flags = "--xla_force_host_platform_device_count=2 --xla_backend_optimization_level=0"
    environment = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", SHARDED], env=environment, check=True)
