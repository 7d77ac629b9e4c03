"""What is found out about code depends neither on where it is installed nor on a profiler."""

import cProfile
import importlib
import io
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import abcjax
from abcjax.tracing.effects import Watch
from abcjax.tracing.reach import is_users_file
from abcjax.variants.dry_run import code_identity

pytestmark = pytest.mark.usefixtures("quick_compile")

PACKAGE = """
from abcjax import BeeColony

CORNER, LOG = -4.5, []

class Corner(BeeColony):
    def cycle(self, dim):
        return self.forage(lambda colony, bees, context: 0 * colony.x + CORNER)

def record(colony):
    return {"corner": CORNER}

def logged(x):
    LOG.append(x)
    return x @ x
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    """A module as pip installs it, in a folder outside the environment."""
    (tmp_path / "corner.py").write_text(PACKAGE)
    (tmp_path / "corners-1.0.dist-info").mkdir()
    (tmp_path / "corners-1.0.dist-info" / "RECORD").write_text("corner.py,,\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("corner")
    del sys.modules["corner"]


@pytest.mark.thorough
def test_an_installed_algorithm_or_recorder_follows_its_edits(package):
    options = {"max_evals": 30, "jit": False}
    for package.CORNER in (-4.5, -5.0):
        result = abcjax.minimize(jnp.sum, [(-5, 5)] * 3, package.Corner(sources=8), **options)
        assert result.fun == 3 * package.CORNER
        result = abcjax.minimize(
            jnp.sum, [(-5, 5)] * 3, abcjax.ABC(sources=8), record=package.record, **options
        )
        assert result.history.traces["corner"][0, -1] == package.CORNER


def test_an_installed_objective_is_watched(package):
    watch = Watch(package.logged)
    package.logged(np.ones(3))
    assert watch.effect() == "changes 'LOG'"


def test_a_library_is_known_by_its_metadata(package, tmp_path):
    assert not is_users_file(package.__file__)
    assert is_users_file(str(tmp_path / "beside.py"))
    assert is_users_file(str(Path(np.__file__).parents[1] / "copied_in.py"))
    assert not is_users_file(pytest.__file__)
    assert not is_users_file(os.__file__)


def test_built_in_code_needs_no_trace():
    for name in [*abcjax.list_algorithms(), "abc+adam", "rlabc+lbfgs"]:
        assert code_identity(abcjax.algorithm(name), 3, np.float64, False) is None, name


def test_jax_outside_the_environment_is_no_users_code(tmp_path):
    code = (
        "import jax.numpy as jnp, numpy as np, optax\n"
        "from abcjax.tracing import effects, reach\n"
        "loss = lambda x: jnp.sum(jnp.sin(x)) + np.pi + optax.l2_loss(x).sum()\n"
        "watch = effects.Watch(loss)\n"
        "with watch.listening(): loss(np.ones(3))\n"
        "print(watch.effect(), len(list(reach.places(loss))) < 50)"
    )
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path], check=True)
    python = tmp_path / ("Scripts" if os.name == "nt" else "bin") / "python"
    folders = [str(Path(module.__file__).parents[1]) for module in (abcjax, jax)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(folders)}
    done = subprocess.run([python, "-c", code], env=environment, capture_output=True, text=True)
    assert done.stdout.split() == ["None", "True"], done.stderr


def watched(function):
    watch = Watch(function)
    with watch.listening():
        function()
    return watch.effect(), watch.drew()


def findings():
    calls = (lambda: io.StringIO().write("a"), lambda: np.random.default_rng().random(), int)
    return [watched(call) for call in calls]


def afterwards():
    pass


def test_profilers_hide_nothing_and_go_on():
    expected = [("writes output", False), (None, True), (None, False)]
    with cProfile.Profile() as profile:
        assert findings() == expected
        afterwards()
    assert afterwards.__code__ in [entry.code for entry in profile.getstats()]
    seen = []
    sys.setprofile(lambda frame, event, _: seen.append(frame.f_code))
    try:
        found = findings()
        afterwards()
    finally:
        sys.setprofile(None)
    assert (found, afterwards.__code__ in seen) == (expected, True)


def test_a_debugger_or_coverage_does_not_hide_the_line_of_a_draw():
    def draw():
        return np.random.rand()

    def tracer(*_):
        return None

    before = sys.gettrace()
    sys.settrace(tracer)
    try:
        line, after = Watch(draw).first_draw(draw), sys.gettrace()
    finally:
        sys.settrace(before)
    assert (line, after) == (f"{__file__}:{draw.__code__.co_firstlineno + 1}", tracer)
