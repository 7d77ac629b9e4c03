"""Compiled programs: each is built once, for one device and one set of shapes, and kept.

A program is the same wherever it comes from, so no result depends on a cache.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.extend.mlir.passmanager import PassManager

from abcjax.engine import diskcache, naming, settings, threadpool
from abcjax.engine.process import default_device

_MOST_KEPT = 48

_CPU_OPTIONS = {
    # Whole groups of runs go to separate cores, which beats splitting small kernels between them.
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": ",".join(
        [
            "cpu-parallel-task-assigner",
            "tree_reduction_rewriter",  # it cuts short sums in two, and stores the halves
            "cse_barrier_expander",  # it drops our barriers before the fusion that they steer
            "small-while-loop-hoisting",  # it aborts the process on a loop that holds a barrier
            "while-loop-invariant-code-motion",  # it would do a stage's work ahead of its test
        ]
    ),
    # This library halves the time of large products. Its other kernels cost too much to launch.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # Reusing buffers chains the kernels, so XLA wakes no other thread to run them side by side.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # Level 3 unrolls a loop over 30 coordinates before it can be vectorised, and compiles slower.
    # At level 1 LLVM aborts the process on some programs, such as four runs of CMA-ES.
    "xla_backend_optimization_level": 2,
    # Not xla_cpu_prefer_vector_width=512: it is a fifth faster, but miscompiles jSO in JAX 0.10.
    # Not xla_cpu_use_fusion_emitters=False: it compiles a third sooner, and runs half as fast.
    # Not xla_cpu_copy_insertion_use_region_analysis: it is faster, but miscompiles in JAX 0.12.
}

_QUICKLY = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}

_lock = threading.Lock()
_kept: OrderedDict[Any, "_Slot"] = OrderedDict()


class _Slot:
    """Lets threads that need the same program wait for one compilation."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.program: Any = None


class Recipe(NamedTuple):
    """What to compile: ``function(*arguments, *consumed)``."""

    function: Callable[..., Any]
    arguments: tuple
    consumed: tuple = ()
    """Arguments whose memory the outputs take over."""


class Program:
    """A compiled function. ``flat`` takes and gives lists of leaves, which is quicker."""

    def __init__(self, executable: Any, out_tree: Any) -> None:
        self.executable, self.out_tree, self.waits_for_pool = executable, out_tree, False

    def flat(self, leaves: list[Any]) -> list[Any]:
        if not self.waits_for_pool:
            return self.executable(*leaves)
        with threadpool.turns_to_wait():
            return jax.block_until_ready(self.executable(*leaves))

    def __call__(self, *arguments: Any) -> Any:
        return jax.tree.unflatten(self.out_tree, self.flat(jax.tree.leaves(arguments)))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.executable, name)  # as_text, memory_analysis and the like


def compiled(
    function: Callable[..., Any],
    device: Any,
    arguments: tuple,
    *,
    quickly: bool = False,
    **static: Any,
) -> Program:
    """``function`` compiled for arguments like these, on ``device``.

    What is compiled ``quickly`` runs ten times slower, and may round differently.
    """
    return kept(
        (function, *static.items()),
        device,
        arguments,
        lambda: Recipe(functools.partial(function, **static), arguments),
        quickly,
    )


def kept(
    name: tuple,
    device: Any,
    arguments: tuple,
    build: Callable[[], Recipe] | None,
    quickly: bool = False,
) -> Any:
    """The program of this name for such arguments: from memory, from disk, or else compiled.

    ``build`` is not called if that can be helped. Without it, a program that would need compiling
    is None.
    """
    leaves, structure = jax.tree.flatten(arguments)
    options = _CPU_OPTIONS | (_QUICKLY if quickly else {}) if device.platform == "cpu" else {}
    options |= settings.accelerator_options(device)
    key = (name, structure, tuple(map(jax.typeof, leaves)), *options.items())
    with _lock:
        slot = _kept.setdefault((device, *key), _Slot())
        _kept.move_to_end((device, *key))
        if len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
    with slot.lock:
        if slot.program is None:
            slot.program = _obtain(key, device, options, build)
        return slot.program


