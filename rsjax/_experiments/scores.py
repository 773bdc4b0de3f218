"""The scores of the CEC'2013 suite and of the niching competitions."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from rsjax.benchmarks import Problem

ACCURACIES = np.array([1e-1, 1e-2, 1e-3, 1e-4, 1e-5])  # the competition averages all five
PAPER_ACCURACIES = slice(2, None)
ADD, REMOVE, RESET = 1, -1, 0

_BLOCK = 64  # points evaluated in one call, so that one compilation serves all


class Report(NamedTuple):
    """The changes that one run made to its set of reported points."""

    points: np.ndarray  # (n, D)
    evaluations: np.ndarray  # (n,) spent at each change
    actions: np.ndarray  # (n,) ADD, REMOVE or RESET (which clears the set and then adds)


class Scores(NamedTuple):
    """The scores of one run at each of ACCURACIES, or of several runs along a leading axis."""

    peak_ratio: np.ndarray
    success_rate: np.ndarray
    convergence_speed: np.ndarray  # evaluations until all minima were held, or else the budget
    static_f1: np.ndarray
    dynamic_f1: np.ndarray


def evaluated(fun: Callable[[np.ndarray], Any], points: np.ndarray) -> np.ndarray:
    """A function of rows of points, at (n, D) of them in float64."""
    padded = np.resize(points, (-(-len(points) // _BLOCK), _BLOCK, points.shape[1]))
    with jax.enable_x64(True):
        return np.ravel([np.asarray(fun(block)) for block in padded])[: len(points)]


def evaluate(problem: Problem, points: np.ndarray) -> np.ndarray:
    """The objective at (n, D) points; inf outside the box."""
    values = evaluated(_batched(problem), points)
    low, high = np.transpose(problem.bounds)
    slack = 1e-9 * (high - low)  # a point on a bound may have been rounded in its file
    inside = np.all((points >= low - slack) & (points <= high + slack), axis=1)
    return np.where(inside & ~np.isnan(values), values, np.inf)


def count_found(problem: Problem, points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How many global minima are among the points, at each accuracy.

    From best to worst, a point is kept unless it is within the radius of one that was kept.
    """
    from scipy.spatial import KDTree  # slow to import

    good = np.flatnonzero(values <= problem.minimum + ACCURACIES[0])
    good = good[np.argsort(values[good], kind="stable")]
    tree, kept = KDTree(points[good]), np.ones(len(good), bool)
    crowded = tree.query(points[good], k=2)[0][:, 1] <= problem.radius
    for index in np.flatnonzero(crowded):
        if kept[index]:
            kept[tree.query_ball_point(points[good[index]], problem.radius)] = False
            kept[index] = True
    errors = np.abs(values[good[kept]] - problem.minimum)
    return np.minimum(np.sum(errors[:, None] <= ACCURACIES, axis=0), problem.count)


def score_run(problem: Problem, report: Report) -> Scores:
    """Replay a report in the order of its evaluations. The points are evaluated here."""
    values = evaluate(problem, report.points)
    order = np.argsort(report.evaluations, kind="stable")
    times = np.append(report.evaluations[order], problem.budget)
    held: list[int] = []
    found, f1, area = np.zeros((3, len(ACCURACIES)))
    speed = np.full(len(ACCURACIES), float(problem.budget))
    for place, index in enumerate(order):
        _apply(report, index, held)
        if times[place] == times[place + 1] and place + 1 < len(order):
            continue  # the set is never held in this form
        found = count_found(problem, report.points[held], values[held])
        f1 = 2 * found / (len(held) + problem.count)
        area += f1 * (times[place + 1] - times[place])
        speed = np.where(found == problem.count, np.minimum(speed, times[place]), speed)
    return Scores(
        found / problem.count, 1.0 * (found == problem.count), speed, f1, area / problem.budget
    )


def score_runs(problem: Problem, reports: Sequence[Report]) -> Scores:
    """The scores of each run, as (runs, accuracies) arrays."""
    return Scores(*np.stack([score_run(problem, report) for report in reports], axis=1))


def standard_error(samples: np.ndarray) -> float:
    """Of the mean of independent samples; 0 for a single one."""
    return float(np.std(samples, ddof=1) / np.sqrt(len(samples))) if len(samples) > 1 else 0.0


def _apply(report: Report, index: int, held: list[int]) -> None:
    if report.actions[index] == RESET:
        held.clear()
    if report.actions[index] != REMOVE:
        held.append(index)
        return
    same = np.isclose(report.points[held], report.points[index], rtol=1e-12, atol=1e-14).all(axis=1)
    if same.any():
        del held[same.argmax()]


@functools.cache
def _batched(problem: Problem) -> Callable[[np.ndarray], jax.Array]:
    return jax.jit(jax.vmap(lambda x: problem.fun(x)))
