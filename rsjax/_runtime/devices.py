"""Which devices a search runs on."""

import math
import os
from collections.abc import Sequence
from typing import Any

import jax

from rsjax._core.config import Config
from rsjax._problem import checks
from rsjax._problem.tracing.cost import Cost

# What a batch costs on a CPU core and on an accelerator. Times are in microseconds. The core's are
# measured, and the launches are counted for a T4. The accelerator's times are assumed.
_STEP_ON_A_CORE = 0.1  # for each coordinate of each point
_STEP_LAUNCHES, _LAUNCH = 130, 2  # the steps that a run waits in lockstep are included
_CORE_FLOPS, _ACCELERATOR_FLOPS = 5_000, 100_000  # in a microsecond, in float64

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
    """The devices that the `device` argument names, without those of other hosts.

    If it names none, that is JAX's default device if the user has set one, and otherwise None.
    """
    device = jax.default_device.value if device is None else device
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


def chosen(runs: int, config: Config, cost: Cost) -> tuple[Any, ...]:
    """The accelerators if they should take less time for a batch of each run, or else the CPU.

    A CPU's time grows with the runs. An accelerator's is mostly that of its launches.
    """
    usual, flops = tuple(jax.local_devices()), config.slots * cost.flops
    one_run = _STEP_ON_A_CORE * config.slots * config.dimension + flops / _CORE_FLOPS
    on_cpu = math.ceil(runs / cores()) * one_run
    launching = _LAUNCH * (_STEP_LAUNCHES + cost.launches)
    accelerated = launching + math.ceil(runs / len(usual)) * flops / _ACCELERATOR_FLOPS
    return usual if accelerated < on_cpu else available("cpu") or usual


def host() -> Any:
    """The device for the small programs that run between calls of an objective."""
    cpus = [each for each in checked(None) or () if each.platform == "cpu"] or available("cpu")
    return (cpus or jax.local_devices())[0]


def takes_vmap(platform: str) -> bool:
    """Whether runs advance side by side. A CPU is faster taking them in turn."""
    return platform != "cpu"
