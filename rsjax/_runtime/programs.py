"""Compiled programs: how runs are laid out on devices, and what XLA is asked for."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rsjax._core.config import Config
from rsjax._core.machine import Machine
from rsjax._ops import xla
from rsjax._problem.tracing import Program
from rsjax._runtime import devices

# A costlier objective gains nothing from fusion, and would lose XLA's threaded matrix products.
_MOST_FUSED_FLOPS = 200_000


class Layout(NamedTuple):
    """How one call of a program holds its runs."""

    devices: tuple[Any, ...]
    rows: int  # on each device
    vectorised: bool  # all at once under `vmap`, or else one after another under `lax.map`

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
def loop(machine: Machine, objective: Program, layout: Layout) -> Callable[..., Any]:
    """The program (config, states, untils, shared data, each run's data) -> states."""

    def on_device(config: Config, states: Any, untils: Array, shared: Any, own: Any) -> Any:
        def one(run: tuple[Any, Array, Any]) -> Any:
            state, until, numbers = run
            form = (layout.vectorised and machine.lockstep) or machine.run
            assert form is not None
            return form(config, lambda *lead: objective(*lead, *numbers, *shared), state, until)

        runs = (states, untils, own)
        return jax.vmap(one)(runs) if layout.vectorised else lax.map(one, runs)

    simple = objective.operations <= xla.FUSABLE and objective.flops <= _MOST_FUSED_FLOPS
    return _jitted(on_device, layout, simple=simple)


def small_program(function: Callable[..., Any], static: int = 0) -> Callable[..., Any]:
    """`jax.jit` for a function that holds only the core's own operations, and no objective.

    It runs on the CPU. The first `static` arguments are static.
    """

    @functools.cache
    def compiled(*fixed: Any) -> Callable[..., Any]:
        layout = Layout((devices.host(),), 1, vectorised=False)
        jitted = _jitted(functools.partial(function, *fixed), layout, simple=True)

        def on_host(*inputs: Any) -> Any:
            with jax.default_device(layout.devices[0]):
                return jitted(*inputs)

        return jitted if jax.default_backend() == "cpu" else on_host

    return lambda *inputs: compiled(*inputs[:static])(*inputs[static:])


def _jitted(program: Callable[..., Any], layout: Layout, *, simple: bool) -> Callable[..., Any]:
    """Compile for a layout. On several devices the program has the arguments of a `loop`."""
    if layout.on_cpu and simple and not layout.vectorised:
        program = xla.as_one_kernel(program)
    if len(layout.devices) > 1:
        whole, split = PartitionSpec(), PartitionSpec("runs")
        program = jax.shard_map(
            program,
            mesh=layout.split.mesh,
            in_specs=(whole, split, split, whole, split),
            out_specs=split,
            check_vma=False,
        )
    options = xla.cpu_options(layout.devices[0]) if layout.on_cpu else None
    return jax.jit(program, compiler_options=options)
