"""An objective as a JAX program, apart from the data that it reads."""

import contextlib
import dataclasses
import functools
import hashlib
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from rsjax._ops import xla
from rsjax._ops.derivatives import in_both_modes
from rsjax._problem import returns
from rsjax._problem.functions import is_traced, leaves, map_leaves
from rsjax._problem.objective import Objective, Place, is_array, map_arrays
from rsjax._problem.tracing import constants
from rsjax._problem.tracing.cost import Cost
from rsjax._problem.tracing.jaxprs import input_types, is_guarded

# A costlier objective gains nothing from fusion, and would lose XLA's threaded matrix products.
_MOST_FUSED_FLOPS = 200_000


@dataclasses.dataclass(frozen=True)
class Evaluator:
    """A jaxpr of `Objective.traced` as a function of (x, *extra, *one run's data, *shared data)."""

    jaxpr: ClosedJaxpr = dataclasses.field(compare=False)
    has_derivatives: bool  # as its last output

    def __call__(self, *inputs: Array, derivatives: bool = False) -> Array:
        """The value, or the row that the search is told; or else the derivatives of that."""
        constrained = len(self.jaxpr.out_avals) - self.has_derivatives > 1
        output = self._derivatives if derivatives else self._row
        if is_guarded(self.jaxpr.jaxpr, within_guard=constrained):
            # `vmap` runs both sides of a branch, and a loop may never end on the wrong one.
            output = sequential_vmap(partial(self._if_feasible, output) if constrained else output)
        return output(*inputs)

    def closed(self, data: Sequence[Any]) -> Callable[..., Array]:
        """The program as a function of the point and its extras alone."""
        return lambda *lead, **options: self(*lead, *data, **options)

    def _outputs(self, *inputs: Array) -> list[Array]:
        """What the caller leaves unused is dead code."""
        return [jnp.asarray(part, float) for part in jaxpr_as_fun(self.jaxpr)(*inputs)]

    def _row(self, *inputs: Array) -> Array:
        parts = self._outputs(*inputs)[: -1 if self.has_derivatives else None]
        return parts[0] if len(parts) == 1 else jnp.concatenate([part.ravel() for part in parts])

    def _derivatives(self, *inputs: Array) -> Array:
        return self._outputs(*inputs)[-1]

    def _if_feasible(self, output: Callable[..., Array], *inputs: Array) -> Array:
        margins = self._outputs(*inputs)[1]
        blank = jnp.broadcast_to(
            jnp.pad(margins, (self.size, 0)), jax.eval_shape(output, *inputs).shape
        )
        return lax.cond(margins[0] > 0, lambda: blank, lambda: output(*inputs))

    @property
    def size(self) -> int:
        """How many numbers the objective itself gives."""
        return self.jaxpr.out_avals[0].size

    @property
    def rounding(self) -> float:
        """The relative rounding error of the values."""
        dtype = self.jaxpr.out_avals[0].dtype
        return float(jnp.finfo(dtype).eps) if jnp.issubdtype(dtype, jnp.floating) else 0.0


@dataclasses.dataclass(frozen=True)
class Program(Evaluator):
    """One that has been lowered, which shows what it computes.

    Two are equal if that is the same. So a function that is defined again, or that closes over new
    data, reuses its compiled loop. It is only ever evaluated, since derivative rules are no part of
    the comparison.
    """

    fingerprint: object
    operations: frozenset[str] = dataclasses.field(compare=False)  # StableHLO's names
    cost: Cost = dataclasses.field(compare=False)
    calls_back: bool = dataclasses.field(compare=False)  # into Python

    @classmethod
    def of(cls, jaxpr: ClosedJaxpr, has_derivatives: bool, digest: bytes = b"") -> "Program":
        """`digest` stands for any data that the jaxpr holds."""
        text = jax.jit(jaxpr_as_fun(jaxpr), keep_unused=True).lower(*input_types(jaxpr)).as_text()
        # The text does not say which Python function a callback calls, so none matches another.
        calls_back = "callback" in text
        names = re.findall(r'(?:= |^ +)"?(?:stablehlo|chlo|mhlo)\.(\w+)', text, re.MULTILINE)
        same = object() if calls_back else hashlib.sha256(digest + text.encode()).digest()
        return cls(jaxpr, has_derivatives, same, frozenset(names), Cost.of(jaxpr.jaxpr), calls_back)

    @property
    def is_fusable(self) -> bool:
        """Whether a loop around it should be one native function."""
        return self.operations <= xla.FUSABLE and self.cost.flops <= _MOST_FUSED_FLOPS


