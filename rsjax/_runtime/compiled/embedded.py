"""The loop of a search inside a program of the user's, in the form that suits its platform."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr

from rsjax._core.algorithm import Algorithm
from rsjax._core.config import Config
from rsjax._ops import xla
from rsjax._problem.checks import MOST_EVALUATIONS
from rsjax._problem.objective import Objective
from rsjax._problem.tracing import constants
from rsjax._problem.tracing.jaxprs import equations
from rsjax._problem.tracing.program import Evaluator, Program
from rsjax._runtime import devices
from rsjax._runtime.compiled import kernel
from rsjax._runtime.packing import Packed, Packing


def evaluator_of(objective: Objective, dimension: int) -> tuple[Evaluator, list[Any]]:
    """The objective apart from its data, which may be the tracers of a program around it."""

    def outputs(x: Array, *extra: Array) -> list[Array]:
        return objective.traced(x, extra + objective.args, (), jac=jac)

    jac, (point, extra, _) = objective.jac is not None, objective.place(np.zeros(dimension))
    jaxpr, data = constants.lifted(jax.make_jaxpr(outputs)(point, *extra), scalars=False)
    return Evaluator(ClosedJaxpr(jaxpr, []), jac), data


def run(algorithm: Algorithm, config: Config, fun: Evaluator, data: list[Any], state: Any) -> Any:
    """The state at the end of the search, or at its pause."""

    def plain(config: Config, state: Any, data: list[Any]) -> Any:
        return algorithm.run(config, fun.closed(data), state, MOST_EVALUATIONS)

    def in_kernel(config: Config, state: Any, data: list[Any]) -> Any:
        form, _ = kernel.Loop(algorithm, fun, packing := Packing.of(state)).form("gpu")
        return packing.unpack(form(config, packing.pack(state, jnp), MOST_EVALUATIONS, data))

    return _by_platform(
        partial(_in_turn, jax.jit(plain), fun), plain, in_kernel, config, state, data
    )


def step(update: Callable[..., Any], config: Config, state: Any, rows: Array) -> Any:
    """`update(config, state, rows)`, which on a GPU is one launch and not a thousand."""

    def in_kernel(config: Config, state: Any, rows: Array) -> Any:
        def on_packed(config: Config, packed: Packed, rows: Array) -> Packed:
            return packing.pack(update(config, packing.unpack(packed), rows), jnp)

        packing, launch = Packing.of(state), kernel.launcher(on_packed, config)
        return packing.unpack(launch(config, packing.pack(state, jnp), rows.astype(float)))

    if not kernel.is_available(jax.default_backend()):
        return update(config, state, rows)
    in_turn = _with_derivative_of(update, sequential_vmap(update))  # which is quick to trace
    return _by_platform(in_turn, update, in_kernel, config, state, rows)


def _by_platform(on_cpu: Any, plain: Any, in_kernel: Any, *inputs: Any) -> Any:
    """Three forms of one function. Which is needed shows only when the program is lowered."""
    if kernel.is_available(jax.default_backend()):
        plain = _with_derivative_of(plain, in_kernel)
    if devices.takes_vmap("cpu"):
        return plain(*inputs)
    return lax.platform_dependent(cpu=partial(on_cpu, *inputs), default=partial(plain, *inputs))


def _in_turn(loop: Any, fun: Evaluator, config: Config, state: Any, data: Any) -> Any:
    """A loop that a `vmap` repeats for each run, so that each takes only its own branches.

    The `loop` is jitted, so that it is traced once.
    """
    if fun.jaxpr.effects or not jax.sharding.get_abstract_mesh().empty:  # runs may then interact
        return loop(config, state, data)
    whole = equations(loop.trace(config, state, data).jaxpr.jaxpr)
    fusable = Program.of(fun.jaxpr, fun.has_derivatives).is_fusable
    fusable = fusable and not any(map(xla.goes_to_a_library, whole))
    fast = sequential_vmap(xla.as_one_kernel(loop) if fusable else loop)
    return _with_derivative_of(loop, fast)(config, state, data)


def _with_derivative_of(plain: Callable[..., Any], fast: Callable[..., Any]) -> Callable[..., Any]:
    """`fast`, except that JAX differentiates `plain`, which computes the same."""

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        # What does not vary is left out, so that JAX can still tell which results do not.
        (leaves, structure), changes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
        places = [at for at, each in enumerate(changes) if not isinstance(each, SymbolicZero)]

        def varied(*new: Array) -> Any:
            inputs = dict(enumerate(leaves)) | dict(zip(places, new, strict=True))
            return plain(*jax.tree.unflatten(structure, inputs.values()))

        return jax.jvp(varied, [leaves[at] for at in places], [changes[at] for at in places])

    function = jax.custom_jvp(lambda *inputs: fast(*inputs))
    function.defjvp(rule, symbolic_zeros=True)
    return function
