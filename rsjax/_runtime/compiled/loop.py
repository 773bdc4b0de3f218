"""One run's loop, with the objective in it, which each core of a CPU takes run by run."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from rsjax._problem.tracing import sums
from rsjax._problem.tracing.program import Program, Traced, cached_for
from rsjax._runtime import programs
from rsjax._runtime.compiled.engine import PackedEngine
from rsjax._runtime.devices import cores
from rsjax._runtime.host.step import Shape
from rsjax._runtime.packing import Packed
from rsjax._runtime.runs import Runs, host_row


class LoopEngine(PackedEngine):
    """A run skips each branch that it does not need, so on a CPU this is faster than a `vmap`."""

    def __init__(self, runs: Runs, traced: Traced, device: Any) -> None:
        super().__init__(runs, device, range(runs.size), cores())
        self._traced, self._compiled = traced.on(device), cached_for(traced.program, _compiled)

    def _loop(self, shape: Shape) -> Any:
        return self._compiled(shape, self._traced.program, self._traced.data_types)

    def _call(
        self, loop: Any, job: int, config: Packed, packed: Packed, until: int
    ) -> tuple[int, Packed]:
        return job, loop(config, host_row(packed, job), until, self._traced.data_of(job))


@functools.lru_cache(maxsize=32)
def _compiled(shape: Shape, objective: Program, data_types: tuple[Any, ...]) -> Any:
    def advance(numbers: Packed, packed: Packed, until: Array, data: Any) -> Packed:
        config, state = shape.config.unpack(numbers), shape.state.unpack(packed)
        fun = (sums.portable(objective) or objective).closed(data)
        return shape.state.pack(shape.algorithm.run(config, fun, state, until), jnp)

    inputs = shape.config.blank(), shape.state.blank(), 0, list(data_types)
    return programs.on_cpu(advance, shape.device, inputs, fused=objective.is_fusable)