class Traced(NamedTuple):
    """A program and its data."""

    program: Program
    own: list[Any]  # each with a leading axis of runs
    shared: list[Any]

    def data_of(self, run: int) -> list[Any]:
        """What follows the point and its extras in the calls of one run."""
        return [leaf[run] for leaf in self.own] + self.shared

    @property
    def data_types(self) -> tuple[jax.ShapeDtypeStruct, ...]:
        """The shape and type of each of those."""
        types = input_types(self.program.jaxpr)
        return tuple(types[len(types) - len(self.own) - len(self.shared) :])

    def on(self, device: Any) -> "Traced":
        """With the data ready for a device, whichever one holds the user's arrays."""
        shared = jax.device_put(self.shared, device)
        return self._replace(own=jax.device_get(self.own), shared=shared)

    def value(self, place: Place) -> np.ndarray:
        """The value or the residuals at one place, as a flat array."""
        return self._row(place)[: self.program.size]

    def margins(self, place: Place) -> np.ndarray:
        """The violation of the constraints at one place, their barrier, and any invariant."""
        return self._row(place)[self.program.size :]

    def _row(self, place: Place) -> np.ndarray:
        program = self.program
        with precision_for_callbacks(program), jax.set_mesh(None):
            evaluate = cached_for(program, _jitted)(program)
            return np.ravel(evaluate(place.point, *place.extra, *self.data_of(place.run)))


def cached_for(objective: Evaluator, function: Any) -> Any:
    """A function that has an `lru_cache`; but with a fresh one, if the objective must not be kept.

    To keep one that calls back would keep the user's function alive.
    """
    lasting = isinstance(objective, Program) and not objective.calls_back
    return function if lasting else functools.cache(function.__wrapped__)


@functools.lru_cache(maxsize=32)
def _jitted(program: Program) -> Any:
    return jax.jit(program, compiler_options={"xla_backend_optimization_level": 0})


def trace(objective: Objective, dimension: int, *, gradient: bool = False) -> Traced:
    """Trace the objective. With `gradient`, the program gives the value and then the gradient.

    Otherwise it gives the value, any margins of the constraints, and any derivatives from `jac`.
    Arrays and floats in `args` are traced. Python's ints and bools reach the function as they are,
    because JAX's overflow, and cannot be a size or a condition.
    """
    own, arguments = list(filter(is_array, leaves(objective.batched_args))), leaves(objective.args)
    shared = [leaf for leaf in arguments if is_traced(leaf)]
    extra = [np.asarray(each) for each in objective.place(np.zeros(0)).extra]

    def outputs(x: Array, *inputs: Array) -> list[Array]:
        data = iter(inputs[len(extra) :])
        batched = map_arrays(lambda _: next(data), objective.batched_args)
        args = map_leaves(lambda leaf: next(data) if is_traced(leaf) else leaf, objective.args)
        return objective.traced(x, (*inputs[: len(extra)], *args), batched, jac=jac)

    def height(*inputs: Array) -> Array:
        value, *margins = outputs(*inputs)
        value = jnp.sum(value**2) if objective.residuals else value
        return jnp.where(margins[0][0] > 0, jnp.inf, value) if margins else value

    def with_gradient(x: Array, *inputs: Array) -> Array:
        smooth = in_both_modes(lambda x: height(x, *inputs).astype(float), x)
        return jnp.append(*jax.value_and_grad(smooth)(x))

    jac = objective.jac is not None and not gradient
    inputs = [np.zeros(dimension), *extra, *(a[0] for a in own), *shared]
    with xla.checked_indices(), jax.set_mesh(None):
        closed = _jaxpr_of(with_gradient if gradient else outputs, inputs)
    if not all(each.sharding.mesh.empty for each in closed.out_avals):
        raise TypeError("fun computes on a mesh of devices, and a search's loop runs on one")
    if objective.residuals:
        returns.require_equations(closed.out_avals[0].size)
    # What an int in `args` has become is a number in an equation. A new one should compile nothing.
    jaxpr, data = constants.lifted(closed, scalars=any(isinstance(a, int) for a in arguments))
    jaxpr, digest = constants.detached(jaxpr)
    with jax.set_mesh(None):
        program = Program.of(ClosedJaxpr(jaxpr, []), jac, digest)
    return Traced(program, own, [*shared, *map(constants.private_copy, data)])


def _jaxpr_of(function: Callable[..., Any], inputs: list[Any]) -> ClosedJaxpr:
    """JAX never frees the arrays of a trace that an error ends. So the error waits for its end."""
    errors: list[BaseException] = []

    def completed(*tracers: Array) -> Any:
        try:
            return function(*tracers)
        except BaseException as error:
            return errors.append(error)

    closed = jax.make_jaxpr(completed)(*inputs)
    if errors:
        raise errors.pop()
    return closed


_callers = threading.RLock()


@contextlib.contextmanager
def precision_for_callbacks(program: Program) -> Iterator[None]:
    """XLA calls back on threads of its own, which see only JAX's global precision. So set that."""
    if not program.calls_back:
        yield
        return
    with _callers:
        before = jax.enable_x64.get_global()
        jax.config.update("jax_enable_x64", jax.enable_x64.value)
        try:
            yield
        finally:
            jax.config.update("jax_enable_x64", before)
