import re
import sys

import numpy as np
import optax
import pytest

from abcjax.algorithms import ABC, RLABC
from abcjax.algorithms.refined import refined
from abcjax.problems import Problem, problem
from abcjax.study import Study, Task, sweep
from abcjax.study.algorithms import label_of, resolve
from abcjax.study.description import Description, tasks_of
from abcjax.study.entries import describe
from tests.study.helpers import bowl_problem

CLEAN = """\
version = 1
runs = 5
evals_per_dim = 100
suite = "cec2013"
functions = ["F1", "F12"]
dims = [10, 30]

[[algorithms]]
name = "abc"
label = "Bienenvölker"
settings = { crossover = 0.25, update = "sequential" }

[[algorithms]]
name = "rlabc"
sweep = { discount = [0.1, 0.5], patience = [15] }
"""


@pytest.fixture
def read(tmp_path):
    def read(text, saved_as="utf-8", **options):
        path = tmp_path / "study.toml"
        path.write_bytes(text.encode(saved_as))
        return Study.from_toml(path, **options)

    return read


def described(study):
    return [(describe(task), task.runs) for task in study.tasks]


def test_a_grid_has_the_papers_defaults():
    tasks = Study.grid(["abc", RLABC(limit=50)], [problem("cec2013/F1", 10), bowl_problem()]).tasks
    assert [(t.label, t.runs, t.seed, t.max_evals) for t in tasks] == [
        ("abc", 30, 0, 100_000),
        ("abc", 30, 0, 30_000),
        ("rlabc(limit=50)", 30, 0, 100_000),
        ("rlabc(limit=50)", 30, 0, 30_000),
    ]
    assert Task("abc", bowl_problem(), max_cycles=10).max_evals is None


def test_a_sweep_is_labelled_by_the_swept_settings():
    swept = sweep("rlabc", patience=np.array([5, 15]), sources=[30, 60])
    assert list(swept) == [
        "rlabc(sources=30,patience=5)",
        "rlabc(sources=60,patience=5)",
        "rlabc(sources=30,patience=15)",
        "rlabc(sources=60,patience=15)",
    ]
    assert swept["rlabc(sources=30,patience=5)"] == RLABC(sources=30, patience=5)


@pytest.mark.parametrize(
    "chosen",
    [ABC(), ABC(crossover=1e-7), RLABC(switching="random", limit=9), RLABC(topologies=["ring"])],
)
def test_a_label_can_be_typed_back(chosen):
    assert resolve(label_of(chosen)) == chosen


def test_a_label_is_any_one_line():
    label = "a\xa0b 👨\u200d🔧"
    assert Study.grid({label: "abc"}, bowl_problem()).tasks[0].label == label
    with pytest.raises(ValueError, match="one line"):
        Study.grid({"a\nb": "abc"}, bowl_problem())


def test_repeated_cells_merge_only_if_they_agree():
    near = bowl_problem()
    joined = Study.grid("abc", near, runs=3) + Study.grid(["abc", "rlabc"], near, runs=5)
    assert [(task.label, task.runs) for task in joined.tasks] == [("abc", 5), ("rlabc", 5)]
    with pytest.raises(ValueError, match="listed twice"):
        Study.grid("abc", [near, bowl_problem(reach=3.0)])


def test_functions_of_one_name_are_not_taken_for_one():
    def optimizer(corner):
        return lambda fun, bounds, max_evals, seed, pick=None: fun(bounds[:, corner])

    def above(level):
        return Problem.from_function(np.sum, [(0, 1)], name="sum", constraints=lambda x: level - x)

    first, second, bowl = optimizer(0), optimizer(1), bowl_problem()
    assert len(Study.grid([first, first], bowl).tasks) == 1
    assert len(sweep(first, pick=[min, min, max])) == 2
    for make in (
        lambda: Study.grid([first, second], bowl),
        lambda: Study.grid(first, [above(0.1), above(0.2)]),
        lambda: Study.grid([refined(ABC(), optax.sgd(rate)) for rate in (0.1, 0.2)], bowl),
        lambda: sweep(first, pick=[lambda: 0, lambda: 1]),
    ):
        with pytest.raises(ValueError, match="listed twice"):
            make()


def test_the_clean_file(read):
    tasks = read(CLEAN).tasks
    assert {task.label: task.algorithm for task in tasks} == {
        "Bienenvölker": ABC(crossover=0.25, update="sequential"),
        "rlabc(patience=15,discount=0.1)": RLABC(discount=0.1),
        "rlabc(patience=15,discount=0.5)": RLABC(discount=0.5),
    }
    assert [(t.key.function, t.key.dim, t.max_evals, t.runs) for t in tasks] == 3 * [
        ("F1", 10, 1000, 5),
        ("F12", 10, 1000, 5),
        ("F1", 30, 3000, 5),
        ("F12", 30, 3000, 5),
    ]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_unicode_encodings(read, encoding):
    assert described(read(CLEAN.replace("\n", "\r\n"), encoding)) == described(read(CLEAN))


