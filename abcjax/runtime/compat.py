"""Every private, experimental or changing interface of JAX and XLA that abcjax uses.

No other module touches one, so this is the file to check before allowing a newer JAX.
"""

import contextlib
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.extend.core
import jaxlib
from jax._src import config, xla_bridge
from jax._src.interpreters import pxla
from jax.experimental import serialize_executable
from jax.extend.mlir.passmanager import PassManager

# Traces

Tracer = jax.core.Tracer
ShapedArray = jax.core.ShapedArray
Literal = jax.extend.core.Literal

eval_context = jax.core.eval_context
eval_jaxpr = jax.core.eval_jaxpr
jaxprs_in_params = jax.extend.core.jaxprs_in_params
subjaxprs = jax.extend.core.subjaxprs
trace_state = jax.extend.core.get_opaque_trace_state

CALLBACK_MODULES = ("jax._src.callback", "jax._src.debugging")
"""The modules that define JAX's callbacks to Python."""


def apply_equation(equation: Any, operands: Sequence[Any]) -> list[Any]:
    """The outputs of one equation of a jaxpr for these operands."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return outputs if primitive.multiple_results else [outputs]


def stablehlo_text(traced: Any) -> str:
    """The StableHLO of a result of ``jax.jit(...).trace``, of which JAX then keeps nothing."""
    text = traced.lower().as_text()
    # With keep_unused, JAX 0.12 caches the jaxpr under a weak reference to itself.
    pxla._dce_jaxpr.evict_weakref(traced.jaxpr)
    return text


def strict_indices() -> contextlib.AbstractContextManager[Any]:
    """A context in which a constant index past an array's end raises ``IndexError``."""
    return config.check_static_indices(True)


# Versions, settings and devices

VERSIONS = (jax.__version__, jax.lib.__version__)
"""Of JAX and jaxlib."""
FOLDERS = (*jax.__path__, *jaxlib.__path__)


def setting(name: str) -> Any:
    """This thread's value of one of JAX's settings, such as ``jax_enable_x64``."""
    return getattr(jax.config, name)


def settings() -> dict[str, Any]:
    """This thread's values of all of JAX's settings."""
    return dict(jax.config.values)


def has_started() -> bool:
    """Whether JAX has started a backend, and with it XLA's threads."""
    return bool(xla_bridge._backends)


def backend_version(device: Any) -> str:
    """The version of the device's runtime, such as CUDA's."""
    return device.client.platform_version


# Compiler options

CPU_OPTIONS = {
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

QUICK_CPU_OPTIONS = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}

WHOLE_GRAPH_OPTIONS = {
    "xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,CONDITIONAL,WHILE",
    "xla_gpu_command_buffer_scheduling_mode": "CONCURRENT",
}


# Compiling and storing executables

PROGRAM_PREFIX = "abcjax_"
"""Starts the name of each program from ``lower``, so that no entry of JAX's cache matches it."""


def lower(
    function: Callable[..., Any],
    name: str,
    leaves: Sequence[Any],
    device: Any,
    donated: Sequence[int] = (),
) -> Any:
    """``function`` lowered for arrays like ``leaves`` on a device."""

    # A fresh function, so that JAX's own caches let go of the program when we do.
    def named(*leaves: Any) -> Any:
        return function(*leaves)

    named.__name__ = PROGRAM_PREFIX + name
    place = jax.sharding.make_single_device_sharding(device)
    kinds = [
        jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=place, weak_type=kind.weak_type)
        for kind in map(jax.typeof, leaves)
    ]
    return jax.jit(named, donate_argnums=tuple(donated)).lower(*kinds)


def strip_locations(lowered: Any) -> None:
    """Remove the source locations from a lowered program."""
    module = lowered.compiler_ir()
    with module.context:
        PassManager.parse("builtin.module(strip-debuginfo)").run(module.operation)


def compile_lowered(lowered: Any, options: dict[str, Any]) -> Any:
    """Compile a result of ``lower``, with those of the options that this version of XLA has."""
    while True:
        try:
            with _without_persistent_cache():
                return lowered.compile(options or None)
        except jax.errors.JaxRuntimeError as error:
            known = {name: value for name, value in options.items() if name not in str(error)}
            if known == options:
                raise
            options = known


@contextlib.contextmanager
def _without_persistent_cache() -> Iterator[None]:
    """Keep what this thread compiles out of JAX's persistent cache.

    An executable that was loaded from there serialises without its kernels, and the copy fails
    only when it runs. JAX reads ``jax_enable_compilation_cache`` once per process, so that cannot
    serve. An open cache is still searched, but holds nothing under ``PROGRAM_PREFIX``.
    """
    with (
        config.compilation_cache_dir(None),  # also where XLA would keep a GPU's autotuning
        config.persistent_cache_min_compile_time_secs(math.inf),
        config.raise_persistent_cache_errors(False),
    ):
        yield


def serialize(executable: Any) -> Any:
    """A result of ``compile_lowered`` in a form that can be pickled."""
    return serialize_executable.serialize(executable)


def deserialize(serialized: Any, device: Any) -> Any:
    """The executable that ``serialize`` was given, loaded on a device."""
    code, in_tree, out_tree = serialized
    return serialize_executable.deserialize_and_load(
        code, in_tree, out_tree, device.client, [device]
    )


# XLA's errors

_STATUS = re.compile(r"[A-Z_]+: ")
_OUT_OF_MEMORY = re.compile(r"resource.exhausted|out.of.memory|_ALLOC_FAILED", re.IGNORECASE)
_AUTOTUNING = re.compile(r"Autotuning failed|Failed to autotune|No valid config found")


def is_out_of_memory(error: Exception) -> bool:
    """Whether XLA ran out of memory. A compiler or a GPU library says so under any status."""
    return _xla_says(_OUT_OF_MEMORY, error)


def is_autotuning_failure(error: Exception) -> bool:
    """Whether no candidate for a GPU kernel ran. Memory is one cause, which XLA may not name."""
    return _xla_says(_AUTOTUNING, error)


def _xla_says(pattern: re.Pattern[str], error: Exception) -> bool:
    if not isinstance(error, jax.errors.JaxRuntimeError | ValueError):
        return False
    text = str(error).partition("Traceback (most recent call last)")[0]  # the rest is a callback's
    return bool(_STATUS.match(text) and pattern.search(text))
