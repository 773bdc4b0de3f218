"""Polishing points with gradients: `refine`, and `minimize`'s `polish`."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._api.result import Result
from rsjax._core.config import Config
from rsjax._core.polish.gauss_newton import polish_root
from rsjax._core.polish.lbfgs import descend, polish
from rsjax._ops.derivatives import in_both_modes
from rsjax._problem import checks, returns, variables
from rsjax._problem.functions import UserFunction
from rsjax._problem.objective import Objective
from rsjax._problem.plain import CallError, Place, Plain
from rsjax._problem.settings import configure
from rsjax._problem.tracing.comparison import DisagreementError, compare
from rsjax._problem.tracing.program import Program, precision_for_callbacks, trace
from rsjax._problem.variables import Bounds

_MAX_CALLS = 500
_CHECKED = 4  # points at which plain calls must agree with what was polished


def refine(
    fun: Callable[..., Any],
    points: Any,
    bounds: Bounds,
    args: tuple[Any, ...] = (),
    *,
    max_calls: int = _MAX_CALLS,
    roots: bool = False,
) -> Any:
    """Polish each of `points` to the minimum nearby, by L-BFGS inside the box.

    It is pure, and works under `jit`, `vmap` and `grad`. Derivatives in `args` come from the
    implicit function theorem, so they are those of the exact minima. A variable held at a bound
    has derivative zero. Where the Hessian is singular its pseudo-inverse is used, which gives the
    shortest of the possible movements: none along the floor of a flat valley.

    Args:
        fun: `fun(x, *args)`, differentiable by JAX in either mode.
        points: (n, D) starting points, or their form for the bounds, as in `result.minima`. One
            outside the box is first moved onto it.
        bounds: As in `minimize`. They cannot be traced. An `Integer` stays as it is, and a `Log`
            variable within a decade.
        args: Further arguments of `fun`.
        max_calls: The most value-and-gradient calls for each point, besides one for the diagonal of
            its Hessian.
        roots: Whether `fun` returns residuals, as in `find_roots`. The points are then moved to
            their zeros by Gauss–Newton steps, and have first and second derivatives.

    Returns:
        (n, D) points, none worse than its start. Under a JAX transformation, or in 64-bit mode,
        a JAX array at the caller's precision; otherwise NumPy float64. Named ones are a dict.
    """
    checks.function("fun", fun)
    space, naming = variables.parse(bounds)
    function, args, count = UserFunction(fun), checks.arguments(args), len(space.low)
    max_calls = checks.integer("max_calls", max_calls, 1, checks.MOST_EVALUATIONS)
    read = returns.vector if checks.flag("roots", roots) else returns.scalar

    def rows() -> Array:
        return naming.rows("points", points, jnp)

    if len(shape := jax.eval_shape(rows).shape) != 2 or shape[1] != count:
        raise ValueError(f"points must have shape (n, {count}), a row for each point; got {shape}")

    def objective(x: Array) -> Array:
        return read(function(naming(space.wrapped(x)), *args)).astype(float)

    def polished() -> Array:
        smooth = in_both_modes(objective, jnp.asarray(space.low))

        def one(start: Array) -> Array:
            start = jnp.clip(space.wrapped(start), space.low, space.high)
            low, high = space.around(jax.lax.stop_gradient(start))
            if roots:
                return space.wrapped(polish_root(smooth, start, low, high, max_calls))
            return space.wrapped(polish(smooth, start, low, high, max_calls)[0])

        return jax.vmap(one)(rows())

    # One value shows whether anything that `fun` depends on is being traced.
    probe = (points, objective(jnp.asarray(space.low)))
    if any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(probe)):
        return naming(polished())
    if not space.free:
        return naming(np.tile(space.low, (shape[0], 1)))
    problem = Objective(function, args, naming=naming, residuals=roots)
    plain = Plain(problem, configure(bounds))
    with jax.enable_x64(True):
        found = _checked(plain, lambda: jax.jit(lambda: polished())())
    return naming(found if plain.double else np.array(found))


def _checked(plain: Plain, polished: Callable[[], Array]) -> Array:
    """Points that were polished on the caller's function, in the caller's mode if that matters."""
    points, function = polished(), plain.objective.fun
    traced = trace(plain.objective, points.shape[1], 0)
    try:
        with contextlib.suppress(CallError):  # JAX code need not take a NumPy point
            for point in np.asarray(points)[:_CHECKED]:
                compare(plain, traced, Place(point, (), 0))
    except DisagreementError:
        if plain.double or function.double is not None or not plain.uses_jax:
            raise
        function.double = False
        return _checked(plain, polished)
    return points


def reserve(budget: int) -> int:
    """The evaluations that `polish=True` keeps back from the search."""
    return budget // 20


def polish_result(result: Result, config: Config, slopes: Program, data: list[Any]) -> Result:
    """The result with its minima polished, by what is left of the budget."""
    count = len(result.values)
    if count == 0 or (max_calls := min((config.budget - result.nfev) // count - 1, _MAX_CALLS)) < 2:
        return dataclasses.replace(
            result, message=f"{result.message} No budget was left to polish."
        )
    with precision_for_callbacks(slopes):
        points, values, calls = jax.device_get(
            _polish_all(slopes, config.unnamed, result._points, data, max_calls)
        )
    order = np.argsort(values, kind="stable")
    return dataclasses.replace(
        result,
        minima=result._naming(points[order].astype(float)),
        values=values[order].astype(float),
        found_at=result.found_at[order],
        nfev=result.nfev + int(calls.sum()) + count,
        njev=result.njev + int(calls.sum()),
        message=f"{result.message} Polishing took {calls.sum() + count:,} more.",
    )


@functools.partial(jax.jit, static_argnums=0)
def _polish_all(
    slopes: Program, config: Config, points: Array, data: list[Any], max_calls: int
) -> tuple[Array, Array, Array]:
    def value_and_grad(x: Array) -> tuple[Array, Array]:
        both = slopes(config.space.wrapped(x), *data)
        return both[0], both[1:]

    def one(start: Array) -> tuple[Array, Array, Array]:
        point, calls = descend(value_and_grad, start, *config.space.around(start), max_calls)
        return config.space.wrapped(point), value_and_grad(point)[0], calls

    return jax.lax.map(one, points)
