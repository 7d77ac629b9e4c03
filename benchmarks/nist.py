"""``fit`` on NIST's 27 certified regressions, beside restarted ``least_squares``.

    python benchmarks/nist.py [--boxes 20] [NAME ...]

Each fit has its own lopsided box, from the answer divided by 3 to 30 to the answer times 3 to 30,
and 2000 evaluations a parameter. A Jacobian counts as one evaluation a parameter on both sides.
"""

import argparse
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares
from tables import print_table

import abcjax

sys.path.append(str(Path(__file__).parents[1]))
from tests.fitting import certified

EVALS_PER_PARAMETER = 2000


def restarted(name: str, box: np.ndarray, seed: int) -> float:
    """The least sum of squares that descents from uniform points see within the budget."""
    data, model, rng = certified.read(name), certified.models(np)[name], np.random.default_rng(seed)
    seen: list[float] = []

    def residuals(b: np.ndarray) -> np.ndarray:
        found = model(data.x, b) - data.y
        seen.append(found @ found)
        return found

    budget, tolerances = EVALS_PER_PARAMETER * len(box), dict.fromkeys(("ftol", "xtol"), 1e-14)
    while len(seen) < budget and not data.is_reached(np.nanmin([np.inf, *seen])):
        try:
            least_squares(
                residuals, rng.uniform(*box.T), bounds=box.T, x_scale="jac", gtol=None, **tolerances
            )
        except (ValueError, np.linalg.LinAlgError):  # the start overflows
            continue
    return np.nanmin(seen[:budget])


def compare(name: str, options: argparse.Namespace) -> dict[str, float]:
    data, model = certified.read(name), certified.models(jnp)[name]
    boxes = data.boxes(options.boxes, options.seed)
    y, budget = np.tile(data.y, (len(boxes), 1)), EVALS_PER_PARAMETER * len(data.answer)
    x = tuple(data.x) if data.x.ndim == 2 else data.x
    fit, unprompted = (abcjax.fit(model, x, y, boxes, max_evals=n) for n in (budget, None))
    reached = data.is_reached(fit.fun)
    shares = {
        "reach it": reached,
        "and its errors": reached & data.errors_agree(fit.x, fit.stderr),
        "with no budget given": data.is_reached(unprompted.fun),
    }
    if options.peer_boxes:
        with np.errstate(all="ignore"):
            found = [restarted(name, box, n) for n, box in enumerate(boxes[: options.peer_boxes])]
        shares["least_squares"] = data.is_reached(np.array(found))
    return {column: float(np.mean(flags)) for column, flags in shares.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(certified.models(np)))
    parser.add_argument("--boxes", type=int, default=20)
    parser.add_argument("--peer-boxes", type=int, default=5, help="the first of those boxes")
    parser.add_argument("--seed", type=int, default=0, help="of the boxes")
    options = parser.parse_args()
    found = {name: compare(name, options) for name in options.names}
    rows = list(found.values())
    found["all"] = {column: np.mean([row[column] for row in rows]) for column in rows[0]}
    print_table(
        "The share of fits that reach the certified sum of squares",
        [{"": name} | {k: f"{v:.1%}" for k, v in row.items()} for name, row in found.items()],
    )


if __name__ == "__main__":
    main()
