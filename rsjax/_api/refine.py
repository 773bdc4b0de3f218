"""Polishing points with gradients: `refine`, and `minimize`'s `polish`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rsjax._api.result import Result
from rsjax._core.config import Config
from rsjax._core.descent.polish import descend, polish
from rsjax._problem import checks
from rsjax._problem.tracing import Program, precision_for_callbacks, scalar

_MAX_CALLS = 500


def refine(
    fun: Callable[..., Any],
    points: ArrayLike,
    bounds: checks.Bounds,
    args: tuple[Any, ...] = (),
    *,
    max_calls: int = _MAX_CALLS,
) -> Any:
    """Polish each of `points` to the minimum nearby, by L-BFGS inside the box.

    It is pure, and works under `jit`, `vmap` and `grad`. Derivatives in `args` come from the
    implicit function theorem, so they are those of the exact minima. A variable held at a bound
    has derivative zero. Where the Hessian is singular its pseudo-inverse is used, which gives the
    shortest of the possible movements: none along the floor of a flat valley.

    Args:
        fun: `fun(x, *args)`, differentiable by JAX.
        points: (n, D) starting points. One outside the box is first moved onto it.
        bounds: D (low, high) pairs, or a `scipy.optimize.Bounds`. They cannot be traced.
        args: Further arguments of `fun`.
        max_calls: The most value-and-gradient calls for each point.

    Returns:
        (n, D) points, none worse than its start. Under a JAX transformation, or in 64-bit mode,
        a JAX array at the caller's precision; otherwise NumPy float64.
    """
    checks.function("fun", fun)
    low, high = checks.box(bounds)
    args = checks.arguments(args)
    max_calls = checks.integer("max_calls", max_calls, 1, checks.MOST_EVALUATIONS)
    if len(shape := jax.eval_shape(jnp.asarray, points).shape) != 2 or shape[1] != len(low):
        raise ValueError(
            f"points must have shape (n, {len(low)}), a row for each point; got {shape}"
        )

    def objective(x: Array) -> Array:
        return scalar(fun(x, *args)).astype(float)

    def polished() -> Array:
        floor, ceiling = jnp.asarray(low), jnp.asarray(high)
        starts = jnp.clip(jnp.asarray(points, float), floor[None], ceiling[None])
        return jax.vmap(lambda x: polish(objective, x, floor, ceiling, max_calls)[0])(starts)

    # One value shows whether anything that `fun` depends on is being traced.
    probe = (points, objective(jnp.asarray(low)))
    if jax.enable_x64.value or any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(probe)):
        return polished()
    with jax.enable_x64(True):
        return np.array(jax.jit(polished)())


def reserve(budget: int) -> int:
    """The evaluations that `polish=True` keeps back from the search."""
    return budget // 20


def polish_result(result: Result, config: Config, slopes: Program, data: list[Any]) -> Result:
    """The result with its minima polished, by what is left of the budget."""
    count = len(result.minima)
    if count == 0 or (max_calls := min((config.budget - result.nfev) // count - 1, _MAX_CALLS)) < 2:
        return dataclasses.replace(
            result, message=f"{result.message} No budget was left to polish."
        )
    with precision_for_callbacks(slopes):
        points, values, calls = jax.device_get(
            _polish_all(slopes, result.minima, config.low, config.high, data, max_calls)
        )
    order = np.argsort(values, kind="stable")
    return dataclasses.replace(
        result,
        minima=points[order].astype(float),
        values=values[order].astype(float),
        found_at=result.found_at[order],
        nfev=result.nfev + int(calls.sum()) + count,
        njev=int(calls.sum()),
        message=f"{result.message} Polishing took {calls.sum() + count:,} more.",
    )


@functools.partial(jax.jit, static_argnums=0)
def _polish_all(
    slopes: Program, points: Array, low: Array, high: Array, data: list[Any], max_calls: int
) -> tuple[Array, Array, Array]:
    def value_and_grad(x: Array) -> tuple[Array, Array]:
        both = slopes(x, *data)
        return both[0], both[1:]

    def one(start: Array) -> tuple[Array, Array, Array]:
        point, calls = descend(value_and_grad, start, low, high, max_calls)
        return point, value_and_grad(point)[0], calls

    return jax.lax.map(one, points)
