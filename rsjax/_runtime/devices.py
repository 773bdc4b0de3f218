"""Which devices a search runs on."""

import os
from collections.abc import Sequence
from typing import Any

import jax

from rsjax._problem import checks

# A step is hundreds of tiny kernels, so a GPU needs this many runs, or this costly an objective,
# to have anything to gain. Neither figure has been tuned on one.
MANY_RUNS, COSTLY_FLOPS = 32, 1e6

Device = str | jax.Device | Sequence[jax.Device] | None


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def available(platform: str) -> tuple[Any, ...]:
    """This process's devices of a platform, if it has any."""
    try:
        return tuple(jax.local_devices(backend=platform))
    except RuntimeError:
        return ()


def checked(device: Any) -> tuple[Any, ...] | None:
    """Those of the devices that the user names which this host has, or None to choose."""
    if device is None:
        return None
    if isinstance(device, str) and device in ("cpu", "gpu", "tpu"):
        if not (devices := available(device)):
            raise ValueError(
                f"device is {device!r}, but JAX has only {jax.local_devices()}. For an NVIDIA GPU, "
                'install rsjax with its "cuda" extra'
            )
        return devices
    devices = tuple(device) if isinstance(device, list | tuple) else (device,)
    if not devices or not all(hasattr(each, "platform") for each in devices):
        raise ValueError(
            f"device must be 'cpu', 'gpu', or one or more JAX devices, got {checks.shown(device)}"
        )
    if len({each.platform for each in devices}) > 1 or len(set(devices)) < len(devices):
        raise ValueError(f"device must list distinct devices of one platform, got {devices}")
    here = jax.process_index()
    if not (own := tuple(each for each in devices if getattr(each, "process_index", here) == here)):
        raise ValueError(f"device lists none of this host's jax.local_devices(), only {devices}")
    return own


def chosen(runs: int, flops: float | None) -> tuple[Any, ...]:
    """The accelerators for many runs or a costly compiled objective, and otherwise the CPU.

    `flops` is for one point, and None for an objective that is called from Python.
    """
    usual = tuple(jax.local_devices())
    heavy = flops is not None and (runs >= MANY_RUNS or flops >= COSTLY_FLOPS)
    return usual if heavy else available("cpu") or usual


def host() -> Any:
    """The device for the small programs that run between calls of an objective."""
    return chosen(1, None)[0]
