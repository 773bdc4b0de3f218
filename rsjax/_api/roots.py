"""`find_roots` and `find_roots_many`."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

from rsjax._api.report import results_of
from rsjax._api.result import Result
from rsjax._core.config import Config
from rsjax._core.machine import ROOTS
from rsjax._core.method import Method
from rsjax._problem import checks
from rsjax._problem.jacobians import Jac
from rsjax._problem.settings import configure, posed
from rsjax._problem.variables import Bounds
from rsjax._runtime.devices import Device
from rsjax._runtime.driver import drive
from rsjax._runtime.execution import Execution
from rsjax._runtime.python.remote import Mapper
from rsjax._runtime.storage.checkpoint import StrPath


def find_roots(
    fun: Callable[..., Any],
    bounds: Bounds,
    args: tuple[Any, ...] = (),
    *,
    budget: int | None = None,
    seed: int = 0,
    tol: float | None = None,
    jit: bool | None = None,
    max_minima: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[Result], object] | None = None,
    workers: int | Mapper = 1,
    checkpoint: StrPath | None = None,
    progress: bool | None = None,
    dtype: Any = "float64",
    constraints: Any = None,
    x0: Any = None,
    vectorized: bool = False,
    device: Device = None,
    parallel: int = 1,
    jac: Jac = None,
) -> Result:
    """Find all the zeros of a function in a box, each once and to full precision.

    Args:
        fun: `fun(x, *args)` returns the residuals: a scalar, an array or a list. There may be more
            or fewer of them than variables, each in units of its own.
        tol: A point where the residuals are least counts as a root if each is at most this. By
            default they must be zero to within their own rounding.
        vectorized: Whether `fun` takes (k, D) points and returns (k, equations) residuals.
        jac: As in `minimize`, for the (equations, D) Jacobian.

    The other arguments are those of `minimize`. To differentiate the roots, see `refine`.

    Returns:
        A result whose `minima` are the roots, and whose `values` are the largest residual at each.
        With no root it is empty, `success` is False, and the message says how near it came.

    Example:
        >>> import rsjax
        >>> roots = rsjax.find_roots(lambda x: [x[0] ** 2 - 4, x[1] - x[0]], [(-5, 5), (-5, 5)])
        >>> roots.minima.round(12).tolist()
        [[-2.0, -2.0], [2.0, 2.0]]
    """
    config = _configure(bounds, budget=budget, tol=tol, max_minima=max_minima, parallel=parallel)
    execution = Execution(
        device=device,
        jit=jit,
        workers=workers,
        dtype=dtype,
        time_limit=time_limit,
        callback=callback,
        checkpoint=checkpoint,
        progress=progress,
    )
    seeds = [checks.seed(seed)]
    config, objective = posed(config, fun, args, constraints, x0, vectorized, jac=jac)
    return drive(ROOTS, config, objective, seeds, execution, lambda end: results_of(end)[0])


def find_roots_many(
    fun: Callable[..., Any],
    bounds: Bounds,
    args: tuple[Any, ...] = (),
    *,
    seeds: Iterable[int] = range(50),
    batched_args: tuple[Any, ...] = (),
    budget: int | None = None,
    tol: float | None = None,
    jit: bool | None = None,
    max_minima: int | None = None,
    time_limit: float | None = None,
    workers: int | Mapper = 1,
    checkpoint: StrPath | None = None,
    progress: bool | None = None,
    dtype: Any = "float64",
    batch_size: int | None = None,
    constraints: Any = None,
    x0: Any = None,
    vectorized: bool = False,
    device: Device = None,
    parallel: int = 1,
    jac: Jac = None,
) -> list[Result]:
    """Run `find_roots` for each seed, on `fun(x, *args, *batched_args)`.

    The arguments are those of `find_roots` and `minimize_many`.
    """
    config = _configure(bounds, budget=budget, tol=tol, max_minima=max_minima, parallel=parallel)
    execution = Execution(
        device=device,
        jit=jit,
        workers=workers,
        batch_size=batch_size,
        dtype=dtype,
        time_limit=time_limit,
        checkpoint=checkpoint,
        progress=progress,
        across_hosts=True,
    )
    seeds = checks.seeds(seeds)
    config, objective = posed(
        config, fun, args, constraints, x0, vectorized, batched_args, len(seeds), jac=jac
    )
    return drive(ROOTS, config, objective, seeds, execution, results_of)


def _configure(bounds: Bounds, **settings: Any) -> Config:
    """With one equation, until the objective shows how many there are."""
    config = configure(bounds, method=Method(adaptive_tol=True), capacity=128, **settings)
    return dataclasses.replace(config, equations=1)
