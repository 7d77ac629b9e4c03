"""``abcjax check`` passes where all is well, and fails on what a bad device would do."""

import sys
from dataclasses import replace

import numpy as np
import pytest

from abcjax import batch
from abcjax.checkup import machine, searches, values
from abcjax.cli import main
from abcjax.compiling import programs

pytestmark = [pytest.mark.usefixtures("quick_compile"), pytest.mark.xdist_group("check")]

VALUES = ["check", "--only", "values", "--suite", "iabc4"]


def with_cards(text, monkeypatch):
    monkeypatch.setattr(machine, "_LIST_CARDS", (sys.executable, "-Sc", f"print({text!r})"))


@pytest.fixture(autouse=True)
def no_cards(monkeypatch):
    with_cards("", monkeypatch)


@pytest.mark.parametrize("factor", [1, 1 + 1e-9, np.nan])
def test_one_wrong_value_fails_it(factor, monkeypatch, capsys):
    real = values._on_device

    def on_device(*arguments):
        found = real(*arguments)
        found[0, -1] *= factor
        return found

    monkeypatch.setattr(values, "_on_device", on_device)
    status, report = main(VALUES), capsys.readouterr().out
    assert status == ("FAILED" in report) == ("iabc4/ackley: " in report) == (factor != 1)
    assert ("All is well" in report, "jaxlib" in report) == (factor == 1, True)


def test_a_minimum_that_both_devices_miss_fails_it(monkeypatch, capsys):
    real = values.mismatches
    monkeypatch.setattr(
        values,
        "mismatches",
        lambda problems, *rest: real([replace(one, optimum=1.0) for one in problems], *rest),
    )
    assert main(VALUES) == 1
    assert "at its minimiser, and not 1" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        (lambda job: job, "All is well"),
        (lambda job: replace(job, max_evals=500), "made [500] evaluations"),
        (lambda job: replace(job, problem=replace(job.problem, bias=-1.0)), "where the CPU has"),
        (lambda job: replace(job, runs=[]), "ValueError: runs"),
    ],
)
def test_a_wrong_search_fails_it(fault, said, monkeypatch, capsys):
    real = batch.solve
    monkeypatch.setattr(batch, "solve", lambda jobs: real(map(fault, jobs)))
    monkeypatch.setattr(searches, "ALGORITHMS", ("de",))
    assert main(["check", "--only", "searches"]) == (said != "All is well")
    assert said in capsys.readouterr().out


def test_it_says_when_a_gpu_is_not_used(monkeypatch, capsys):
    assert machine.unused_gpu() is None
    with_cards("NVIDIA A100, 550.54", monkeypatch)
    for words in (VALUES, ["list", "devices"]):
        assert main(words) == 0
        assert "(NVIDIA A100), but JAX is not using it" in capsys.readouterr().out


def test_untested_options_are_only_for_a_gpu_whose_user_asks(monkeypatch, capsys):
    class Gpu:
        platform = "gpu"

    assert main(["check", "--whole-graph"]) == 2
    assert "needs a GPU" in capsys.readouterr().err
    assert not programs.options_for(Gpu)
    monkeypatch.setenv(programs.WHOLE_GRAPH, "1")
    assert "WHILE" in programs.options_for(Gpu)["xla_gpu_enable_command_buffer"]
