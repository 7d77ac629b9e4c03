"""The same study in other processes: killed and resumed, on several devices, and on Dask."""

import json
import os
import pickle
import re
import signal
import subprocess
import sys
import types

import pytest

from abcjax.algorithms import ABC
from abcjax.cli import main
from abcjax.execution import cluster
from abcjax.study import Study, load, runner, sweep
from abcjax.study.cluster import ClusterExecutor, by_program
from tests.study.helpers import SMALL, assert_same_cells, bowl_problem, stamps

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")

ENVIRONMENT = {**os.environ, "XLA_FLAGS": "--xla_backend_optimization_level=0"}  # compiles faster
MODEL = """
import os, signal
import jax.numpy as jnp
from abcjax.algorithms import ABC

CENTRE = jnp.array([0.1, 0.2, 0.3])

class Mine(ABC):
    pass

def loss(x):
    if os.environ.get("DOOMED_WORKER"):
        os.kill(os.getpid(), signal.SIGKILL)
    return jnp.sum((x - CENTRE) ** 2)
"""
STUDY = """
algorithms = "machine_model:Mine(sources=6)"
sweep = { limit = [2, 3, 5, 8, 13, 21] }
objective = "machine_model:loss"
bounds = [-2, 2]
dims = [3]
runs = 30
max_evals = 300
"""
KILLED_IN_A_WRITE = """
import os, signal, sys
from abcjax.cli import main
from abcjax.study import store

store._SECONDS_BETWEEN_TABLES = float("inf")  # so that only cells follow the manifest
writes = iter(range(int(sys.argv[1])))

def die(descriptor):
    if next(writes, None) is None:
        os.ftruncate(descriptor, 10)
        os.kill(os.getpid(), signal.SIGKILL)

os.fsync = die
main(sys.argv[2:])
"""


SUITE_ON_DEVICES = """
import json, threading
import abcjax
from abcjax import batch
from abcjax.execution import groups
from abcjax.compiling import programs

from abcjax.runtime import compat
compat.CPU_OPTIONS |= compat.QUICK_CPU_OPTIONS
real, held, all_compiling = groups.program_for, {}, threading.Barrier(4, timeout=600)

def program_for(setup, state, objective, device):
    all_compiling.wait()
    program = real(setup, state, objective, device)
    biases = [int(one.bias) for one in objective.objectives]
    held[device.id] = biases, objective.runs, " floor(" in program.as_text()
    return program

groups.program_for = program_for
problems = [abcjax.problem(f"cec2013/F{number}", 2) for number in (1, 2, 4, 5, 14)]
small = abcjax.algorithm("de", sources=4)
jobs = [batch.Job(one, small, range(3), max_evals=30) for one in problems]
assert all(result.nfev == 30 for _, result in batch.solve(jobs, batching="suite"))
print(json.dumps(list(held.values())))
"""


