"""Derivatives of functions for which JAX has only the forward or only the reverse mode."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun


def by_jacobians(function: Callable[..., Array], jacobian: Any) -> Callable[..., Array]:
    """A function with derivatives of every order in both modes, from `jax.jacfwd` or `jax.jacrev`.

    A product with a whole Jacobian can be transposed, however that was found. The function must
    close over no tracer.
    """

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        value, change = wrapped(*primals), jnp.zeros((), float)
        for place, tangent in enumerate(tangents):
            if not isinstance(tangent, SymbolicZero):
                slopes = by_jacobians(jacobian(function, place), jacobian)(*primals)
                change += jnp.tensordot(slopes, tangent, tangent.ndim, precision="highest")
        return value, jnp.broadcast_to(change, value.shape).astype(value.dtype)

    wrapped = jax.custom_jvp(lambda *inputs: function(*inputs))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def in_both_modes(function: Callable[[Array], Array], point: Array) -> Callable[[Array], Array]:
    """A function of points like this one, with whichever mode it lacks made from the other.

    An ODE solver often has only a reverse rule, and a `while_loop` has only a forward one.
    """
    modes = [mode for mode in (jax.jacrev, jax.jacfwd) if can_trace(mode(function), point)]
    if len(modes) != 1:
        return function
    converted, held = closure_converted(function, point)
    both = by_jacobians(converted, modes[0])
    return lambda x: both(x, *held)


def closure_converted(
    function: Callable[[Array], Array], point: Array
) -> tuple[Callable[..., Array], list[Any]]:
    """A function of a point and of the arrays that this one closes over, and those arrays.

    `jax.closure_convert` does the same, but its cache keeps the function and its data alive.
    """
    traced = jax.make_jaxpr(lambda x: function(x))(point)

    def converted(x: Array, *held: Array) -> Array:
        return jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, held))(x)[0]

    return converted, list(traced.consts)


def can_trace(derivative: Callable[[Array], Any], point: Array) -> bool:
    """Whether JAX has the rules that this derivative needs."""
    try:
        jax.eval_shape(derivative, point)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True
