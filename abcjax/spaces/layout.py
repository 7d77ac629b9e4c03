"""The shape in which the user sees a point."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np


@dataclass(frozen=True)
class Layout:
    """How a flat point maps to the user's parameters."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def flat(cls, dim: int) -> "Layout":
        return cls(jax.tree.structure(0), ((dim,),))

    @property
    def dim(self) -> int:
        return sum(map(math.prod, self.shapes))

    def names(self) -> list[str]:
        """A name for each coordinate, such as ``x[0]``, ``rate`` or ``peak.centre[1]``."""
        tree = jax.tree.unflatten(self.structure, range(len(self.shapes)))
        names = []
        for path, leaf in jax.tree.leaves_with_path(tree):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            name = name if name[:1].isalpha() else f"x.{name}".rstrip(".")
            names += [f"{name}{list(index) or ''}" for index in np.ndindex(self.shapes[leaf])]
        return names

    def unravel(self, x: Any) -> Any:
        """Parameters from ``[..., D]``; every leaf keeps the leading axes."""
        leaves, start = [], 0
        for shape in self.shapes:
            end = start + math.prod(shape)
            whole = (start, end) == (0, x.shape[-1])
            leaves.append((x if whole else x[..., start:end]).reshape(x.shape[:-1] + shape))
            start = end
        return jax.tree.unflatten(self.structure, leaves)

    def ravel(self, parameters: Any, xp: Any = np) -> Any:
        """``[..., D]`` from parameters whose leaves share any leading axes."""
        parts = []
        for leaf, shape in zip(self.structure.flatten_up_to(parameters), self.shapes, strict=True):
            leaf = xp.asarray(leaf)
            leading = leaf.shape[: max(leaf.ndim - len(shape), 0)]
            if leaf.shape != leading + shape:
                raise ValueError(f"expected shape {shape}, got {leaf.shape}")
            parts.append(leaf.reshape((*leading, math.prod(shape))))
        return xp.concatenate(parts, axis=-1)
