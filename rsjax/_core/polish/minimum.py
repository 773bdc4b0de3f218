"""Polishing a minimum, under any constraints, differentiably by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._core.lengths import LOCAL
from rsjax._core.polish.gauss_newton import polish_root
from rsjax._core.polish.lbfgs import curvatures_of, descend, held
from rsjax._ops.derivatives import closure_converted
from rsjax._ops.linalg import exact_product

_ROUNDS, _STIFFENING = 8, 4  # of the augmented Lagrangian, and the factor on its penalty in each
Function = Callable[[Array], Array]


def polish(fun: Function, start: Array, low: Array, high: Array, max_calls: int) -> Array:
    """The minimum nearby. Its derivative is that of the gradient's root, in the free variables."""

    def stationarity(point: Array) -> Array:
        still = lax.stop_gradient(point)
        moves = ~held(still, jax.grad(fun)(still), low, high)
        return jnp.where(moves, jax.grad(fun)(jnp.where(moves, point, still)), 0)

    def solve(_: Any, start: Array) -> tuple[Array, Array]:
        curvatures = curvatures_of(fun, start)
        point, _ = descend(jax.value_and_grad(fun), start, low, high, max_calls, curvatures)
        return point, ((point > low) & (point < high)).astype(float)

    def solve_linear(hessian: Function, right: Array) -> Array:
        matrix = jax.jacfwd(hessian)(jnp.zeros_like(right))
        # With a diagonal of ones, what the pseudo-inverse takes for zero depends on no unit.
        diagonal = lax.stop_gradient(jnp.abs(jnp.diag(matrix)))
        units = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 0)
        inverse = jnp.linalg.pinv(units[:, None] * matrix * units[None])
        return units * exact_product(inverse, units * right)

    point, inside = lax.custom_root(stationarity, start, solve, solve_linear, has_aux=True)
    return jnp.where(inside > 0, point, lax.stop_gradient(point))


def polish_constrained(
    both: Function, equal: Any, start: Array, low: Array, high: Array, max_calls: int
) -> Array:
    """Likewise, where `both` gives the value and then rows that are to be <= 0, or `equal` to 0.

    The augmented Lagrangian shows which rows bind. The minimum is a root of their KKT conditions.
    """
    converted, data = closure_converted(both, start)
    data, start, low, high = lax.stop_gradient((data, start, low, high))
    # Each function is measured by how much it varies over a short way, so that units drop out.
    sizes = jnp.linalg.norm(jax.jacfwd(converted)(start, *data) * (high - low)[None], axis=1)
    bend = jnp.diag(jax.hessian(lambda x: converted(x, *data)[0])(start)) * (high - low) ** 2
    sizes = sizes.at[0].add(LOCAL * jnp.sum(jnp.abs(bend)))
    sizes = jnp.where(sizes > 0, sizes, 1)

    def one_round(number: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        def augmented(x: Array) -> tuple[Array, Array]:
            value, rows = jnp.split(converted(x, *data) / sizes, [1])
            pulls = jnp.maximum(pair[1] + penalty * rows, jnp.where(equal, -jnp.inf, 0))
            return value[0] + jnp.sum(pulls**2) / (2 * penalty), pulls

        penalty = _STIFFENING ** number.astype(float) / LOCAL
        slopes = jax.value_and_grad(lambda x: augmented(x)[0])
        point, _ = descend(slopes, pair[0], low, high, max_calls)
        return point, augmented(point)[1]

    point, pulls = lax.fori_loop(0, _ROUNDS, one_round, (start, jnp.zeros(len(equal))))
    moves, binds = (point > low) & (point < high), equal | (pulls > 0)

    def conditions(unknowns: Array) -> Array:
        x, multipliers = jnp.split(unknowns, [len(point)])
        rows, pull_back = jax.vjp(lambda x: both(x) / sizes, x)
        (slope,) = pull_back(jnp.append(1.0, multipliers))
        return jnp.append(jnp.where(moves, slope, 0), jnp.where(binds, rows[1:], 0))

    unknowns = jnp.append(point, pulls)
    room = binds * (1 + jnp.abs(pulls))
    least = jnp.append(jnp.where(moves, low, point), pulls - room)
    most = jnp.append(jnp.where(moves, high, point), pulls + room)
    return polish_root(conditions, unknowns, least, most, max_calls)[: len(point)]
