"""Settings of JAX and XLA that matter only on an accelerator."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import jax

from abcjax.runtime import compat

WHOLE_GRAPH = "ABCJAX_WHOLE_GRAPH"
"""The variable that asks for one CUDA graph per loop. That compiles, but has never been run."""


def accelerator_options(device: Any) -> dict[str, Any]:
    """The XLA options that the user has opted into for this device."""
    wanted = os.environ.get(WHOLE_GRAPH, "") not in ("", "0")
    return dict(compat.WHOLE_GRAPH_OPTIONS) if wanted and device.platform == "gpu" else {}


@contextlib.contextmanager
def full_products() -> Iterator[None]:
    """Unless the user has chosen a precision, float32 products keep all their digits.

    By default a GPU rounds their factors to 11 bits and a TPU to 8, and a search stalls on that.
    """
    chosen = compat.setting("jax_default_matmul_precision")
    with jax.default_matmul_precision(chosen or "highest"):
        yield
