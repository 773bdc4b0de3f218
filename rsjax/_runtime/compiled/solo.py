"""The compiled loop of one run on a CPU, which also lends its step to other objectives.

A loop can be told the values of its first batch. So once any objective has one, the step is
compiled for every search of that shape: a Python function, ask and tell, or a JAX function that
is not yet worth a loop of its own. The step is the same code either way, and so is the result.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core import calls
from rsjax._core.config import Config
from rsjax._core.evaluations import Batch, row_shape, told_shape
from rsjax._core.loop.state import Status
from rsjax._core.machine import Machine
from rsjax._problem.tracing import sums
from rsjax._problem.tracing.jaxprs import input_types
from rsjax._problem.tracing.program import Program
from rsjax._runtime import programs
from rsjax._runtime.packing import Packed, Packing

# Compiling a loop takes about as long as this many batches do when Python leads through them.
_BATCHES_IN_A_COMPILATION = 12_000
_STEPS_AHEAD = 16  # that a guest sets off before it waits to see if its search goes on
_KEPT = 32  # programs of each kind


class Shape(NamedTuple):
    """All that the step of a search is compiled for."""

    machine: Machine
    config: Packing
    state: Packing
    device: Any
    double: bool

    @classmethod
    def of(cls, machine: Machine, config: Config, state: Any, device: Any) -> "Shape":
        """At JAX's current precision."""
        packings = Packing.of(config.unnamed), Packing.of(state)
        return cls(machine, *packings, device, jax.enable_x64.value)


class View(NamedTuple):
    """What the host needs of a state to take it a step further."""

    batch: Batch
    status: Array
    evaluations: Array


def view(machine: Machine, config: Config, state: Any) -> View:
    """Look at a state."""
    return View(machine.ask(config, state), machine.status(config, state), state.evaluations)


class Loop:
    """Advances packed states. With no objective it can only be told values."""

    def __init__(self, shape: Shape, objective: Program | None) -> None:
        self.is_fused = objective is None or objective.is_fusable
        self._double, self._device = shape.double, shape.device
        # Under `jit`, the step is traced once for all objectives.
        machine = shape.machine._replace(tell=jax.jit(shape.machine.tell))

        def advance(numbers: Packed, packed: Packed, until: Array, told: Any, data: Any) -> Any:
            config = shape.config.unpack(numbers)
            fun = _closed(config, objective, data)
            state = machine.run(config, fun, shape.state.unpack(packed), until, told)
            return shape.state.pack(state, jnp), view(machine, config, state)

        with jax.enable_x64(shape.double):
            self.no_values = np.zeros(_told_shape(shape), jnp.result_type(float))
            self._untold = (np.False_, self.no_values)
            self._zero = jax.device_put(0, shape.device)
            self._data = _data_types(shape, objective)
            blank = (shape.config.blank(), shape.state.blank(), 0, self._untold, self._data)
            if objective is None:
                what = "step", shape.config, shape.state
                self._program = programs.without_objective(
                    advance, shape.machine, shape.device, blank, what
                )
            else:
                self._program = programs.on_cpu(advance, shape.device, blank, fused=self.is_fused)

    def advance(self, config: Packed, state: Packed, until: int, data: Sequence[Any]) -> Packed:
        """The state at `until` evaluations of the objective, or at its end or pause."""
        with jax.enable_x64(self._double), jax.disable_jit(False):
            return self._program(config, state, until, self._untold, data)[0]

    def tell(
        self, config: Packed, state: Packed, values: Any, due: Any = np.True_
    ) -> tuple[Packed, View]:
        """The state after one step with these values, if one is `due`."""
        with jax.enable_x64(self._double), jax.disable_jit(False):
            return self._program(config, state, self._zero, (due, values), self._no_data)

    @functools.cached_property
    def _no_data(self) -> list[Array]:
        with programs.own_settings(), jax.default_device(self._device):
            return [jnp.zeros(each.shape, each.dtype) for each in self._data]


class Guest:
    """An objective that is compiled alone, and takes its steps in another's loop."""

    def __init__(self, shape: Shape, objective: Program) -> None:
        self.batches = 0  # that it has been granted
        self._shape, self._objective = shape, objective

    def advance(self, config: Packed, state: Packed, until: int, data: Sequence[Any]) -> Packed:
        """As `Loop.advance`."""
        host, going = stepping(self._shape), True
        with jax.enable_x64(self._shape.double), programs.own_settings():
            config, until = jax.device_put((config, until), self._shape.device)
            state, seen = host.tell(config, state, host.no_values, np.False_)
            while going:
                for _ in range(_STEPS_AHEAD):
                    values, going = self._evaluate(seen, until, data)
                    state, seen = host.tell(config, state, values, going)
        return state

    @functools.cached_property
    def _evaluate(self) -> Any:
        shape, config = self._shape, self._shape.config.unpack(self._shape.config.blank())

        def evaluate(seen: View, until: Array, data: Any) -> Any:
            going = (seen.status == Status.RUNNING.value) & (seen.evaluations < until)
            fun, blank = _closed(config, self._objective, data), jnp.zeros(_told_shape(shape))
            return calls.as_needed(config, fun, seen.batch, going, blank), going

        types = (_view_types(shape), 0, _data_types(shape, self._objective))
        return programs.on_cpu(evaluate, shape.device, types, fused=True)


_loops: dict[tuple[Shape, Program | None], Loop] = {}  # the one that was used last comes last
_guest = functools.lru_cache(maxsize=_KEPT)(Guest)


def loop_of(shape: Shape, objective: Program | None) -> Loop:
    """The objective's own loop."""
    if objective is not None and objective.calls_back:  # it would keep the user's function alive
        return Loop(shape, objective)
    _loops[shape, objective] = loop = _loops.pop((shape, objective), None) or Loop(shape, objective)
    for key in list(_loops)[:-_KEPT]:
        _loops.pop(key, None)
    return loop


def stepping(shape: Shape) -> Loop:
    """Any loop that can take a step of this shape."""
    return _host(shape) or loop_of(shape, None)


def cheapest(shape: Shape, objective: Program, batches: int) -> Loop | Guest:
    """What runs about so many batches soonest.

    An objective is a guest until its searches have cost as much as its own loop would.
    """
    if sums.portable(objective) is not None and (shape, objective) not in _loops:
        guest = _guest(shape, objective)
        guest.batches += batches
        if guest.batches <= _BATCHES_IN_A_COMPILATION:
            return guest
    return loop_of(shape, objective)


def _host(shape: Shape) -> Loop | None:
    fused = (each for (own, _), each in list(_loops.items()) if own == shape and each.is_fused)
    return next(fused, None)


def _closed(config: Config, objective: Program | None, data: Sequence[Any]) -> Any:
    if objective is None:
        row = row_shape(config)
        return lambda *_, derivatives=False: jnp.zeros((len(config.low),) * derivatives + row)
    return (sums.portable(objective) or objective).closed(data)


def _data_types(shape: Shape, objective: Program | None) -> list[jax.ShapeDtypeStruct]:
    return [] if objective is None else input_types(objective.jaxpr)[1 + shape.machine.extras :]


@functools.lru_cache(maxsize=_KEPT)
def _view_types(shape: Shape) -> View:
    config, state = (each.unpack(each.blank()) for each in (shape.config, shape.state))
    with programs.own_settings():
        return jax.eval_shape(functools.partial(view, shape.machine), config, state)


def _told_shape(shape: Shape) -> tuple[int, ...]:
    return told_shape(shape.config.unpack(shape.config.blank()), len(_view_types(shape).batch.mask))
