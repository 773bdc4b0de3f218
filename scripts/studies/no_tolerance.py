"""The scores of searches that get no `tol`, as users' do not, beside those that get one."""

from functools import partial

import ioh
import jax
import numpy as np

import rsjax
from rsjax._experiments.bbob_study import FUNCTIONS, TARGETS
from rsjax._experiments.tunable_entries import score_run
from scripts.common import options, print_row

BUDGET, DIMENSION = 10_000, 5


def bbob_errors(function: int, instance: int) -> list[float]:
    """Of a search with no `tol`, of one with 1e-8, and of random search."""
    problem, box = ioh.get_problem(function, instance, DIMENSION), [(-5, 5)] * DIMENSION
    search = partial(rsjax.minimize, problem, box, budget=BUDGET, jit=False, vectorized=True)
    points = np.random.default_rng(instance).uniform(-5, 5, (BUDGET, DIMENSION))
    values = [search(seed=instance, tol=tol).fun for tol in (None, 1e-8)]
    return [value - problem.optimum.y for value in (*values, min(problem(points)))]


def tunable_scores(number: int, dimension: int) -> list[float]:
    """On instance 1, with no `tol` and with 1e-5. Calls from Python spare it 64 compiled loops."""
    problem = rsjax.benchmarks.tunable(number, 1, dimension)
    rows, compiled = int(6 * dimension**0.5), jax.jit(jax.vmap(problem))

    def fun(points: np.ndarray) -> np.ndarray:
        return np.asarray(compiled(np.resize(points, (rows, dimension))))[: len(points)]

    search = partial(rsjax.minimize, fun, problem.bounds, jit=False, vectorized=True)
    results = [search(budget=problem.budget, tol=tol, progress=False) for tol in (None, 1e-5)]
    return [score_run(problem, result.minima)["score"] for result in results]


options(__doc__)
jax.config.update("jax_enable_x64", True)
print_row("Measure", "No `tol`", "With one", header=True)
errors = np.array([bbob_errors(f, instance) for f in FUNCTIONS for instance in range(6, 11)])
shares = np.mean(errors[:, :2, None] <= TARGETS, axis=(0, 2))
print_row("BBOB: share of the targets", *(f"{share:.3f}" for share in shares))
print_row("BBOB: runs twice as high as random search", *(errors[:, :2] > 2 * errors[:, 2:]).sum(0))
scores = np.array([tunable_scores(n, size) for size in (2, 5, 10, 20) for n in range(1, 17)])
print_row("Tunable suite: score", *(f"{score:.3f}" for score in scores.mean(axis=0)))
gaps = scores[:, 0] - scores[:, 1]
print(f"\nThe last differ by {gaps.mean():.3f} ± {gaps.std(ddof=1) / len(gaps) ** 0.5:.3f}.")
