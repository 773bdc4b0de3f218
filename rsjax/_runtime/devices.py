"""Which devices a search runs on."""

import contextlib
import functools
import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from rsjax._problem import checks

Device = str | jax.Device | Sequence[jax.Device] | None


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def available(platform: str | None) -> tuple[Any, ...]:
    """This process's devices of a platform, or of JAX's default one, if it has any."""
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


@functools.cache
def require_float64(device: Any) -> None:
    """Raise unless the device computes with all the 53 bits of that type."""
    with contextlib.suppress(jax.errors.JaxRuntimeError, TypeError), jax.enable_x64(True):
        if float(jax.device_put(np.float64(1), device) + 2.0**-52) > 1:
            return
    raise ValueError(f'{device} cannot compute in float64: pass dtype="float32" or device="cpu"')


def host() -> Any:
    """The device for the small programs that run between calls of an objective."""
    cpus = [each for each in checked(None) or () if each.platform == "cpu"] or available("cpu")
    return (cpus or jax.local_devices())[0]


def takes_vmap(platform: str) -> bool:
    """Whether runs advance side by side. A CPU is faster taking them in turn."""
    return platform != "cpu"
