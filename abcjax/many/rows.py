"""Data with a row per problem. It is read a few rows at a time, so it may stay on disk."""

from typing import Any

import jax
import numpy as np

from abcjax.evaluators.call import as_arguments
from abcjax.evaluators.constraints import as_numbers

MOST_PROBLEMS = 2_000_000_000


def read_each(each: Any) -> tuple:
    """The arguments that differ between problems, with an array-like at every leaf."""

    def is_column(node: Any) -> bool:
        if not isinstance(node, list):
            return False
        shapes = {getattr(one, "shape", ()) for one in node}
        if len(node) > 1 and len(shapes) == 1 and shapes != {()}:
            raise ValueError(
                "each holds a list of arrays, which could be the rows of one argument or several "
                "arguments; join rows with np.stack, and put arguments in a tuple"
            )
        return all(np.ndim(leaf) == 0 for leaf in jax.tree.leaves(node))

    return jax.tree.map(as_column, as_arguments(each), is_leaf=is_column)


def as_column(leaf: Any) -> Any:
    """The leaf as something that slices like an array. One that is on disk stays there."""
    if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        raise TypeError("each cannot hold JAX keys; pass jax.random.key_data(keys), or noisy=True")
    if isinstance(getattr(leaf, "dtype", None), np.dtype) and not hasattr(leaf, "iloc"):
        return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf
    try:
        return np.asarray(leaf)
    except ValueError:
        raise ValueError("the rows have different lengths; pad them to one, as with NaN") from None


def count_rows(columns: Any, name: str) -> int:
    """The length of the leading axis that all leaves share."""
    shapes = [leaf.shape for leaf in jax.tree.leaves(columns)]
    counts = {shape[:1] for shape in shapes}
    if len(counts) != 1 or counts == {()}:
        raise ValueError(
            f"every array in {name} needs a first axis with a row per problem, got shapes "
            f"{shapes!s:.200}; what the problems share goes in args"
        )
    if not 1 <= shapes[0][0] <= MOST_PROBLEMS:
        raise ValueError(f"{name} must have 1 to {MOST_PROBLEMS} rows, got {shapes[0][0]}")
    return shapes[0][0]


def labels_of(data: Any) -> Any:
    """The index of the first pandas object in the data, or None."""
    return next((leaf.index for leaf in jax.tree.leaves(data) if hasattr(leaf, "iloc")), None)


def read_rows(columns: Any, rows: range) -> Any:
    """A copy of some rows in memory, in this machine's byte order. Masked entries are NaN."""

    def read(column: Any) -> np.ndarray:
        part = as_numbers(column[rows.start : rows.stop])
        return np.array(part, part.dtype.newbyteorder("="))

    return jax.tree.map(read, columns)


def is_numeric(columns: Any) -> bool:
    """Whether JAX can take every leaf."""
    return all(leaf.dtype.kind in "biufc" for leaf in jax.tree.leaves(columns))


def is_finite(columns: Any) -> bool:
    """Whether no leaf in memory holds NaN or an infinity."""
    inexact = (leaf for leaf in jax.tree.leaves(columns) if leaf.dtype.kind in "fc")
    return all(np.isfinite(leaf).all() for leaf in inexact)
