"""An estimate of any candidate's mean rank, from all the steps that were run near it.

One candidate's own runs are too few to tell it from its neighbours, and the luckiest would win.
"""

import math
from collections.abc import Sequence

import numpy as np

from abcjax.algorithms import Algorithm
from abcjax.study.tuning.candidates import Candidates

# Deviations of a mean rank, which runs from 0 to 1.
_SMOOTH_DEVIATION = 0.2
_OWN_DEVIATION = 0.03  # lets a candidate's own runs outweigh its neighbours', at a narrow optimum
_LENGTH = 0.35  # in diagonals of the space
_MOST_OBSERVATIONS = 2000  # the newest, since a fit takes cubic time


class RankModel:
    """A Gaussian process. Each step has an offset of its own, since ranks depend on the rivals."""

    def __init__(self, candidates: Candidates) -> None:
        self._coordinates = candidates.coordinates
        self._length = _LENGTH * math.sqrt(len(candidates.space))
        self._observed: list[tuple[list[float], float, float, int]] = []

    def observe(self, alive: Sequence[Algorithm], costs: np.ndarray, step: int) -> None:
        """Take in the ``[blocks, candidates]`` costs of a step."""
        from scipy.stats import rankdata

        ranks = (rankdata(costs, axis=1).mean(0) - 0.5) / len(alive)
        variance = 1 / (12 * len(costs))  # of a mean of uniform ranks
        for one, rank in zip(alive, ranks, strict=True):
            self._observed.append((self._coordinates(one), rank, variance, step))

    def best_first(self, some: Sequence[Algorithm]) -> list[Algorithm]:
        if not self._observed or not some:
            return list(some)
        newest = self._observed[-_MOST_OBSERVATIONS:]
        points, ranks, variances, steps = map(np.array, zip(*newest, strict=True))
        noise = np.diag(variances) + (steps[:, None] == steps)
        weights = np.linalg.solve(self._covariance(points, points) + noise, ranks - 0.5)
        means = (
            self._covariance(np.array([self._coordinates(one) for one in some]), points) @ weights
        )
        # Rounded, so that a tie stays one on every machine.
        return [some[n] for n in np.argsort(means.round(9), kind="stable")]

    def _covariance(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        from scipy.spatial.distance import cdist

        distance = math.sqrt(5) * cdist(points, others) / self._length
        matern = (1 + distance + distance**2 / 3) * np.exp(-distance)
        return _SMOOTH_DEVIATION**2 * matern + _OWN_DEVIATION**2 * (distance == 0)
