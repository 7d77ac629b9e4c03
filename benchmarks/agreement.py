"""Do XLA's options change a result? Run it after changing one, or after upgrading JAX.

    python benchmarks/agreement.py [ALGORITHM ...]

Most tests compile without optimisation, and so cannot see a miscompiled kernel. Here each family
makes a short run three ways: with the objective compiled into the loop, with it compiled alone,
and without optimisation. The first two must agree to the bit, and the third to rounding.
"""

import os
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import abcjax
from abcjax.execution import planning
from abcjax.runtime import compat

DIM = 30
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(DIM, DIM)))[0]


def bowl(x: jax.Array) -> jax.Array:
    """Convex, since a descent among ripples magnifies rounding."""
    z = TURN @ (x - 1)
    return jnp.sum(np.arange(1, DIM + 1) * z * z - jnp.cos(z))


def colony(name: str, most_calls: float, **options: Any) -> np.ndarray:
    usual, compat.CPU_OPTIONS = compat.CPU_OPTIONS, compat.CPU_OPTIONS | options
    planning._MOST_CALLS_IN_A_JOB = most_calls  # type: ignore[assignment]
    planning._calls_made.clear()
    try:
        return abcjax.minimize(bowl, [(-5, 5)] * DIM, name, runs=4, max_evals=1500).runs.colony
    finally:
        compat.CPU_OPTIONS = usual


def main() -> None:
    os.environ["ABCJAX_NO_CACHE"] = "1"
    families = sorted({abcjax.algorithm(name).family for name in abcjax.list_algorithms()})
    wrong = []
    for name in sys.argv[1:] or [*families, "rlabc+lbfgs"]:
        whole = colony(name, -1)
        same = np.array_equal(whole, colony(name, np.inf), equal_nan=True)
        gap = np.nanmax(np.abs(whole - colony(name, np.inf, **compat.QUICK_CPU_OPTIONS)))
        print(f"{name:12} both paths {'agree' if same else 'DIFFER'}; unoptimised within {gap:.0e}")
        wrong += [name] * (not (same and gap <= 1e-6))
    sys.exit(f"Look into {', '.join(wrong)}" if wrong else 0)


if __name__ == "__main__":
    main()
