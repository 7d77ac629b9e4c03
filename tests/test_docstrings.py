"""Public functions and classes have a docstring that names every argument and has an example."""

import doctest
import importlib
import inspect
import re

import pytest

import abcjax
from abcjax.execution.placement import describe_devices
from abcjax.report import Report
from abcjax.reproduce import Claims, Reproduction
from abcjax.study import Study
from tests.released.surface import MODULES

METHODS = (
    abcjax.Problem.from_function, abcjax.Result.save, abcjax.Result.plot, abcjax.Fit.plot,
    Study.grid, Study.from_toml, Study.plan, Study.run, Report.render, Report.save,
    Claims.report, Reproduction.report,
)  # fmt: skip


def public():
    for module in map(importlib.import_module, sorted(set(MODULES) - {"abcjax.cli"})):
        names = getattr(module, "__all__", None) or [
            name for name, x in vars(module).items() if inspect.getmodule(x) is module
        ]
        for thing in (getattr(module, name) for name in names if not name.startswith("_")):
            if inspect.isclass(thing) or inspect.isfunction(inspect.unwrap(thing)):
                yield thing


def is_named_algorithm(thing):
    """These share the example of ``algorithm``, and the manual lists their settings."""
    return thing in {type(abcjax.algorithm(name)) for name in abcjax.list_algorithms()}


def each(things):
    return pytest.mark.parametrize("thing", things, ids=lambda thing: thing.__qualname__)


PUBLIC = list(dict.fromkeys(public()))
DESCRIBED = [thing for thing in PUBLIC if not is_named_algorithm(thing)]


@each([*PUBLIC, *METHODS])
def test_it_opens_with_a_sentence(thing):
    assert (thing.__doc__ or "").partition("\n")[0].endswith(".")


@each([thing for thing in (*DESCRIBED, *METHODS) if thing is not abcjax.maximize])
def test_it_names_its_arguments_and_no_others(thing):
    text = inspect.getdoc(thing).partition("Examples:")[0]
    real = {name for name in inspect.signature(thing).parameters if not name.startswith("_")}
    section = re.search(r"^(?:Args|Attributes):\n((?: .*\n?)+)", text, re.MULTILINE)
    listed = set(re.findall(r"^    \**(\w+):", section[1], re.MULTILINE)) if section else set()
    assert real - {"self"} - listed - set(re.findall(r"``(\w+)", text)) == set()
    assert listed - real == set()


def test_maximize_may_refer_to_the_arguments_of_minimize():
    assert inspect.signature(abcjax.maximize) == inspect.signature(abcjax.minimize)


# A run is shown by the functions that make one, and the devices differ from machine to machine.
@each([thing for thing in DESCRIBED if thing not in (abcjax.pure.Run, describe_devices)])
def test_it_has_an_example(thing):
    assert doctest.DocTestParser().get_examples(thing.__doc__.partition("Examples:\n")[2])
