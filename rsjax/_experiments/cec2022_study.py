"""Running a tracking method on the CEC 2022 suite, and its official score."""

import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from rsjax._api.result import History
from rsjax._api.track import track_many
from rsjax._core.method import Method
from rsjax._experiments.scores import evaluated, standard_error
from rsjax.benchmarks import DynamicProblem

ACCURACIES, RANKED = (1e-3, 1e-4, 1e-5), 1  # the competitions ranked by the second
_RADIUS = 0.05


def found(problem: DynamicProblem, t: int, points: np.ndarray) -> np.ndarray:
    """How many of a step's minima the points have found, at each accuracy."""
    errors = evaluated(lambda some: _values(problem.fun, some, t), points) - problem.minimum
    minima = problem.positions[t, problem.active[t]]
    near = np.linalg.norm(points[:, None] - minima[None], axis=2) < _RADIUS
    least = np.where(near, errors[:, None], np.inf).min(axis=0, initial=np.inf)
    return np.sum(least[:, None] < np.array(ACCURACIES)[None], axis=0)


def peak_ratios(problem: DynamicProblem, history: History) -> np.ndarray:
    """The minima found over those present, each summed over the steps; for each accuracy."""
    counts = [found(problem, t, result.minima) for t, result in enumerate(history)]
    return np.sum(counts, axis=0) / problem.active.sum()


def run_problem(
    problem: DynamicProblem, seeds: Sequence[int], method: Method, **how: Any
) -> dict[str, Any]:
    """Track the problem with each seed, and return its summary row. `how` goes to `track_many`."""
    began = time.perf_counter()
    histories = track_many(
        lambda x, t, fun: fun(x, t),
        problem.bounds,
        (problem.fun,),
        seeds=seeds,
        steps=problem.steps,
        budget=problem.budget,
        tol=min(ACCURACIES),
        method=method,
        jit=True,
        progress=False,
        **how,
    )
    ratios = np.array([peak_ratios(problem, history) for history in histories])
    return {
        "peak_ratio": float(ratios[:, RANKED].mean()),
        "standard_error": standard_error(ratios[:, RANKED]),
        "by_accuracy": ratios.mean(axis=0).tolist(),
        "peak_ratios": ratios[:, RANKED].tolist(),
        "seconds": round(time.perf_counter() - began, 2),
    }


@jax.jit
def _values(fun: Any, points: np.ndarray, t: int) -> jax.Array:
    return jax.vmap(fun, in_axes=(0, None))(points, t)
