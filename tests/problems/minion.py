"""The CEC functions as minionpy computes them."""

import importlib.util
import json
import subprocess
import sys

import numpy as np
import pytest

# It needs a process of its own: it keeps one cache of data for all its suites, and once it is
# imported, Matplotlib's backends may fail to import.
_SCRIPT = """
import json, sys, minionpy
name, dim, numbers, points = json.load(sys.stdin)
functions = getattr(minionpy, name.upper() + "Functions")
print(json.dumps([list(functions(k, dim)(x)) for k, x in zip(numbers, points)]))
"""


def minion_values(name, dim, numbers, points):
    """For each numbered function of a suite, its values at its own points."""
    if importlib.util.find_spec("minionpy") is None:
        pytest.skip("minionpy is not installed")
    question = json.dumps([name, dim, list(numbers), np.array(points).tolist()])
    answer = subprocess.check_output([sys.executable, "-c", _SCRIPT], input=question, text=True)
    return np.array(json.loads(answer))
