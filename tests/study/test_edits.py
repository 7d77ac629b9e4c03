"""Code without a trace: every kind of edit is noticed, and an unchanged program resumes.

The objectives are noisy, so that no edit shows in their values.
"""

import importlib
import os
import shutil
import signal
import subprocess
import sys
import threading
import types

import numpy as np
import pytest

from abcjax import Problem
from abcjax.study import Study, load, signatures
from abcjax.study.store import Store
from tests.study.helpers import SMALL, stamps

pytestmark = [
    pytest.mark.usefixtures("quick_compile"),
    pytest.mark.filterwarnings("ignore:JAX cannot trace"),
    pytest.mark.xdist_group("changes"),
]

LOSS = """
import collections, configparser, dataclasses, functools, itertools, logging, os, time, types
import numpy as np
{setup}
LOG, MEMO, TICKS, CALLS, BEST = [], {{}}, itertools.count(), 0, np.inf
STATE, NOISE = {{"calls": 0, "scale": 2}}, np.random.default_rng()

def loss(x):
    global CALLS, BEST
    value = float(x @ x + STATE["scale"] * {term} + NOISE.normal())
    CALLS, BEST, MEMO[tuple(x)] = CALLS + 1, min(BEST, value), value
    STATE["calls"] += 1
    LOG.append((time.time(), next(TICKS), STATE))
    logging.getLogger("loss").debug("%s", value)
    with open("log.txt", "a") as file:
        print(value, file=file)
    return value
"""
# Each has the number 11 somewhere, which is edited.
IN_MEMORY = {
    "dict": ("P = {'a': {'b': 11}}", "P['a']['b']"),
    "string": ("MODE = 'v11'", "int(MODE[1:])"),
    "long list": ("L = [0] * 5000 + [11] + [0] * 5000", "sum(L)"),
    "long list of lists": ("L = [[0]] * 500 + [[11]] + [[0]] * 500", "L[500][0]"),
    "set": ("S = {'a', 'b', '11'}", "('11' in S)"),
    "class": ("class C:\n    k = 11\nclass D(C): pass", "D.k"),
    "dataclass": ("@dataclasses.dataclass(slots=True)\nclass C:\n    k: int\nc = C(11)", "c.k"),
    "default": ("def f(a=11, *, b=0): return a", "f()"),
    "closure": ("f = (lambda k: lambda: k)(11)", "f()"),
    "partial": ("f = functools.partial(max, 11)", "f(0)"),
    "cached": ("@functools.cache\ndef f(): return 11", "f()"),
    "beside a counter": (
        "N = types.SimpleNamespace(n=0, k=11)",
        "(setattr(N, 'n', N.n + 1) or N.k)",
    ),
    "in a cache": ("M = {'k': 11}", "M.setdefault(x[0], M['k'])"),
    "table": ("import pandas as pd\nT = pd.DataFrame({'a': [11], 'b': ['c']})", "T['a'].sum()"),
    "masked": ("A = np.ma.array([1, 2], mask=[11 % 2, 0])", "A.sum()"),
    "parser": ("C = configparser.ConfigParser({'k': '11'})", "C.getint('DEFAULT', 'k')"),
    "pattern": ("import re\nR = re.compile('11')", "bool(R.match('11'))"),
    "seed": ("R = np.random.default_rng(11)", "R.normal()"),
    "environment": ("os.environ['K'] = '11'", "int(os.environ['K'])"),
}
HELPER = "TABLE = {'k': 11}\ndef f():\n    return TABLE['k']\n"
INSTALLED = {
    "site-packages/aid-1.0.dist-info/METADATA": "Name: aid\nVersion: 1.0\n",
    "site-packages/aid-1.0.dist-info/RECORD": "aid.py,,\naid-1.0.dist-info/RECORD,,\n",
}
UPGRADED = {name: text.replace(": 1.0", ": 11") for name, text in INSTALLED.items()}
LATE = "def g():\n    import aid\n    return aid.f()"
LAZY = """
D = None
def g():
    global D
    D = D or [np.loadtxt("d" + os.extsep + "txt")]
    return D[0]
"""
ON_DISK = {
    "helper": ("import aid", "aid.f()", {"aid.py": HELPER}),
    "imported late": (LATE, "g()", {"aid.py": HELPER}),
    "not yet imported": (LATE, "(x[0] > 9 and g())", {"aid.py": HELPER}),
    "read at import": ("D = np.loadtxt('d' + os.extsep + 'txt')", "D", {"d.txt": "11"}),
    "loaded once": (LAZY, "g()", {"d.txt": "11"}),
    "read at each call": ("", "np.loadtxt('d.txt')", {"d.txt": "11"}),
    "in a folder": ("F = 'data'", "np.loadtxt(os.path.join(F, 'd.txt'))", {"data/d.txt": "11"}),
    "copied in": ("from aid import f", "f()", {"site-packages/aid.py": HELPER}),
    "installed": (LATE, "g()", {"site-packages/aid.py": HELPER, **INSTALLED}),
    "upgraded": ("from aid import f", "f()", {"site-packages/aid.py": "f = lambda: 0", **UPGRADED}),
}


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Runs code as a notebook would in a new process, among some files. Gives its variables."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), str(tmp_path / "site-packages"), *sys.path])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("K", "")

    def execute(code, files=None):
        for name, text in (files or {}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        sys.modules.pop("aid", None)
        importlib.invalidate_caches()
        variables = {"__name__": "__main__"}
        exec(compile(code, "<cell>", "exec"), variables)
        return types.SimpleNamespace(**variables)

    yield execute
    sys.modules.pop("aid", None)


def study_of(fun, algorithm=SMALL, **options):
    problem = Problem.from_function(fun, [(-2, 2)] * 3, name="loss", **options)
    return Study.grid({"small": algorithm}, problem, runs=1, max_evals=18)


def assert_resumes(study):
    assert "To compute: 0 of" in study.plan("results")


def assert_asks(study, named=""):
    with pytest.raises(ValueError, match=f"other code.*{named}.*--redo small.*--keep small"):
        study.plan("results")


@pytest.mark.parametrize("kind", [*IN_MEMORY, *ON_DISK])
def test_an_edit_is_noticed_and_nothing_else(kind, start):
    setup, term, files = ON_DISK.get(kind) or (*IN_MEMORY[kind], {})
    code = LOSS.format(setup=setup, term=term)
    loss = start(code, files).loss
    assert not study_of(loss).run("results").failures
    assert_resumes(study_of(loss))
    commented = {name: f"# new\n\n{text}" for name, text in files.items() if name.endswith(".py")}
    relaid = code.replace("float(x @ x", "float(  # new\n\n    x @ x")
    assert_resumes(study_of(start(relaid, commented).loss))
    assert_asks(study_of(start(code.replace('"scale": 2', '"scale": 3')).loss), "STATE")
    edited = {name: text.replace("11", "12") for name, text in files.items()}
    assert_asks(study_of(start(code.replace("11", "12"), edited).loss))


def test_a_variable_set_in_an_installed_library_counts(start):
    code = LOSS.format(setup="import aid", term="aid.f()")
    loss = start(code, {"site-packages/aid.py": HELPER, **INSTALLED}).loss
    study_of(loss).run("results")
    sys.modules["aid"].TABLE["k"] = 12
    assert_asks(study_of(loss), "aid.TABLE")


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_a_library_that_is_compiled_again_counts(start):
    def build(number):
        command = ["cc", "-shared", "-fPIC", "-x", "c", "-", "-o", "new.so"]
        subprocess.run(command, input=f"int f() {{ return {number}; }}", text=True, check=True)
        os.replace("new.so", "f.so")
        setup = "import ctypes\nf = ctypes.CDLL(os.path.abspath('f.so')).f"
        return study_of(start(LOSS.format(setup=setup, term="f()")).loss)

    build(11).run("results")
    assert_resumes(build(11))
    assert_asks(build(12), "f.so")


def test_constraints_and_the_functions_of_an_outside_optimizer_count(start):
    code = LOSS.format(setup="EDGE, STEP, WIDTH = [11], [22], [33]", term="0")
    code = code.replace("itertools.count()", "iter(range(10**6))") + (  # workers need a pickle
        "def limit(x): return x[0] - EDGE[0] + NOISE.normal()\n"
        "def step(): return 1 / STEP[0]\n"
        "def walk(fun, bounds, max_evals, seed, rule=None): fun(bounds[:, 0] / WIDTH[0] * rule())"
    )

    def study(code):
        own = start(code)
        walk = own.functools.partial(own.walk, rule=own.step)
        return study_of(own.loss, walk, constraints=own.limit)

    assert not study(code).run("results").failures
    assert_resumes(study(code))
    for number, name in (("11", "EDGE"), ("22", "STEP"), ("33", "WIDTH")):
        assert_asks(study(code.replace(number, "44")), name)


def test_a_log_that_only_a_later_cell_writes_to_does_not_count(start):
    setup = "RARE = []"
    loss = start(LOSS.format(setup=setup, term="bool(CALLS == 60 and RARE.append(1))")).loss
    first = study_of(loss)
    first.run("results")
    (first + Study.grid({"later": SMALL}, first.tasks[0].problem, runs=4, max_evals=18)).run(
        "results"
    )
    assert loss.__globals__["RARE"]
    assert_resumes(first)


def test_an_edited_rule_for_a_derivative_counts(start):
    code = "import jax\nloss = jax.custom_jvp(lambda x: x @ x)\n"
    code += "loss.defjvp(lambda x, dx: (x[0] @ x[0], 11 * x[0] @ dx[0]))"

    def trace(code):
        (task,) = study_of(start(code).loss, "abc+adam").tasks
        return signatures.of_task(task)["objective"].trace

    assert trace(code) != trace(code.replace("11", "12"))


@pytest.mark.parametrize("ending", [KeyboardInterrupt, OSError])
def test_an_interrupted_study_keeps_its_cells_and_leaves_no_thread(
    ending, tmp_path, monkeypatch, capfd
):
    def put(store, entry, real=Store.put):
        real(store, entry)
        monkeypatch.undo()
        if ending is OSError:
            raise OSError("no space")
        signal.raise_signal(signal.SIGINT)

    problems = [Problem.from_function(np.ptp, [(-2, 2)] * 3, name=name) for name in "abcd"]
    study, threads = Study.grid(SMALL, problems, runs=1, max_evals=18), set(threading.enumerate())
    monkeypatch.setattr(Store, "put", put)
    with pytest.raises(ending):
        study.run(tmp_path)
    assert set(threading.enumerate()) <= threads
    assert "Traceback" not in capfd.readouterr().err
    kept = stamps(tmp_path)
    assert len(kept) == len(load(tmp_path).cells) == 1
    assert len(study.run(tmp_path).cells) == 4
    assert kept.items() <= stamps(tmp_path).items()
