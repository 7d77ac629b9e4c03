"""The digests that abcjax 0.1 stored with a cell. They are taken only to check such a cell."""

import contextlib
import dis
import numbers
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from abcjax.study.usercode import syntax_of
from abcjax.tracing.identity import digest_of
from abcjax.tracing.reach import Place, inner_code, is_users, places
from abcjax.tracing.sources import text_digest


def legacy_digests(*roots: Any) -> dict[str, str]:
    """Digests of the user's code within reach, of its constants, and of all other numbers."""
    within = list(places(*roots))
    holders = (place.holder for place, _ in within)
    functions = [one for one in holders if isinstance(one, types.FunctionType) and is_users(one)]
    assigned = {name for one in functions for name in _assigned(one.__code__)}
    constants: list[str] = []
    data: list[str] = []
    for place, held in within:
        for key, value in held.items():
            if isinstance(value, numbers.Number | np.ndarray | jax.Array) and key not in assigned:
                is_constant = _is_variable(place) and isinstance(value, numbers.Number)
                (constants if is_constant else data).append(digest_of(value))
    texts = {"code": map(_source, functions), "constants": constants, "data": data}
    return {name: text_digest("".join(parts)) for name, parts in texts.items()}


def _is_variable(place: Place) -> bool:
    return place.variables is not None or isinstance(place.holder, types.CellType)


def _assigned(code: types.CodeType) -> Iterator[str]:
    for inner in inner_code(code):
        steps = dis.get_instructions(inner)
        yield from (s.argval for s in steps if s.opname in ("STORE_GLOBAL", "STORE_DEREF"))


def _source(function: types.FunctionType) -> str:
    """A function's text without comments and layout; for one typed at a prompt, its constants."""
    with contextlib.suppress(OSError, TypeError, SyntaxError):
        return syntax_of(function.__code__, is_lambda=function.__name__ == "<lambda>")
    parts = ((code.co_names, code.co_consts) for code in inner_code(function.__code__))
    return repr([(n, [c for c in consts if isinstance(c, numbers.Number)]) for n, consts in parts])
