"""What DEET-LM, MEABC-LM and EDEV-LM share: LM read as one of three kinds of landscape."""

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from abcjax import landscape
from abcjax.algorithms.base import Algorithm
from abcjax.algorithms.settings import setting
from abcjax.operators import Colony


def regime(ruggedness: Array, smooth_below: ArrayLike, rugged_above: ArrayLike) -> Array:
    """0 for smooth, 2 for rugged, and 1 between them, the thresholds included."""
    return (ruggedness >= smooth_below).astype(np.int32) + (ruggedness > rugged_above)


class GuidedByLM(Algorithm):
    """The thresholds of an algorithm that LM steers. The thesis breaks off before it gives them."""

    reconstruction = True

    smooth_below: float = setting(1 / 3, low=0, high=1)
    rugged_above: float = setting(2 / 3, low=0, high=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        low, high = self.smooth_below, self.rugged_above
        if isinstance(low, float) and isinstance(high, float) and low > high:
            raise ValueError(
                f"{self.family}: smooth_below ({low:g}) must not exceed rugged_above ({high:g})"
            )

    def _regime(self, colony: Colony) -> Array:
        ruggedness = landscape.lm(colony.x, colony.score.merit())
        return regime(ruggedness, self.smooth_below, self.rugged_above)
