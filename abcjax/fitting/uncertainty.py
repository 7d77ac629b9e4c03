"""The covariance of fitted parameters, and which of them the data identify."""

from typing import NamedTuple

import numpy as np

from abcjax.fitting.solver import Outcome


class Uncertainty(NamedTuple):
    """A row for each fit."""

    covariance: np.ndarray
    identified: np.ndarray
    dof: np.ndarray
    """The observations less the parameters that they determine."""


def uncertainty_of(fits: Outcome, *, absolute_sigma: bool) -> Uncertainty:
    """(JᵀJ)⁻¹ as in ``curve_fit``, from the Jacobians' triangular factors.

    Columns are scaled to one length, so the rank does not depend on units. A parameter that takes
    part in a direction without slope has an infinite variance, and the others keep theirs.
    """
    factor, width = np.nan_to_num(fits.factor.astype(float), posinf=0, neginf=0), fits.width
    precision = fits.precision[:, None]
    lengths = np.linalg.norm(factor, axis=1)
    unit = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    _, singular, directions = np.linalg.svd(factor * unit[:, None])
    kept = singular > 16 * precision * singular[:, :1]
    flat = (directions**2 * ~kept[:, :, None]).sum(1)
    free, dof = width > 0, fits.count - kept.sum(1)
    lost = free & (flat > 0.1 * precision**0.5)
    with np.errstate(all="ignore"):
        if absolute_sigma:
            deviation = np.ldexp(1.0, -fits.exponent)
        else:
            deviation = np.sqrt(np.where(dof > 0, fits.value / dof, np.inf))
        root = directions * np.where(kept, 1 / singular, 0)[:, :, None] * (unit * width)[:, None]
        covariance = np.einsum("pki,pkj->pij", root, root) * deviation[:, None, None] ** 2
    covariance[lost[:, None] | lost[:, :, None] | np.isinf(deviation)[:, None, None]] = np.inf
    covariance[~free[:, None] | ~free[:, :, None]] = 0
    covariance[np.isnan(fits.x).any(1)] = np.nan
    deviations = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    return Uncertainty(covariance, deviations <= width, dof)
