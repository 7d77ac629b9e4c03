"""What ``refine="sqp"`` reaches under constraints, beside SciPy's SLSQP.

    python benchmarks/sqp.py quadratics    # 20-D convex quadratics with four active constraints
    python benchmarks/sqp.py designs       # the engineering problems

Each prints a Markdown table. They count evaluations, not time. SLSQP starts at a uniform point, and
is charged as a refinement is: 1 for a point, and ``--gradient-cost`` for its derivatives.
"""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize
from tables import print_table

import abcjax

DIM, ACTIVE, INACTIVE = 20, 4, 2
GAP = 1e-8
TOLERANCE = 1e-4
"""The relative error that solves a design."""
DESIGNS = (
    "welded-beam",
    "spring",
    "speed-reducer",
    "three-bar-truss",
    "cantilever",
    "pressure-vessel",
)


class Case(NamedTuple):
    """Minimise ``fun(x, *args)`` subject to ``limited(x, *args) ≤ 0``, down to ``target``."""

    fun: Callable[..., Any]
    limited: Callable[..., Any]
    bounds: np.ndarray
    target: float
    args: tuple = ()


def _bowl(x: Any, data: dict) -> Any:
    z = x - data["minimizer"]
    return z @ data["hessian"] @ z / 2 + data["gradient"] @ z


def _walls(x: Any, data: dict) -> Any:
    z = x - data["minimizer"]
    return data["normals"] @ z + data["bends"] @ z**2 - data["slack"]


def quadratic(condition: float, curved: bool, instance: int) -> Case:
    """Rotated, under planes or ellipsoids. It is built from KKT conditions, with a minimum of 0."""
    rng, count = np.random.default_rng(instance), ACTIVE + INACTIVE
    turn, normals = np.linalg.qr(rng.normal(size=(DIM, DIM)))[0], rng.normal(size=(count, DIM))
    data = {
        "minimizer": rng.uniform(-3, 3, DIM),
        "hessian": turn * np.geomspace(1, condition, DIM) @ turn.T,
        "gradient": -rng.uniform(0.5, 2, ACTIVE) @ normals[:ACTIVE] * condition**0.5,
        "normals": normals,
        "bends": curved * rng.uniform(0, 0.5, (count, DIM)),
        "slack": 1.0 * (np.arange(count) >= ACTIVE),
    }
    return Case(_bowl, _walls, np.tile([-5.0, 5.0], (DIM, 1)), GAP, (data,))


def design(name: str) -> Case:
    problem: Any = abcjax.problem(f"engineering/{name}")
    return Case(problem, problem.constraints, problem.bounds, problem.optimum * (1 + TOLERANCE))


def colony_costs(case: Case, algorithm: abcjax.Algorithm, runs: int, max_evals: int) -> np.ndarray:
    """What each run had spent when a feasible point reached the target; infinite if none did."""
    result = abcjax.minimize(
        case.fun,
        case.bounds,
        algorithm,
        args=case.args,
        constraints=None if isinstance(case.fun, abcjax.Problem) else case.limited,
        target=case.target,
        max_evals=max_evals,
        runs=runs,
        progress=False,
    )
    return np.where(result.runs.success, result.runs.nfev, np.inf)


def slsqp_costs(case: Case, runs: int, gradient_cost: int) -> np.ndarray:
    """The same for SLSQP, which is forgiven violations up to 1e-9.

    It stalls on steep functions, so each is divided by its largest slope at the start.
    """
    fun, limited = jax.jit(case.fun), jax.jit(case.limited)
    gradient, jacobian = jax.jit(jax.grad(case.fun)), jax.jit(jax.jacrev(case.limited))

    def on_host(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda x: np.array(function(jnp.asarray(x), *case.args))

    def cost(x0: np.ndarray) -> float:
        spent, reached, scale = 0, np.inf, abs(on_host(gradient)(x0)).max() or 1

        def value(x: np.ndarray) -> float:
            nonlocal spent, reached
            spent, found, limits = spent + 1, on_host(fun)(x), on_host(limited)(x)
            met = (limits <= 1e-9).all()
            reached = min(reached, spent if met and found <= case.target else np.inf)
            return found / scale

        def slope(x: np.ndarray) -> np.ndarray:
            nonlocal spent
            spent += gradient_cost
            return on_host(gradient)(x) / scale

        limits = optimize.NonlinearConstraint(on_host(limited), -np.inf, 0, on_host(jacobian))
        options = {"bounds": case.bounds, "constraints": limits, "options": {"maxiter": 500}}
        optimize.minimize(value, x0, jac=slope, method="SLSQP", tol=1e-16, **options)
        return reached

    starts = np.random.default_rng(0).uniform(*case.bounds.T, (runs, len(case.bounds)))
    return np.array([cost(x0) for x0 in starts])


def summary(costs: np.ndarray) -> str:
    solved = costs[np.isfinite(costs)]
    return f"{len(solved)} of {len(costs)}" + (f", {np.median(solved):.0f}" if len(solved) else "")


def rows_of(kind: str) -> dict[str, list[Case]]:
    if kind == "designs":
        return {name: [design(name)] for name in DESIGNS}
    return {
        f"{'ellipsoids' if curved else 'planes'}, condition 1e{power}": [
            quadratic(10.0**power, curved, instance) for instance in range(5)
        ]
        for curved in (False, True)
        for power in (2, 4, 6)
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kind", choices=["quadratics", "designs"])
    parser.add_argument("--algorithms", nargs="+", default=["rlabc+sqp", "hive+sqp"])
    parser.add_argument("--runs", type=int, default=4)
    parser.add_argument("--max-evals", type=int, default=2000)
    parser.add_argument("--gradient-cost", type=int, default=2)
    parser.add_argument("--sources", type=int, default=abcjax.Refine().sources)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    settings = {"refine_gradient_cost": options.gradient_cost, "refine_sources": options.sources}
    chosen = [abcjax.algorithm(n, **(settings if "+" in n else {})) for n in options.algorithms]
    rows = []
    for name, cases in rows_of(options.kind).items():
        costs = [
            [colony_costs(c, one, options.runs, options.max_evals) for c in cases] for one in chosen
        ]
        costs.append([slsqp_costs(c, options.runs, options.gradient_cost) for c in cases])
        columns = zip([*options.algorithms, "SLSQP"], map(np.concatenate, costs), strict=True)
        rows.append({"problem": name} | {label: summary(column) for label, column in columns})
    print_table("Runs that reach the target, and the median evaluations charged to them", rows)


if __name__ == "__main__":
    main()
