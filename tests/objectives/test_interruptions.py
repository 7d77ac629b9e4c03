"""However a search ends, what was finished is kept and nothing is left running."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.pool import ThreadPool

import jax.numpy as jnp
import numpy as np
import psutil
import pytest

import abcjax
from abcjax.runtime import signals

pytestmark = [
    pytest.mark.usefixtures("quick_compile"),
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning"),
]

BOUNDS = [(-5, 5)] * 3
SMALL = abcjax.ABC(sources=12)


def sphere(x):
    return (x * x).sum(-1)


def search(fun=sphere, algorithm=SMALL, max_evals=200, **options):
    return abcjax.minimize(fun, BOUNDS, algorithm, max_evals=max_evals, **options)


def assert_same_runs(found, expected):
    for name in ("x", "fun", "nfev", "nit", "best_at", "colony", "status"):
        np.testing.assert_array_equal(getattr(found.runs, name), getattr(expected.runs, name), name)
    np.testing.assert_array_equal(found.history.fun, expected.history.fun)


def living():
    """This process's threads and children, but for loky's trackers, which serve all its pools."""
    children = [one for one in psutil.Process().children(recursive=True) if is_alive(one)]
    children = [one for one in children if "resource_tracker" not in " ".join(one.cmdline())]
    return {one.pid for one in children} | {one.ident for one in threading.enumerate()}


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def eventually(condition, seconds=60):
    end = time.monotonic() + seconds
    while not condition() and time.monotonic() < end:
        time.sleep(0.02)
    return condition()


class AlarmError(Exception):
    pass


def raise_alarm(*_):
    raise AlarmError


def ripples(x):
    return jnp.mean(jnp.sin(np.linspace(-3, 3, 600).reshape(-1, 3) @ x) ** 2) + sphere(x)


def uneven(x):
    time.sleep(0.004 * (x[0] % 1))
    return sphere(x)


PATHS = {
    "compiled": (ripples, {"runs": 3, "max_evals": 9000}, 6),
    "small job": (ripples, {"runs": 3, "max_evals": 2000}, 6),
    "host": (sphere, {"runs": 3, "max_evals": 1000, "jit": False}, 10),
    "workers": (uneven, {"runs": 2, "max_evals": 400, "workers": 2}, 2),
}


@pytest.mark.parametrize("path", PATHS)
def test_searches_interrupted_at_random_moments_resume_to_the_unbroken_result(
    path, request, tmp_path, monkeypatch
):
    fun, options, tries = PATHS[path]
    tries *= int(os.environ.get("ABCJAX_TEST_REPEATS", 1))
    if path == "compiled":
        request.getfixturevalue("whole_loop")
    monkeypatch.setattr("abcjax.execution.planning._MOST_CALLS_IN_ALL", 1e12)
    before = signal.signal(signal.SIGALRM, raise_alarm)
    request.addfinalizer(lambda: signal.signal(signal.SIGALRM, before))
    rng, marks = np.random.default_rng(7), []
    options = options | {"callback_every": 5}
    search(fun, **options | {"max_evals": 12, "workers": 1, "jit": path in list(PATHS)[:2]})
    unbroken = search(fun, callback=lambda _: marks.append(time.monotonic()), **options)
    alive, interruptions = living(), 0
    while interruptions < tries:
        number = [signal.SIGINT, signal.SIGALRM][interruptions % 2]
        delay = rng.uniform(0, 0.7) * (marks[-1] - marks[0])
        timer = threading.Timer(delay, os.kill, (os.getpid(), number))

        def start_timer(result, timer=timer):
            if timer.ident is None:
                timer.start()
            if "running" not in result.runs.status:
                timer.join()  # so that the signal cannot come after the search

        with pytest.raises((abcjax.Interrupted, AlarmError)) as caught:
            search(fun, callback=start_timer, **options)
        timer.join()
        assert isinstance(caught.value, AlarmError) == (number == signal.SIGALRM)
        so_far = getattr(caught.value, "result", None) or caught.value.abcjax_result
        assert so_far.fun == pytest.approx(float(fun(so_far.x)), rel=1e-5)
        assert eventually(lambda: living() <= alive, 5)
        so_far.save(tmp_path / "runs.npz")
        here = {"workers": 1, "jit": False} if path == "workers" else {}
        assert_same_runs(search(fun, resume=tmp_path / "runs.npz", **options | here), unbroken)
        interruptions += 1


def test_a_signal_waits_inside_a_deferral_and_not_in_the_users_code():
    steps = []
    with pytest.raises(KeyboardInterrupt), signals.deferred():
        signal.raise_signal(signal.SIGINT)
        steps.append("went on")
        signals.allowing(steps.append, "was called")
    assert steps == ["went on"]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def reversed_map(function, items):
    return map(function, items[::-1])


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("kind", [ZeroDivisionError, StopIteration, SystemExit])
@pytest.mark.parametrize("way", ["serial", "reversed", "pool", "executor"])
def test_any_exception_arrives_as_itself_and_no_finished_call_is_lost_or_repeated(
    way, kind, constrained, tmp_path
):
    seen, raised, lock = [], kind("mine"), threading.Lock()
    failures = [raised]

    def fragile(x):
        with lock:
            if len(seen) == 41 and failures:
                raise failures.pop()
            seen.append(x)
        return sphere(x)

    options = {
        "runs": 2,
        "jit": False,
        "constraints": (lambda x: 1 - x[0]) if constrained else None,
    }
    with ThreadPool(2) as pool, ThreadPoolExecutor(1) as executor:
        maps = {"serial": 1, "reversed": reversed_map, "pool": pool.map, "executor": executor.map}
        with pytest.raises(kind) as caught:
            search(fragile, workers=maps[way], **options)
    assert caught.value is raised
    raised.abcjax_result.save(tmp_path / "runs.npz")
    so_far = abcjax.load(tmp_path / "runs.npz")
    assert so_far.runs.nfev.sum() == len(seen)
    assert so_far.fun == min(sphere(x) for x in seen if x[0] >= 1 or not constrained)
    assert so_far.history.fun[so_far.best_run, -1] == so_far.fun
    resumed = search(lambda x: seen.append(x) or sphere(x), resume=so_far, **options)
    assert len(np.unique(seen, axis=0)) <= 400 <= len(seen) <= 400 + 8  # the checking calls
    assert_same_runs(resumed, search(**options))


def test_stop_iteration_from_a_vectorized_constraint_arrives_as_itself():
    with pytest.raises(StopIteration):
        search(vectorized=True, constraints=lambda x: next(iter(())))


def test_an_executor_that_hangs_does_not_outlast_the_deadline():
    release = threading.Event()

    def hanging(x):
        if x[0] == 4:
            release.wait(60)
        return sphere(x)

    search(jit=False)
    with ThreadPoolExecutor(2) as executor:
        result = search(hanging, x0=[[4, 0, 0], [0, 0, 0]], workers=executor.map, max_seconds=1)
        release.set()
    assert (result.fun, result.nfev, result.runs.status[0]) == (0, 11, "max_seconds")


def test_an_error_in_a_worker_arrives_as_itself_while_another_hangs():
    class SimulatorError(Exception):
        def __init__(self, code, place):
            super().__init__(f"code {code} at {place}")
            self.code = code

    def failing(x):
        if x[0] == 4:
            time.sleep(600)
        if x[0] == 3:
            raise SimulatorError(7, os.environ["JAX_PLATFORMS"])
        return sphere(x)

    alive = living()
    with pytest.raises(SimulatorError, match="code 7 at cpu") as caught:
        search(failing, x0=[[4, 0, 0], [0, 0, 0], [3, 0, 0]], workers=2)
    assert (caught.value.code, caught.value.abcjax_result.fun) == (7, 0)
    assert "in failing" in str(caught.value.__cause__)
    assert eventually(lambda: living() <= alive, 5)


DRIVER = """
import os, pathlib, signal, subprocess, abcjax
signal.signal(signal.SIGINT, signal.default_int_handler)
def stuck(x):
    subprocess.Popen(["sleep", "600"])
    pathlib.Path(f"{os.getpid()}.started").touch()
    return float(10**10**9)  # holds the interpreter's lock
try:
    abcjax.minimize(stuck, [(-5, 5)] * 3, abcjax.ABC(sources=12), workers=2)
except abcjax.Interrupted:
    print("interrupted")
"""


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
@pytest.mark.parametrize("number", [signal.SIGINT, getattr(signal, "SIGKILL", None)])
@pytest.mark.thorough
def test_workers_and_their_children_end_with_the_driver(number, tmp_path):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", DRIVER]
    with subprocess.Popen(command, cwd=tmp_path, start_new_session=True, **pipes) as driver:
        family = psutil.Process(driver.pid).children
        if number == signal.SIGINT:  # as a terminal sends it, while the workers are importing
            assert eventually(lambda: sum("LokyProcess" in str(p.cmdline()) for p in family()) == 2)
        else:
            assert eventually(lambda: len(list(tmp_path.glob("*.started"))) == 2)
        started = family(recursive=True)
        (os.killpg if number == signal.SIGINT else os.kill)(driver.pid, number)
        assert eventually(lambda: not any(map(is_alive, started)))
        output, errors = driver.communicate()
    assert "Traceback" not in errors
    assert output == "interrupted\n" * (number == signal.SIGINT)
