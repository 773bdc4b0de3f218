"""Compiled programs: how runs are laid out on devices, and what XLA is asked for."""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rsjax._core.config import Config
from rsjax._core.machine import Machine
from rsjax._problem.tracing import Program
from rsjax._runtime import devices

# What XLA can compile into a single CPU kernel. Sorts, scatters and library calls are not here.
_FUSABLE = frozenset(
    """abs acos acosh add and asin asinh atan atan2 atanh bitcast_convert broadcast_in_dim case
    cbrt ceil clamp compare concatenate constant convert cosh cosine divide dot_general
    dynamic_slice dynamic_update_slice erf erf_inv erfc exponential exponential_minus_one floor
    fma gather if iota is_finite log log_plus_one logistic maximum minimum multiply negate not
    or pad power reduce remainder reshape return reverse round_nearest_afz round_nearest_even
    rsqrt select shift_left shift_right_arithmetic shift_right_logical sign sine sinh slice sqrt
    square subtract tan tanh transpose while xor""".split()  # noqa: SIM905
)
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
            assert machine.run is not None
            return machine.run(
                config, lambda *lead: objective(*lead, *numbers, *shared), state, until
            )

        runs = (states, untils, own)
        return jax.vmap(one)(runs) if layout.vectorised else lax.map(one, runs)

    program: Callable[..., Any] = on_device
    simple = objective.operations <= _FUSABLE and objective.flops <= _MOST_FUSED_FLOPS
    if layout.on_cpu and simple and not layout.vectorised:
        program = _as_one_kernel(program)
    if len(layout.devices) > 1:
        whole, split = PartitionSpec(), PartitionSpec("runs")
        program = jax.shard_map(
            program,
            mesh=layout.split.mesh,
            in_specs=(whole, split, split, whole, split),
            out_specs=split,
            check_vma=False,
        )
    return jax.jit(program, compiler_options=_cpu_options() if layout.on_cpu else None)


def small_program(function: Callable[..., Any], static: int = 0) -> Callable[..., Any]:
    """`jax.jit` for a function that holds only the core's own operations, and no objective.

    It runs on the CPU. The first `static` arguments are static.
    """

    @functools.cache
    def compiled(*fixed: Any) -> Callable[..., Any]:
        program = functools.partial(function, *fixed)
        if (device := devices.host()).platform != "cpu":
            return jax.jit(program)
        jitted = jax.jit(_as_one_kernel(program), compiler_options=_cpu_options())

        def on_host(*inputs: Any) -> Any:
            with jax.default_device(device):
                return jitted(*inputs)

        return jitted if jax.default_backend() == "cpu" else on_host

    return lambda *inputs: compiled(*inputs[:static])(*inputs[static:])


def _as_one_kernel(program: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a program as XLA marks its own small loops, so that it becomes one native function.

    A search is hundreds of tiny operations, which the CPU back end otherwise compiles and
    dispatches one by one. The mark is not a documented interface, so RSJAX_FUSE=0 leaves it off.
    """
    if os.environ.get("RSJAX_FUSE") == "0":
        return program

    # XLA aborts if simplification leaves an operand of such a function unused. So it counts
    # something in each operand, and the result depends on the count. It must close over no
    # tracer, or JAX makes operands of its constants too.
    @jax.jit
    def kernel(inputs: Any) -> tuple[Array, Any]:
        used = sum((_starts_with_zero(a) for a in jax.tree.leaves(inputs) if a.size), jnp.array(0))
        return used, program(*jax.tree.map(lambda a: a if a.size else jnp.zeros_like(a), inputs))

    def marked(*inputs: Any) -> Any:
        used, outputs = kernel(inputs)
        used = set_xla_metadata(used, xla_cpu_small_call="true", inlineable="false")
        (first, *rest), structure = jax.tree.flatten(outputs)
        first = jnp.where(used >= 0, first, jnp.zeros_like(first))
        return jax.tree.unflatten(structure, [first, *rest])

    return marked


def _starts_with_zero(array: Any) -> Array:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return (array.ravel()[0] == 0).astype(int)


@functools.cache
def _cpu_options() -> dict[str, Any]:
    """Those of the options that this version of XLA knows."""
    wanted: dict[str, Any] = {
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_experimental_ynn_fusion_type": "",  # a library call costs more than a small sum
        "xla_cpu_use_fusion_emitters": False,  # halves the time to compile
    }
    with jax.default_device(devices.host()):
        nothing, known = jax.jit(lambda: ()).lower(), {}
    for name, value in wanted.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            nothing.compile({name: value})
            known[name] = value
    return known
