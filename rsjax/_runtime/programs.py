"""Compiled programs: how runs are laid out on devices, and what XLA is asked for."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rsjax._core.config import Config
from rsjax._core.machine import Machine
from rsjax._ops import xla
from rsjax._problem.tracing.program import Program
from rsjax._runtime import devices

# A costlier objective gains nothing from fusion, and would lose XLA's threaded matrix products.
_MOST_FUSED_FLOPS = 200_000


class Layout(NamedTuple):
    """How one call of a vmapped program holds its runs."""

    devices: tuple[Any, ...]
    rows: int  # on each device

    @property
    def on_cpu(self) -> bool:
        return bool(self.devices[0].platform == "cpu")

    @property
    def everywhere(self) -> NamedSharding:
        """The place of what all runs share."""
        return NamedSharding(Mesh(np.array(self.devices), ("runs",)), PartitionSpec())

    @property
    def split(self) -> NamedSharding:
        """The place of what has a row for each run."""
        return NamedSharding(self.everywhere.mesh, PartitionSpec("runs"))


@functools.lru_cache(maxsize=32)
def vmapped(machine: Machine, objective: Program, layout: Layout) -> Callable[..., Any]:
    """The program (config, shared data, states, untils, each run's data) -> states."""

    def one(config: Config, shared: Any, state: Any, until: Array, own: Any) -> Any:
        return machine.run_for_vmap(
            config, lambda *lead: objective(*lead, *own, *shared), state, until
        )

    program = jax.vmap(one, in_axes=(None, None, 0, 0, 0))
    if len(layout.devices) > 1:
        whole, split = PartitionSpec(), PartitionSpec("runs")
        program = jax.shard_map(
            program,
            mesh=layout.split.mesh,
            in_specs=(whole, whole, split, split, split),
            out_specs=split,
            check_vma=False,
        )
    return _jitted(program, layout.devices[0], fused=False)


def is_fusable(objective: Program) -> bool:
    """Whether a loop around the objective should be one native function."""
    return objective.operations <= xla.FUSABLE and objective.flops <= _MOST_FUSED_FLOPS


def on_cpu(
    function: Callable[..., Any], device: Any, inputs: tuple[Any, ...], *, fused: bool
) -> Callable[..., Any]:
    """The function, compiled now for inputs like these."""
    with jax.default_device(device):
        return _jitted(function, device, fused=fused).lower(*inputs).compile()


def small_program(function: Callable[..., Any], static: int = 0) -> Callable[..., Any]:
    """`jax.jit` for a function that holds only the core's own operations, and no objective.

    It runs on the CPU. The first `static` arguments are static.
    """

    @functools.cache
    def compiled(*fixed: Any) -> Callable[..., Any]:
        device = devices.host()
        jitted = _jitted(functools.partial(function, *fixed), device, fused=True)

        def on_host(*inputs: Any) -> Any:
            with jax.default_device(device):
                return jitted(*inputs)

        return jitted if jax.default_backend() == "cpu" else on_host

    return lambda *inputs: compiled(*inputs[:static])(*inputs[static:])


def _jitted(function: Callable[..., Any], device: Any, *, fused: bool) -> jax.stages.Wrapped:
    if device.platform != "cpu":
        return jax.jit(function)
    function = xla.as_one_kernel(function) if fused else function
    return jax.jit(function, compiler_options=xla.cpu_options(device))
