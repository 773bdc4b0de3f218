"""`track` and `track_many`."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

from rsjax._api.report import summarise
from rsjax._api.result import History
from rsjax._core.loop.state import Status
from rsjax._core.machine import CLOCKED
from rsjax._core.method import Method
from rsjax._problem import checks
from rsjax._problem.settings import configure_tracking, posed
from rsjax._problem.variables import Bounds
from rsjax._runtime.devices import Device
from rsjax._runtime.driver import Outcome, drive
from rsjax._runtime.execution import Execution
from rsjax._runtime.python.remote import Mapper
from rsjax._runtime.storage.checkpoint import StrPath


def track(
    fun: Callable[..., Any],
    bounds: Bounds,
    args: tuple[Any, ...] = (),
    *,
    steps: int = 60,
    budget: int = 15_000,
    seed: int = 0,
    tol: float | None = None,
    method: str | Method | None = None,
    jit: bool | None = None,
    within: float = 0.0,
    noise: float = 0.0,
    workers: int | Mapper = 1,
    checkpoint: StrPath | None = None,
    progress: bool | None = None,
    dtype: Any = "float64",
    constraints: Any = None,
    x0: Any = None,
    vectorized: bool = False,
    device: Device = None,
    detect: bool = True,
    parallel: int = 1,
) -> History:
    """Follow all the global minima of a function that changes.

    The time t advances after every `budget` evaluations. The search is not told: it notices by
    evaluating known points again, and those evaluations are charged too.

    Args:
        fun: `fun(x, t, *args)`, where t is an integer from 0 to `steps` - 1.
        steps: How many time steps there are.
        budget: Evaluations in each step.
        noise: The most by which two evaluations of one point may differ without a change. If it
            is set, `tol` is ten times it by default.
        constraints: A function among them gets what `fun` gets, t included.
        detect: False tells the search of each change, so that it spends nothing on noticing.

    The other arguments are those of `minimize`.

    Returns:
        A `Result` for each time step.

    Example:
        >>> import rsjax
        >>> box = [(-5, 5), (-5, 5)]
        >>> history = rsjax.track(
        ...     lambda x, t: (x[0] ** 2 - 1 - t) ** 2 + x[1] ** 2, box, steps=20, budget=500
        ... )
        >>> sorted(history[8].minima[:, 0].round(3).tolist())
        [-3.0, 3.0]
    """
    config = configure_tracking(
        bounds,
        steps=steps,
        budget=budget,
        tol=tol,
        within=within,
        noise=noise,
        method=method,
        detect=detect,
        parallel=parallel,
    )
    execution = Execution(
        device=device,
        jit=jit,
        workers=workers,
        dtype=dtype,
        checkpoint=checkpoint,
        progress=progress,
        default_method=method is None,
    )
    seeds = [checks.seed(seed)]
    config, objective = posed(config, fun, args, constraints, x0, vectorized)
    return drive(CLOCKED, config, objective, seeds, execution, lambda end: _histories(end)[0])


def track_many(
    fun: Callable[..., Any],
    bounds: Bounds,
    args: tuple[Any, ...] = (),
    *,
    seeds: Iterable[int] = range(30),
    batched_args: tuple[Any, ...] = (),
    steps: int = 60,
    budget: int = 15_000,
    tol: float | None = None,
    method: str | Method | None = None,
    jit: bool | None = None,
    within: float = 0.0,
    noise: float = 0.0,
    workers: int | Mapper = 1,
    checkpoint: StrPath | None = None,
    progress: bool | None = None,
    dtype: Any = "float64",
    batch_size: int | None = None,
    constraints: Any = None,
    x0: Any = None,
    vectorized: bool = False,
    device: Device = None,
    detect: bool = True,
    parallel: int = 1,
) -> list[History]:
    """Run `track` for each seed, on `fun(x, t, *args, *batched_args)`.

    The arguments are those of `track` and `minimize_many`.
    """
    config = configure_tracking(
        bounds,
        steps=steps,
        budget=budget,
        tol=tol,
        within=within,
        noise=noise,
        method=method,
        detect=detect,
        parallel=parallel,
    )
    execution = Execution(
        device=device,
        jit=jit,
        workers=workers,
        batch_size=batch_size,
        dtype=dtype,
        checkpoint=checkpoint,
        progress=progress,
        default_method=method is None,
        across_hosts=True,
    )
    seeds = checks.seeds(seeds)
    config, objective = posed(
        config, fun, args, constraints, x0, vectorized, batched_args, len(seeds)
    )
    return drive(CLOCKED, config, objective, seeds, execution, _histories)


def _histories(outcome: Outcome) -> list[History]:
    """The steps that have ended, and for a run that was cut short the step that it was in."""
    runs, histories = outcome.runs, []
    first, later = runs.config, dataclasses.replace(runs.config, guesses=None)
    for run, status in enumerate(runs.status):
        timeline, results = runs.state(run), []
        changes = int(timeline.present.watch.changes)
        restless = changes > 2 * (int(timeline.time) + 1)  # a true change is noticed twice at most
        for t, held in enumerate(runs.holdings(run)):
            spent = min(int(timeline.evaluations) - t * first.budget, first.budget)
            ended = Status.BUDGET_SPENT if t < timeline.time else status
            config = later if t else first
            results.append(summarise(config, held, spent, ended, outcome, restless=restless))
        histories.append(History(tuple(results), changes, first.space))
    return histories
