"""What is installed, and whether JAX is using it."""

import os
import platform
import subprocess
from importlib import metadata

from abcjax.compiling.programs import WHOLE_GRAPH
from abcjax.execution import placement
from abcjax.runtime import compat
from abcjax.runtime.memory import memory_limit
from abcjax.study.entries import library_versions

_VARIABLES = ("JAX_PLATFORMS", "CUDA_VISIBLE_DEVICES", "XLA_FLAGS", WHOLE_GRAPH)
_LIST_CARDS = ("nvidia-smi", "--query-gpu=name,driver_version", "--format=csv,noheader")


def facts() -> list[tuple[str, str]]:
    """List the versions and devices, for a bug report."""
    device = placement.lanes()[0]
    versions = library_versions() | _plugins()
    rows = [
        ("versions", ", ".join(f"{name} {version}" for name, version in versions.items())),
        ("system", f"{platform.system()} {platform.release()}, {platform.machine()}"),
        ("devices", f"{placement.describe_devices()}, {memory_limit(device) / 2**30:.1f} GiB"),
        ("GPUs, drivers", "; ".join(dict.fromkeys(nvidia_cards()))),
        ("variables", " ".join(f"{n}={os.environ[n]}" for n in _VARIABLES if n in os.environ)),
    ]
    return [row for row in rows if row[1]]


def nvidia_cards() -> list[str]:
    """Each card's name and driver, as NVIDIA's own tool gives them."""
    try:
        done = subprocess.run(_LIST_CARDS, capture_output=True, timeout=20, check=True)
    except (OSError, subprocess.SubprocessError):
        return []
    return [line.strip() for line in done.stdout.decode(errors="replace").strip().splitlines()]


def unused_gpu() -> str | None:
    """Say why the runs go to the CPU, if they do although there is a GPU."""
    if placement.lanes()[0].platform != "cpu" or not (cards := nvidia_cards()):
        return None
    chosen = compat.setting("jax_platforms")
    if chosen and chosen.split(",")[0] == "cpu":
        reason = f"JAX_PLATFORMS is {chosen}"
    elif os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        reason = "CUDA_VISIBLE_DEVICES hides it"
    elif platform.system() != "Linux":
        reason = "JAX has CUDA support only on Linux, which includes WSL2"
    elif not _plugins():
        reason = "its CUDA plugin is missing; install abcjax with the extra [cuda]"
    else:
        reason = "its CUDA plugin did not start; it must match JAX's version and suit the driver"
    return f"A GPU is present ({cards[0].partition(',')[0]}), but JAX is not using it: {reason}."


def _plugins() -> dict[str, str]:
    installed = {(one.name or "").replace("_", "-"): one for one in metadata.distributions()}
    names = [name for name in installed if name.startswith("jax-") and name.endswith("-plugin")]
    return {name: installed[name].version for name in sorted(names)}