def test_legacy_encodings(read):
    with pytest.warns(UnicodeWarning, match="Windows-1252"):
        assert described(read(CLEAN, "cp1252")) == described(read(CLEAN))
    chinese = CLEAN.replace("Bienenvölker", "蜂群算法")
    with pytest.raises(ValueError, match="legacy code page"):
        read(chinese, "gbk")
    assert read(chinese, "gbk", encoding="gbk").tasks[0].label == "蜂群算法"


@pytest.mark.parametrize(
    "retype",
    [
        lambda text: "My study: ABC (2nd try)\n\n" + text,
        lambda text: text.replace("\n", "\n\n;;\n \t\n"),
        lambda text: text.upper().replace("BIENENVÖLKER", "Bienenvölker"),
        lambda text: text.replace(", ", "; "),
        lambda text: text.replace(", ", "; ").replace("0.", "0,"),
        lambda text: text.replace("0.25", "0,25"),
        lambda text: re.sub(r"(?m)(=.*)$", r"\1;", text),
        lambda text: re.sub(r'"(.*?)"', r"“\1”", text),
        lambda text: f"```toml\n{text}```\n",
        lambda text: re.sub(r"([\d.]+)(?=[],\n]| [}])", r'"\1"', text).replace("ö", "o\u0308"),
        lambda text: text.replace(" = ", "\xa0=\xa0"),
        lambda text: text.replace("algorithms", "algorithm").replace("_", "-"),
        lambda text: text.replace('["F1", "F12"]', '"F1, F12"').replace("100", "1e2"),
    ],
)
def test_files_as_people_type_them(read, retype):
    assert described(read(retype(CLEAN))) == described(read(CLEAN))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("= 100", "= 1,000", "line 3: 1,000 is ambiguous; write 1000 or 1.000"),
        ("= 100", "= 1.000", "line 3: 1.000 is ambiguous"),
        ("[0.1, 0.5]", "[0,1, 0,5]", "line 15: 0,1 is ambiguous"),
        ("[10, 30]", "10,30", "line 6"),
        ("version = 1\nruns = 5", "runs 5", "line 1"),
        ("version = 1", "version = 2", "version 2"),
        ("runs = 5", "rnus = 5", "no key 'rnus' .did you mean 'runs'"),
        ("runs = 5", "runs = 5\nRuns = 6", "runs twice"),
        ("runs = 5", "runs = 2.5", "runs must be a whole number"),
        ("runs = 5", "max_evals = 50", "not both"),
        ("runs = 5", "settings = { limt = 5 }", "no algorithm here has a setting 'limt'"),
        ("runs = 5", "bounds = [0, 1]", "bounds does not go with suite"),
        ('"cec2013"', "cec2013", "quotes.*line 4"),
        ("[15]", "[]", "at least one value"),
        ('["F1", "F12"]', "[]", "functions is empty"),
        ('name = "abc"', "", "needs a name"),
    ],
)
def test_what_cannot_be_read_is_named(read, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(CLEAN.replace(old, new))


def test_shared_settings_yield_to_an_algorithms_own(read):
    study = read("""
        algorithms = ["abc(limit=7)", "rlabc"]
        suite = "cec2013"
        functions = "F1"
        settings = { limit = 20 }
        sweep = { patience = [3, 4] }
    """)
    expected = [ABC(limit=7), RLABC(limit=20, patience=3), RLABC(limit=20, patience=4)]
    assert [task.algorithm for task in study.tasks] == expected


def test_own_code_is_found_beside_the_file(read, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.path", [*sys.path])
    (tmp_path / "beside_study.py").write_text(
        "import jax.numpy as jnp\n"
        "from abcjax.algorithms import ABC\n"
        "CENTRE = jnp.array(0.1)\n"
        "class Mine(ABC): pass\n"
        "def loss(x): return ((x - CENTRE) ** 2).sum()\n"
    )
    tasks = read("""
        algorithms = "beside_study:Mine(limit=5)"
        dims = [2]
        [[problems]]
        objective = "beside_study:loss"
        bounds = [-1, 1]
        [[problems]]
        objective = "beside_study.py:loss"
        name = "uneven"
        bounds = [[-1, 1], [0, 3]]
    """).tasks
    assert [tuple(task.key) for task in tasks] == [
        ("mine(limit=5)", "custom", "loss", 2),
        ("mine(limit=5)", "custom", "uneven", 2),
    ]
    assert tasks[1].problem.bounds.tolist() == [[-1, 1], [0, 3]]
    assert tasks[0].problem([0.1, 0.1]) == 0, "the module's constants were rounded to float32"


def test_ranges_of_functions_and_a_suites_own_dimensions():
    def keys(**table):
        return [task.key[2:] for task in tasks_of(Description(table))]

    assert keys(suite="cec2017", functions="9,1-4", dims=10) == [
        (f"F{n}", 10) for n in (9, 1, 3, 4)
    ]
    assert keys(suite="cec2022", functions="F1") == [("F1", 10), ("F1", 20)]
    with pytest.raises(ValueError, match="no function 31"):
        keys(suite="cec2017", functions="29-31")