def python(*words, **environment):
    command = [sys.executable, *map(str, words)]
    return subprocess.run(command, env=ENVIRONMENT | environment, capture_output=True, text=True)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A folder with the study, its unbroken results, and the programs compiled for them."""
    home = tmp_path_factory.mktemp("home")
    (home / "machine_model.py").write_text(MODEL)
    (home / "study.toml").write_text(STUDY)
    done = python("-m", "abcjax", *words(home, home / "unbroken"))
    assert done.returncode == 0, done.stderr
    return home


def words(home, out):
    return ["run", str(home / "study.toml"), "--out", str(out), "--cache-dir", str(home / "cache")]


def assert_as_unbroken(home, out):
    assert (out / "runs.csv").read_text() == (home / "unbroken" / "runs.csv").read_text()
    assert_same_cells(load(out).cells, load(home / "unbroken").cells)


@pytest.mark.thorough
def test_a_repeated_command_compiles_nothing(home, tmp_path):
    programs = sorted((home / "cache").iterdir())
    done = python("-m", "abcjax", *words(home, tmp_path), JAX_LOG_COMPILES="1")
    assert "compilation of jit(subtract)" in done.stderr  # the checking calls are the user's own
    assert not re.search(r"compilation of jit\((advance|measure|_count_blanks)", done.stderr)
    assert sorted((home / "cache").iterdir()) == programs
    assert_as_unbroken(home, tmp_path)


@pytest.mark.thorough
def test_a_killed_study_resumes_and_redoes_nothing(home, tmp_path):
    finished = {}
    # In the manifest, in the third cell, and in the fifth.
    for writes, cells in ((0, 0), (3, 2), (3, 4)):
        done = python("-c", KILLED_IN_A_WRITE, writes, *words(home, tmp_path))
        assert done.returncode == -signal.SIGKILL, done.stderr
        assert stamps(tmp_path).items() >= finished.items()
        finished = stamps(tmp_path)
        assert len(finished) == cells
    assert python("-m", "abcjax", *words(home, tmp_path)).returncode == 0
    assert stamps(tmp_path).items() > finished.items()
    assert not list(tmp_path.rglob("*.partial"))
    assert_as_unbroken(home, tmp_path)


@pytest.mark.thorough
def test_four_devices_give_the_same_results(home, tmp_path):
    one_cell = ["--sweep", "limit=2"]
    done = python("-m", "abcjax", *words(home, tmp_path), *one_cell, JAX_NUM_CPU_DEVICES="4")
    assert "4 devices" in done.stderr
    assert_same_cells(load(tmp_path).cells, load(home / "unbroken").cells[:1])


@pytest.mark.thorough
def test_four_devices_each_compile_their_share_of_a_suite_at_once():
    done = python("-c", SUITE_ON_DEVICES, JAX_NUM_CPU_DEVICES="4")
    assert done.returncode == 0, done.stderr
    biases, runs, floors = zip(*json.loads(done.stdout), strict=True)
    assert sorted(map(len, biases)) == [1, 1, 1, 2]
    assert sorted(bias for some in biases for bias in some) == [-1400, -1300, -1100, -1000, -100]
    assert {count for some in runs for count in some} == {3}
    assert floors == tuple(-100 in some for some in biases)  # only Schwefel's function has one


@pytest.mark.thorough
def test_dask_survives_a_killed_worker_and_needs_no_shared_files(home, tmp_path):
    distributed = pytest.importorskip("distributed")
    private = "127.0.0.1:0"
    scheduler = {"dashboard": False, "dashboard_address": private}
    with distributed.LocalCluster(
        n_workers=0, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=scheduler
    ) as cluster:
        address = cluster.scheduler_address
        start = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--no-nanny"]
        start += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", private]
        start += ["--nthreads", "1", "--memory-limit", "0", "--local-directory", tmp_path]
        cache = {"ABCJAX_NO_CACHE": "0", "ABCJAX_CACHE_DIR": str(home / "cache")}
        doomed, survivor = (
            subprocess.Popen(start, cwd=tmp_path, env=ENVIRONMENT | cache | {"DOOMED_WORKER": fate})
            for fate in ("yes", "")
        )
        try:
            cluster.wait_for_workers(2, timeout=120)
            assert main([*words(home, tmp_path / "out"), "--scheduler", address]) == 0
            assert (doomed.wait(60), survivor.poll()) == (-signal.SIGKILL, None)
        finally:
            for worker in (doomed, survivor):
                worker.kill()
                worker.wait()
    assert_as_unbroken(home, tmp_path / "out")


def many_jobs():
    algorithms = [sweep(SMALL, limit=range(1, 12)), ABC(sources=7)]
    study = Study.grid(algorithms, [bowl_problem("a"), bowl_problem("b")], runs=1)
    return [task.job(range(1)) for task in study.tasks]


@pytest.mark.parametrize("workers", [0, 1, 3, 50])
def test_chunks_hold_each_job_once_and_one_program(workers):
    jobs, made = many_jobs(), []
    backlog = cluster.Backlog(by_program(jobs), 8)
    while backlog:
        made.append(backlog.take(workers))
    assert sorted(index for chunk in made for index in chunk) == list(range(24))
    assert all(len({jobs[index].algorithm.sources for index in chunk}) == 1 for chunk in made)
    assert len(made) >= min(workers, 24)


def test_late_workers_get_chunks_and_lost_ones_fail_only_their_cause(client, monkeypatch):
    import distributed

    jobs, sizes, real = many_jobs(), [], client.submit
    worker = types.SimpleNamespace(address="nowhere")
    victim = (jobs[3].algorithm, jobs[3].problem.function)

    def submit(function, *arguments, **options):
        if function is not cluster._checked:
            return real(function, **options)
        chunk, _ = pickle.loads(arguments[0])
        sizes.append(len(chunk))
        if len(sizes) == 2:
            monkeypatch.setattr(client, "nthreads", lambda: range(12))
        names = [(job.algorithm, job.problem.function) for job in chunk]
        lost = distributed.KilledWorker("chunk", worker, 3) if victim in names else None
        return real(_answers, len(chunk), lost, pure=False)

    monkeypatch.setattr(client, "submit", submit)
    outcomes = sorted(
        ClusterExecutor(cluster.Cluster(client)).solve(jobs, "auto", None), key=lambda one: one[0]
    )
    assert [index for index, _ in outcomes] == list(range(24))
    assert [index for index, outcome in outcomes if outcome != "done"] == [3]
    assert (sizes[:2], set(sizes[2:])) == ([8, 8], {1})


def _answers(count, lost):
    if lost:
        raise lost
    return [(place, "done") for place in range(count)]


def test_workers_choose_the_default_dtype_and_their_memory_limit_is_warned_of(client, monkeypatch):
    monkeypatch.setattr(cluster, "_introduce", lambda: cluster._Worker("tpu", "float32", 8, 1))
    monkeypatch.setattr(
        runner, "_compute", lambda work, *_: [runner.Failure(t, OSError()) for t, _ in work]
    )
    study = Study.grid(SMALL, bowl_problem("a")) + Study.grid(
        SMALL, bowl_problem("b"), dtype="float64"
    )
    with pytest.warns(UserWarning, match="--memory-limit 0"):
        results = runner.run(
            study.tasks, None, ClusterExecutor(cluster.Cluster(client)), "auto", False
        )
    assert [failure.task.dtype for failure in results.failures] == ["float32", "float64"]
