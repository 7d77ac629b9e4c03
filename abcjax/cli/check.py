"""Check that this machine's devices compute correctly, and time them.

It compares the suites' values with the CPU's, runs the main algorithms against known results, and
times a table. The report is for pasting into a bug report. The exit status is 1 on a mismatch.
"""

import argparse
import contextlib
import os
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from abcjax import problems
from abcjax.checkup import machine, searches, values
from abcjax.compiling.programs import WHOLE_GRAPH
from abcjax.core.options import read_dtype
from abcjax.execution import placement
from abcjax.runtime.process import host_device
from abcjax.text.plain import counted

_PARTS = ("values", "searches", "table")
_DIM = 10
_MOST_FAULTS_SHOWN = 5

Check = Callable[[], tuple[str, Iterable[str]]]
"""Gives what was checked, and its faults."""


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--only", choices=_PARTS, action="append", help="just this part; may be repeated")
    add("--suite", action="append", help="compare just this suite's values; may be repeated")
    add("--dtype", choices=("float64", "float32"), help="default: float64, except on a TPU")
    add(
        "--whole-graph",
        action="store_true",
        help=f"on a GPU, try the untested XLA options that {WHOLE_GRAPH}=1 turns on",
    )


def run(args: argparse.Namespace) -> int:
    try:
        device = placement.lanes()[0]
    except (RuntimeError, AssertionError) as error:
        raise ValueError(
            f"JAX cannot start on {os.environ.get('JAX_PLATFORMS')}: {error}"
        ) from error
    if args.whole_graph and device.platform != "gpu":
        reason = machine.unused_gpu() or "there is none here"
        raise ValueError(f"--whole-graph needs a GPU: {reason}")
    dtype, started, failed = read_dtype(args.dtype), time.perf_counter(), 0
    checks = list(_checks(args, dtype))
    with _variable(WHOLE_GRAPH, "1") if args.whole_graph else contextlib.nullcontext():
        for name, fact in [*machine.facts(), ("dtype", dtype.name)]:
            _show(name, fact)
        if host_device().platform != "cpu":
            _show("note", "JAX_PLATFORMS leaves out the CPU, so the device is its own reference")
        print()
        for name, check in checks:
            failed += not _passes(name, check)
    verdict = f"{failed} of {counted(len(checks), 'check')} FAILED" if failed else "All is well"
    print(f"\n{verdict} ({time.perf_counter() - started:.0f} s).")
    if unused := machine.unused_gpu():
        print(unused)
    return int(failed > 0)


def _checks(args: argparse.Namespace, dtype: np.dtype) -> Iterator[tuple[str, Check]]:
    parts = args.only or _PARTS
    suites = args.suite or problems.list_suites()
    for suite in suites:
        problems.list_functions(suite)  # refuses an unknown name before any work
    if "values" in parts:
        yield from ((suite, partial(_values, suite, dtype)) for suite in suites)
    if "searches" in parts:
        yield from ((name, partial(_search, name, dtype)) for name in searches.ALGORITHMS)
    if "table" in parts:
        yield "table", partial(searches.timed_table, dtype, searches.TABLE)


def _values(suite: str, dtype: np.dtype) -> tuple[str, Iterable[str]]:
    functions = problems.suite(suite, None if problems.list_dims(suite) == () else _DIM)
    about = f"the values of {counted(len(functions), 'function')}"
    return about, values.mismatches(functions, placement.lanes()[0], dtype)


def _search(name: str, dtype: np.dtype) -> tuple[str, Iterable[str]]:
    return "reaching a known minimum", searches.faults(name, dtype)


def _passes(name: str, check: Check) -> bool:
    try:
        about, found = check()
        faults = list(found)
    except Exception as error:  # a device's failure is a finding, and the other checks go on
        if os.environ.get("ABCJAX_TRACEBACK"):
            raise
        about, faults = "it did not run", [f"{type(error).__name__}: {error}"]
    _show(name, f"{'FAILED' if faults else 'ok':8}{about}")
    for fault in faults[:_MOST_FAULTS_SHOWN]:
        _show("", f"{'':8}{' '.join(fault.split()):.300}")
    if more := len(faults[_MOST_FAULTS_SHOWN:]):
        _show("", f"{'':8}and {more} more")
    return not faults


def _show(name: str, text: str) -> None:
    print(f"{name:15}{text}", flush=True)


@contextlib.contextmanager
def _variable(name: str, value: str) -> Iterator[None]:
    before, os.environ[name] = os.environ.get(name), value
    try:
        yield
    finally:
        del os.environ[name]
        os.environ.update({} if before is None else {name: before})