def shapes_of(function: Callable[..., Any], *arguments: Any) -> Any:
    """``jax.eval_shape``, kept as programs are."""
    leaves, structure = jax.tree.flatten(arguments)
    return _shapes_of(function, structure, tuple(map(jax.typeof, leaves)), jax.enable_x64.value)


@functools.lru_cache(maxsize=256)
def _shapes_of(function: Callable[..., Any], structure: Any, kinds: tuple, x64: bool) -> Any:
    name = diskcache.folder() and naming.name_of(function, structure, kinds, x64)
    key = f"{naming.surroundings(default_device())}{name}" if name else ""
    with contextlib.suppress(Exception):
        if content := key and diskcache.read(key):
            return pickle.loads(content)
    likes = [jax.ShapeDtypeStruct(k.shape, k.dtype, weak_type=k.weak_type) for k in kinds]
    shapes = jax.eval_shape(functools.partial(function), *jax.tree.unflatten(structure, likes))
    shapes = jax.tree.map(lambda like: jax.ShapeDtypeStruct(like.shape, like.dtype), shapes)
    if key:
        with contextlib.suppress(Exception):
            diskcache.write(key, pickle.dumps(shapes))
    return shapes


def _obtain(key: tuple, device: Any, options: dict[str, Any], build: Any) -> Program | None:
    uses_disk = diskcache.folder() is not None
    setting = naming.surroundings(device) if uses_disk else ""
    name = naming.name_of(*key) if uses_disk else None
    if name and (program := _load(setting + name, device)):
        return program
    if build is None:
        return None
    lowered, out_tree = _lower(build(), device)
    text = lowered.as_text()
    if not uses_disk or "callback" in text:
        program = Program(_compile(lowered, options), out_tree)
    elif name is None or "custom_call" in text:
        # A library's kernels are only made ready by lowering a program that calls them.
        name = setting + hashlib.sha256(f"{options}{text}".encode()).hexdigest()
        program = _load(name, device, out_tree)
        program = program or _store(name, Program(_compile(lowered, options), out_tree), None)
    else:
        program = _store(setting + name, Program(_compile(lowered, options), out_tree), out_tree)
    program.waits_for_pool = threadpool.waits_for_pool(text)
    return program


def _lower(recipe: Recipe, device: Any) -> tuple[Any, Any]:
    function, arguments = recipe.function, (*recipe.arguments, *recipe.consumed)
    leaves, structure = jax.tree.flatten(arguments)
    out_trees = []

    # A fresh function, so that JAX's own caches let go of the program when we do.
    def flat(*leaves: Any) -> list[Any]:
        outputs, out_tree = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        out_trees.append(out_tree)
        return outputs

    flat.__name__ = getattr(function, "func", function).__name__
    place = jax.sharding.SingleDeviceSharding(device)
    kinds = [
        jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=place, weak_type=kind.weak_type)
        for kind in map(jax.typeof, leaves)
    ]
    donated = range(len(jax.tree.leaves(recipe.arguments)), len(leaves))
    lowered = jax.jit(flat, donate_argnums=tuple(donated)).lower(*kinds)
    if not os.environ.get("ABCJAX_TRACEBACK"):
        # Source locations are most of a program's size, and of the time that it takes to load.
        module: Any = lowered.compiler_ir()
        with module.context:
            PassManager.parse("builtin.module(strip-debuginfo)").run(module.operation)
    return lowered, out_trees[0]


def _store(key: str, program: Program, out_tree: Any) -> Program:
    with contextlib.suppress(Exception):  # not every backend or pytree can be serialised
        diskcache.write(key, pickle.dumps((serialize(program.executable), out_tree)))
    return program


def _load(key: str, device: Any, out_tree: Any = None) -> Program | None:
    content = diskcache.read(key)
    with contextlib.suppress(Exception):
        (code, ins, outs), stored_tree = pickle.loads(content or b"")
        executable = deserialize_and_load(code, ins, outs, device.client, [device])
        return Program(executable, stored_tree if out_tree is None else out_tree)
    return None


def _compile(lowered: Any, options: dict[str, Any]) -> Any:
    """Compile with those of the options that this version of XLA has."""
    try:
        return lowered.compile(options or None)
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in options.items() if name not in str(error)}
        if known == options:
            raise
        return _compile(lowered, known)
