import gc
import os
from collections import defaultdict
from pathlib import Path

import pytest

# Subprocesses inherit this, so no test reads or writes the user's cache.
os.environ["ABCJAX_NO_CACHE"] = "1"

# Tracing makes millions of objects that live on, and collecting them often takes much of the time.
gc.set_threshold(100_000)


@pytest.fixture(autouse=True)
def every_checking_call(monkeypatch):
    """However busy the machine is."""
    monkeypatch.setattr("abcjax.evaluators.probes._SECONDS", float("inf"))


@pytest.fixture(scope="session")
def reference_data():
    """The folder of golden values and records, which are not distributed with the project."""
    folder = os.environ.get("ABCJAX_REFERENCE_DATA")
    if not folder or not Path(folder, "cec", "golden").is_dir():
        pytest.skip("no golden values here; set ABCJAX_REFERENCE_DATA to a folder that has them")
    return Path(folder)


@pytest.fixture
def quick_compile(monkeypatch):
    """Programs compile three times faster and run ten times slower, which suits tiny runs."""
    from abcjax.runtime import compat

    if os.environ.get("ABCJAX_TEST_LOOP") != "optimised":
        monkeypatch.setattr(compat, "CPU_OPTIONS", compat.CPU_OPTIONS | compat.QUICK_CPU_OPTIONS)


@pytest.fixture
def compilations(monkeypatch):
    """The names of the programs that the engine compiles from now on."""
    from abcjax.runtime import compat

    names, real = [], compat.compile_lowered

    def noting(lowered, options):
        names.append(lowered.as_text().partition(f"@jit_{compat.PROGRAM_PREFIX}")[2].split()[0])
        return real(lowered, options)

    monkeypatch.setattr(compat, "compile_lowered", noting)
    return names


@pytest.fixture
def whole_loop(monkeypatch):
    """However small a job is, the user's objective is compiled into its loop."""
    monkeypatch.setattr("abcjax.execution.planning._MOST_CALLS_IN_A_JOB", -1)
    monkeypatch.setattr("abcjax.execution.planning._calls_made", defaultdict(float))
