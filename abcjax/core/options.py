"""The options of every run: its budget, its precision and its seed."""

import hashlib
import numbers
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from abcjax.algorithms import Algorithm
from abcjax.algorithms.refined import unrefined
from abcjax.core.state import HISTORY_POINTS, MOST_EVALS, UNLIMITED
from abcjax.operators import Phase

MOST_RUNS = 1_000_000
EVALS_PER_DIMENSION = 10_000


def whole_number(name: str, value: Any, low: int, high: int) -> int:
    """``value`` as an int, or an error that gives the range. 1e5 counts as whole."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and low <= value <= high and value == int(value)):
        most, got = f"{high:.10g}", " ".join(repr(value).split())
        raise ValueError(f"{name} must be a whole number from {low} to {most}, got {got}")
    return int(value)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float | None:
    """``value`` as a float, if it is not None."""
    if value is None:
        return None
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and (value > 0 or (or_zero and value == 0))):
        raise ValueError(f"{name} must be a number {'≥' if or_zero else '>'} 0, got {value!r}")
    return float(value)


def read_dtype(dtype: Any) -> np.dtype:
    """float64 or float32; by default the first, except on a TPU, which lacks it."""
    if dtype is None:
        return np.dtype("float32" if jax.default_backend() == "tpu" else "float64")
    try:
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    except TypeError:
        pass
    raise ValueError(f"dtype must be 'float64' or 'float32', got {dtype!r}")


@dataclass(frozen=True)
class Budget:
    """When a run stops: at whichever limit comes first."""

    max_evals: int
    max_cycles: int
    also_record: tuple[int, ...] = ()
    """Further evaluation counts for the history."""

    @classmethod
    def read(cls, max_evals: Any, max_cycles: Any, dim: int) -> "Budget":
        if max_evals is None:
            max_evals = EVALS_PER_DIMENSION * dim if max_cycles is None else MOST_EVALS
        return cls(
            whole_number("max_evals", max_evals, 1, MOST_EVALS),
            UNLIMITED if max_cycles is None else whole_number("max_cycles", max_cycles, 0, 10**9),
        )

    def checkpoints(self, algorithm: Algorithm, dim: int) -> np.ndarray:
        """Each hundredth of the evaluations, or of those of the cycles if no phase repeats."""
        horizon = self.max_evals
        if self.max_cycles != UNLIMITED:
            algorithm = unrefined(algorithm)
            if getattr(algorithm, "update", None) == "sequential":
                algorithm = replace(algorithm, update="synchronous")  # type: ignore[call-arg]
            sizes = [stage.size for stage in algorithm.cycle(dim) if isinstance(stage, Phase)]
            per_cycle = max(sum(sizes), algorithm.sources)
            horizon = min(horizon, algorithm.sources + self.max_cycles * per_cycle)
        shares = np.arange(1, HISTORY_POINTS + 1, dtype=np.int64)
        return np.sort([*-(-shares * horizon // HISTORY_POINTS), *self.also_record]).astype(
            np.int32
        )


def stream_seeds(seed: Any, name: str, runs: Any) -> np.ndarray:
    """``[runs, 2]`` words that depend on the seed, the problem's name and the run's index only."""
    seed = whole_number("seed", seed, 0, 2**128)
    digests = (hashlib.sha256(f"{seed}/{name}/{run}".encode()).digest()[:8] for run in runs)
    return np.frombuffer(b"".join(digests), "<u4").reshape(-1, 2).astype(np.uint32)
