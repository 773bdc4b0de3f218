"""Pictures of results. They need matplotlib, which the `plot` extra installs.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from rsjax._api.result import History, Result
from rsjax._problem import checks
from rsjax._problem.objective import checked_objective, real_value
from rsjax._problem.path import choose_path
from rsjax._problem.settings import configure
from rsjax._problem.tracing import precision_for_callbacks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["discoveries", "landscape", "paths"]

_STAR: dict[str, Any] = {
    "marker": "*",
    "c": "crimson",
    "edgecolors": "white",
    "linewidths": 0.5,
    "zorder": 3,
    "clip_on": False,
}


def landscape(
    fun: Callable[..., Any],
    bounds: checks.Bounds,
    result: Result | None = None,
    args: tuple[Any, ...] = (),
    *,
    resolution: int = 200,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a function of one or two free variables, with the minima of `result` as stars.

    It evaluates `fun` at `resolution` points along each variable.
    """
    low, high = checks.box(bounds)
    free = np.flatnonzero(low < high)
    if len(free) not in (1, 2):
        raise ValueError(
            f"bounds must leave one or two variables free for a landscape, got {len(free)}: "
            "fix the others with equal bounds"
        )
    resolution = checks.integer("resolution", resolution, 2, 5_000)
    grids = np.meshgrid(*(np.linspace(low[i], high[i], resolution) for i in free))
    points = np.tile(low, (grids[0].size, 1))
    points[:, free] = np.stack([grid.ravel() for grid in grids], axis=1)
    values = np.ma.masked_invalid(_evaluate(fun, bounds, points, args).reshape(grids[0].shape))

    ax = _axes(ax)
    if len(free) == 1:
        ax.plot(grids[0], values)
    elif values.count() and values.min() < values.max():
        # Levels at quantiles show the basins however the values are scaled.
        levels = np.unique(np.quantile(values.compressed(), np.linspace(0, 1, 21) ** 1.5))
        colours = _pyplot().get_cmap("viridis")(np.linspace(0, 1, len(levels) - 1))
        filled = ax.contourf(*grids, values, levels=levels, colors=colours)
        ax.figure.colorbar(filled, ax=ax, label="f(x)", format="%.3g")
    if result is not None:
        heights = result.values if len(free) == 1 else result.minima[:, free[1]]
        ax.scatter(result.minima[:, free[0]], heights, s=140 if len(heights) < 30 else 60, **_STAR)
    ax.set(xlabel=f"x[{free[0]}]", ylabel="f(x)" if len(free) == 1 else f"x[{free[1]}]")
    return ax


def discoveries(results: Result | Sequence[Result], *, ax: "Axes | None" = None) -> "Axes":
    """Draw how many of its final minima each run had found, against evaluations; and their mean."""
    results = [results] if isinstance(results, Result) else results
    if len(results) == 0:
        raise ValueError("results must hold at least one Result, got none")
    ax, end = _axes(ax), max(result.nfev for result in results)

    def draw(times: np.ndarray, runs: int, **style: Any) -> None:
        counts = np.arange(len(times) + 1) / runs
        ax.step([0, *np.sort(times), end], [*counts, counts[-1]], where="post", **style)

    if len(results) > 1:
        for result in results:
            draw(result.found_at, 1, color="grey", alpha=0.3, linewidth=0.7)
    draw(np.concatenate([result.found_at for result in results]), len(results), linewidth=2)
    ax.set(xlabel="evaluations", ylabel="minima found", xlim=(0, max(end, 1)), ylim=(0, None))
    ax.yaxis.set_major_locator(_pyplot().MaxNLocator(integer=True))
    ax.xaxis.set_major_locator(_pyplot().MaxNLocator(5))
    return ax


def paths(
    history: History, variables: Sequence[int] | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw the minima's paths: two `variables` coloured by time, or one against time.

    A line joins two minima of successive steps if each is the other's nearest.
    """
    dimension = history[0].minima.shape[1]
    variables = range(min(dimension, 2)) if variables is None else variables
    if len(variables) not in (1, 2):
        raise ValueError(f"variables must be one or two indices, got {checks.shown(variables)}")
    variables = [
        checks.integer("each of variables", index, 0, dimension - 1) for index in variables
    ]
    steps = [result.minima for result in history]
    drawn = [np.column_stack([np.full(len(x), t), x[:, variables]]) for t, x in enumerate(steps)]
    extent = np.ptp(np.concatenate(steps), axis=0) if any(map(len, steps)) else 0
    ax, scale = _axes(ax), np.where(extent > 0, extent, 1)
    for t in range(1, len(steps)):
        for old, new in _mutually_nearest(steps[t - 1] / scale, steps[t] / scale):
            ax.plot(
                *np.transpose([drawn[t - 1][old, -2:], drawn[t][new, -2:]]),
                color="grey",
                linewidth=0.8,
            )
    rows = np.concatenate(drawn)
    dots = ax.scatter(rows[:, -2], rows[:, -1], c=rows[:, 0], s=16, zorder=3)
    if len(variables) == 2:
        ax.figure.colorbar(
            dots, ax=ax, label="time step", ticks=_pyplot().MaxNLocator(integer=True)
        )
    ax.set(
        xlabel=f"x[{variables[0]}]" if len(variables) == 2 else "time step",
        ylabel=f"x[{variables[-1]}]",
    )
    return ax


def _mutually_nearest(first: np.ndarray, second: np.ndarray) -> list[tuple[int, int]]:
    if len(first) == 0 or len(second) == 0:
        return []
    distances = np.linalg.norm(first[:, None] - second[None], axis=2)
    back = distances.argmin(axis=0)
    return [(old, new) for old, new in enumerate(distances.argmin(axis=1)) if back[new] == old]


def _evaluate(
    fun: Callable[..., Any], bounds: checks.Bounds, points: np.ndarray, args: Any
) -> np.ndarray:
    objective = checked_objective(fun, args, (), 1)
    with jax.enable_x64(True):
        if (traced := choose_path(objective, configure(bounds), 0, None).traced) is None:
            return np.array([real_value(objective.fun(x, *objective.args)) for x in points])
        with precision_for_callbacks(traced.program):
            program = jax.jit(jax.vmap(lambda x: traced.program(x, *traced.shared)))
            return np.asarray(program(points))


def _axes(ax: "Axes | None") -> "Axes":
    return _pyplot().subplots(layout="constrained")[1] if ax is None else ax


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("rsjax.plot needs matplotlib: pip install matplotlib") from error
    return pyplot
