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
from rsjax._runtime.compiled.kernel import Loop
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

    loop = Loop(algorithm, fun, Packing.of(state))

    def through(form: Callable[..., Packed], config: Config, state: Any, data: list[Any]) -> Any:
        packed = form(config, loop.packing.pack(state, jnp), MOST_EVALUATIONS, data)
        return loop.packing.unpack(packed)

    def plain(config: Config, state: Any, data: list[Any]) -> Any:
        return algorithm.run(config, fun.closed(data), state, MOST_EVALUATIONS)

    accelerated: Callable[..., Any] = plain
    if kernel.is_available(platform := jax.default_backend()):
        form, _ = loop.form(platform)
        accelerated = _with_derivative_of(plain, partial(through, form))
    if devices.takes_vmap("cpu"):
        return accelerated(config, state, data)
    in_turn = partial(_in_turn, algorithm, fun, config, state, data)
    return lax.platform_dependent(cpu=in_turn, default=partial(accelerated, config, state, data))


def _in_turn(algorithm: Algorithm, fun: Evaluator, config: Config, state: Any, data: Any) -> Any:
    """A loop that a `vmap` repeats for each run, so that each takes only its own branches."""

    @jax.jit  # so that it is traced once
    def loop(config: Config, state: Any, data: list[Any]) -> Any:
        return algorithm.run(config, fun.closed(data), state, MOST_EVALUATIONS)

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
