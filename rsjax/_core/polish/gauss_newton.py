"""Polishing a root by Gauss–Newton steps, differentiably by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._ops.derivatives import closure_converted
from rsjax._ops.linalg import exact_product

_BALANCINGS = 12
_SHORTENING, _SHORTEST = 4, 1e-4  # of a step that fails, and the share of it at which to give up


def polish_root(
    fun: Callable[[Array], Array], start: Array, low: Array, high: Array, max_calls: int
) -> Array:
    """The root nearby. There may be more equations than variables, each in units of its own."""
    converted, held = closure_converted(fun, start)
    point, held, low, high = lax.stop_gradient((start, held, low, high))
    width = high - low

    def frozen(point: Array) -> Array:
        """The residuals, with no derivative in their parameters. The loop needs none."""
        return converted(point, *held)

    def linearised(point: Array) -> tuple[Array, Array]:
        """The weights of the equations, and the map from their residuals to the step."""
        jacobian, units = jax.jacfwd(frozen)(point), width
        # Rows and columns are scaled in turn to sum to 1, so that neither's units decide the rank.
        for _ in range(_BALANCINGS):
            weights = _reciprocal(jnp.sum(jnp.abs(jacobian) * units[None], axis=1))
            units = (width > 0) * _reciprocal(jnp.sum(jnp.abs(jacobian) * weights[:, None], axis=0))
        inverse = jnp.linalg.pinv(weights[:, None] * jacobian * units[None])
        return weights, -units[:, None] * inverse * weights[None]

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, share, calls = carry
        (weights, solver), residuals = linearised(point), frozen(point)
        trial = jnp.clip(point + share * exact_product(solver, residuals), low, high)
        better = jnp.sum((weights * frozen(trial)) ** 2) < jnp.sum((weights * residuals) ** 2)
        return jnp.where(better, trial, point), jnp.where(better, 1, share / _SHORTENING), calls + 1

    point, _, _ = lax.while_loop(
        lambda carry: (carry[1] > _SHORTEST) & (carry[2] < max_calls),
        attempt,
        (point, jnp.ones((), point.dtype), jnp.array(0)),
    )
    # A step that is zero in value carries the derivative: dx = −J⁺ df. Each further one, with the
    # same J, makes the derivatives of one more order exact.
    solver, still = linearised(point)[1], frozen(point)
    for _ in range(2):
        step = exact_product(solver, fun(point) - still)
        point += step - lax.stop_gradient(step)
    return point


def _reciprocal(sizes: Array) -> Array:
    return jnp.where(sizes > 0, 1 / sizes, 0)
