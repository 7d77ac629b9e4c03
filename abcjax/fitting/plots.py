"""Drawing a fit over its data."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from abcjax.fitting.models import ModelCall
from abcjax.fitting.observations import Data

_CURVE_POINTS = 1000


def plot_fit(call: ModelCall, args: tuple, x: np.ndarray, data: Data, axes: Any) -> Any:
    """Against ``xdata`` if that is a number for each observation, and else against their index."""
    import matplotlib.pyplot as plt

    if axes is None:
        axes = plt.subplots(2, 1, sharex=True, height_ratios=(3, 1))[1]
    above, below = axes
    xdata, is_weighted = args[call.xdata_at], bool((data.sigma != 1).any())
    is_axis = isinstance(xdata, np.ndarray) and xdata.shape == data.y.shape and xdata.dtype == float
    places = xdata if is_axis else np.arange(len(data.y))
    sigma = np.where(data.sigma > 0, data.sigma, np.nan)
    above.errorbar(places, data.y, sigma if is_weighted else None, fmt=".", zorder=1, label="data")
    if not np.isnan(x).any():
        fitted, order = _values(call, args, x), np.argsort(places)
        curve = (is_axis and _smooth(call, args, x, fitted)) or (places[order], fitted[order])
        above.plot(*curve, label="fit")
        below.plot(places, (data.y - fitted) / sigma, ".")
    above.legend()
    below.axhline(0, color="grey", linewidth=0.8)
    below.set(
        xlabel="xdata" if is_axis else "observation",
        ylabel="residual / sigma" if is_weighted else "residual",
    )
    return axes


def _values(call: ModelCall, args: tuple, x: np.ndarray) -> np.ndarray:
    try:
        return np.asarray(call.output(x, None, args))
    except (AttributeError, TypeError):  # it may need JAX's arrays
        return np.asarray(replace(call, needs_jax=True).output(x, None, args))


def _smooth(call: ModelCall, args: tuple, x: np.ndarray, fitted: np.ndarray) -> tuple | None:
    """The model between the observations too, if more places leave its values at theirs alone."""
    at = call.xdata_at
    between = np.linspace(np.nanmin(args[at]), np.nanmax(args[at]), _CURVE_POINTS)
    places, inverse = np.unique(np.r_[args[at], between], return_inverse=True)
    with contextlib.suppress(Exception):  # it may hold data of the observations' length
        values = _values(call, (*args[:at], places, *args[at + 1 :]), x)
        slack = 1e-4 * np.nanmax(abs(fitted))
        if values.shape == places.shape and np.allclose(
            values[inverse[: len(fitted)]], fitted, 0, slack, equal_nan=True
        ):
            return places, values
    return None
