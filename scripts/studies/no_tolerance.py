"""The scores of searches that get no `tol`, as users' do not, beside those that get one."""

from functools import partial

import ioh
import jax
import numpy as np
from scipy import stats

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


def tunable_scores(dimension: int, seeds: int) -> np.ndarray:
    """(2, problems, seeds) on instance 1, with no `tol` and with 1e-5, from one compiled loop."""
    problems = [rsjax.benchmarks.tunable(number, 1, dimension) for number in range(1, 17)]
    cases = np.repeat(np.arange(len(problems)), seeds)
    search = partial(
        rsjax.minimize_many,
        lambda x, case: jax.lax.switch(case, [problem.__call__ for problem in problems], x),
        problems[0].bounds,
        batched_args=(cases,),
        seeds=range(len(cases)),
        budget=problems[0].budget,
        jit=True,
    )
    scores = [
        score_run(problems[case], result.minima)["score"]
        for tol in (None, 1e-5)
        for case, result in zip(cases, search(tol=tol), strict=True)
    ]
    return np.reshape(scores, (2, -1, seeds))


seeds = options(__doc__, seeds=4).seeds
jax.config.update("jax_enable_x64", True)
print_row("Measure", "No `tol`", "With one", header=True)
errors = np.array([bbob_errors(f, instance) for f in FUNCTIONS for instance in range(6, 11)])
shares = np.mean(errors[:, :2, None] <= TARGETS, axis=(0, 2))
print_row("BBOB: share of the targets", *(f"{share:.3f}" for share in shares))
print_row("BBOB: runs twice as high as random search", *(errors[:, :2] > 2 * errors[:, 2:]).sum(0))
scores = [tunable_scores(size, seeds) for size in (2, 5, 10, 20)]
for size, pair in zip((2, 5, 10, 20), scores, strict=True):
    print_row(f"Tunable suite, D = {size}", *(f"{side.mean():.3f}" for side in pair))
without, given = np.concatenate(scores, axis=1)
print_row("Tunable suite: score", f"{without.mean():.3f}", f"{given.mean():.3f}")
error = np.linalg.norm(stats.sem(without - given, axis=1)) / len(given)
print(f"\nThe last differ by {np.mean(without - given):.3f} ± {error:.3f}.")
