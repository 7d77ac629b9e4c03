"""The examples in the package's docstrings give what they show."""

import doctest
import importlib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import abcjax
from abcjax.algorithms import registry

PACKAGE = Path(abcjax.__file__).parent
MODULES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]


@pytest.mark.xdist_group("examples")  # they share their programs
@pytest.mark.parametrize("name", MODULES)
def test_examples(name, quick_compile, tmp_path, monkeypatch):
    plt.switch_backend("Agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_FAMILIES", dict(registry._FAMILIES))
    failed, tried = doctest.testmod(importlib.import_module(name), verbose=False)
    plt.close("all")
    assert tried and not failed
