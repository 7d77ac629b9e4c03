"""The data of fits: reading what the user gave, and weighting what was observed."""

from typing import Any, NamedTuple

import jax
import numpy as np

from abcjax.evaluators.constraints import as_numbers
from abcjax.many.rows import as_column, count_rows


class Data(NamedTuple):
    """The observations as the user gave them, ``[P, M]`` each. They may be on disk."""

    y: Any
    sigma: Any


class Observations(NamedTuple):
    """Some fits' observations as the solver needs them, a row each."""

    y: Any
    weight: Any
    """2^−exponent / sigma; 0 where an observation is missing."""
    exponent: Any
    """It brings the weighted data to a norm near 1, so that no square of theirs overflows."""
    size: Any
    """The square of that norm."""
    loss_scale: Any
    count: Any
    """The observations that are not missing."""


def read_data(ydata: Any, sigma: Any) -> tuple[Data, bool]:
    """The data with a row per fit, and whether there is one fit without such an axis."""
    y = as_column(ydata)
    if y.dtype.kind == "c":
        raise TypeError("ydata is complex; join its real and imaginary parts, and the model's too")
    if y.dtype.kind not in "biuf":
        raise TypeError(f"ydata must hold numbers, with NaN for missing ones; got {y.dtype}")
    if len(y.shape) not in (1, 2) or not y.shape[-1]:
        raise ValueError(
            f"ydata must be [M], or [P, M] for P fits, got shape {y.shape}; reshape an image of "
            "spectra with cube.reshape(-1, M)"
        )
    is_single = len(y.shape) == 1
    y = as_numbers(y[:])[None] if is_single else y
    count_rows(y, "ydata")
    sigma = np.ones(()) if sigma is None else as_column(sigma)
    if sigma.dtype.kind not in "iuf":
        raise TypeError(f"sigma must hold real numbers, got {sigma.dtype}")
    if sigma.shape != y.shape:
        try:
            sigma = np.broadcast_to(as_numbers(sigma[...]), y.shape)
        except ValueError:
            raise ValueError(
                f"sigma must be a number, or have the shape [M], [P, 1] or that of ydata; got "
                f"{sigma.shape}. For correlated errors, whiten the data and the model"
            ) from None
    return Data(y, sigma), is_single


def read_xdata(xdata: Any, shape: tuple[int, ...]) -> tuple[Any, bool]:
    """``xdata`` for the model, and whether it has a row per fit, as it has in ydata's shape."""
    if isinstance(xdata, list | range) or hasattr(xdata, "shape"):
        xdata = as_column(xdata)
        if len(shape) == 2 and xdata.shape == shape:
            return xdata, True
        xdata = as_numbers(xdata[...])
        return xdata.astype(float) if xdata.dtype.kind in "biuf" else xdata, False
    return jax.tree.map(lambda x: np.asarray(x) if hasattr(x, "iloc") else x, xdata), False


def observe(
    data: Data, xdata: Any, f_scale: float, free: Any, dtype: Any
) -> tuple[Observations, dict[int, str]]:
    """The observations of rows in memory, and why some rows cannot be fitted."""
    y, sigma = data.y.astype(float), data.sigma.astype(float)
    present = ~np.isnan(y) & ~np.isnan(sigma) & (sigma != np.inf)
    if isinstance(xdata, np.ndarray) and xdata.dtype.kind == "f" and xdata.shape in _shapes(y):
        present &= ~np.isnan(xdata)
    count = present.sum(1, dtype=np.int32)
    with np.errstate(all="ignore"):
        y, weight = np.where(present, y, 0), np.where(present, 1 / sigma, 0)
        exponent = np.frexp(abs(y * weight).max(1) * np.sqrt(count))[1].astype(np.int32)
        weight = np.ldexp(weight, -exponent[:, None])
        size, scale = ((y * weight) ** 2).sum(1), np.ldexp(f_scale, -exponent)
        y, weight, size, scale = (part.astype(dtype) for part in (y, weight, size, scale))
    failures: dict[int, str] = {}
    for wrong, reason in (
        (~np.isfinite(weight).all(1), f"ydata and sigma are too small for {dtype}"),
        (
            ~np.isfinite(y).all(1),
            f"ydata is infinite in {dtype}; NaN marks a missing value",
        ),
        ((present & (sigma <= 0)).any(1), "sigma must be above 0; NaN marks a missing value"),
    ):
        failures |= dict.fromkeys(np.flatnonzero(wrong).tolist(), reason)
    for row in np.flatnonzero(count < np.maximum(free, 1)).tolist():
        failures[row] = f"{count[row]} observations are too few for {free[row]} parameters"
    return Observations(y, weight, exponent, size, scale, count), failures


def _shapes(y: np.ndarray) -> tuple[tuple[int, ...], ...]:
    return y.shape, y.shape[1:]
