"""Many runs under one `vmap`, as an accelerator takes them."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rsjax._problem.tracing.program import Program, Traced, cached_for
from rsjax._runtime import programs
from rsjax._runtime.compiled.engine import PackedEngine
from rsjax._runtime.compiled.kernel import Loop
from rsjax._runtime.host.step import Shape
from rsjax._runtime.packing import Packed
from rsjax._runtime.runs import Runs, host_row, state_bytes

# Working memory allowed on an accelerator, and a run's need of it in multiples of its state.
_DEVICE_BYTES = 2 * 2**30
_WORKING_COPIES = 6


class Layout(NamedTuple):
    """How one call of a vmapped program holds its runs."""

    devices: tuple[Any, ...]
    rows: int  # on each device

    def sharding(self, *axis: str) -> NamedSharding:
        """The place of what all runs share; or with "runs", of what has a row for each."""
        return NamedSharding(Mesh(np.array(self.devices), ("runs",)), PartitionSpec(*axis))


@functools.lru_cache(maxsize=32)
def vmapped(shape: Shape, objective: Program, layout: Layout) -> tuple[Any, str]:
    """The program (config, shared data, states, untils, own data) -> states, and its form."""
    run, form = Loop(shape.algorithm, objective, shape.state).form(shape.device.platform)

    def one(numbers: Packed, shared: Any, state: Packed, until: Array, own: Any) -> Packed:
        return run(shape.config.unpack(numbers), state, until, [*own, *shared])

    program = jax.vmap(one, in_axes=(None, None, 0, 0, 0))
    if len(layout.devices) > 1:
        whole, split = PartitionSpec(), PartitionSpec("runs")
        program = jax.shard_map(
            program,
            mesh=layout.sharding().mesh,
            in_specs=(whole, whole, split, split, split),
            out_specs=split,
            check_vma=False,
        )
    return programs.jitted(program, shape.device), form


class _Chunk(NamedTuple):
    """The runs of one call."""

    runs: np.ndarray  # (rows,) spare rows repeat the first
    places: np.ndarray  # the rows that are not spare
    own: list[Any]  # their data, on the devices


class VmapEngine(PackedEngine):
    """Takes the runs chunk by chunk, each on all the devices."""

    def __init__(self, runs: Runs, traced: Traced, devices: Any, batch_size: int | None) -> None:
        self._layout = layout = _layout(runs, devices, batch_size)
        rows = layout.rows * len(layout.devices)
        parts = np.array_split(np.arange(runs.size), math.ceil(runs.size / rows))
        chunks = [_chunk(part, rows, traced.own, layout) for part in parts]
        super().__init__(runs, layout.devices[0], chunks, 1)
        # The user's arrays may be held by any device.
        self._shared = jax.device_put(traced.shared, layout.sharding())
        self._objective, self._vmapped = traced.program, cached_for(traced.program, vmapped)
        self.form = self._with_form(self._shape())[1]

    def _loop(self, shape: Shape) -> Any:
        return self._with_form(shape)[0]

    def _with_form(self, shape: Shape) -> Any:
        with programs.own_settings():
            return self._vmapped(shape, self._objective, self._layout)

    def _call(
        self, loop: Any, job: _Chunk, config: Packed, packed: Packed, until: int
    ) -> tuple[np.ndarray, Packed]:
        rows, places, own = job
        given = host_row(packed, rows), np.isin(np.arange(len(rows)), places) * until
        given = jax.device_put(given, self._layout.sharding("runs"))
        states = jax.device_get(loop(config, self._shared, *given, own))
        return rows[places], host_row(states, places)


def _chunk(runs: np.ndarray, rows: int, own: list[Any], layout: Layout) -> _Chunk:
    # The real runs are spread evenly over the rows, and so over the devices.
    places, padded = np.arange(len(runs)) * rows // len(runs), np.full(rows, runs[0])
    padded[places] = runs
    data = jax.device_put([leaf[padded] for leaf in own], layout.sharding("runs"))
    return _Chunk(padded, places, data)


def _layout(runs: Runs, devices: tuple[Any, ...], batch_size: int | None) -> Layout:
    """As wide as `batch_size` or the memory allows."""
    devices = devices[: runs.size]
    if batch_size is None:
        need = _WORKING_COPIES * state_bytes(runs.algorithm, runs.config)
        batch_size = max(1, _DEVICE_BYTES // need)
    each = math.ceil(runs.size / len(devices))
    return Layout(devices, math.ceil(each / math.ceil(each / batch_size)))
