"""Evaluations until every root is held, beside `scipy.optimize.least_squares` from Sobol starts."""

import itertools
from collections.abc import Callable

import jax
import numpy as np
from scipy import optimize, stats

import rsjax
from scripts.common import options, print_row
from scripts.problems.landscapes import PI, SYSTEMS


def multistart(fun: Callable, bounds: list, roots: np.ndarray, budget: int, seed: int) -> float:
    """Evaluations until it has come within 1e-3 of each root. Angles are left unbounded."""
    periodic, counter = isinstance(bounds[0], rsjax.Periodic), itertools.count()
    box = np.transpose([(-PI, PI)] * len(bounds) if periodic else bounds)
    missing, spent = np.ones(len(roots), bool), 0

    def counted(x: np.ndarray) -> np.ndarray:
        nonlocal spent
        spent = next(counter) + 1
        return np.asarray(fun(x))

    for start in stats.qmc.scale(stats.qmc.Sobol(len(bounds), seed=seed).random(2**13), *box):
        end = optimize.least_squares(
            counted, start, bounds=(-np.inf, np.inf) if periodic else box
        ).x
        offsets = (roots - end + PI) % (2 * PI) - PI if periodic else roots - end
        missing &= np.abs(offsets).max(axis=1) > 1e-3
        if not missing.any() or spent > budget:
            break
    return spent if spent <= budget else np.inf


jax.config.update("jax_enable_x64", True)
seeds = range(options(__doc__, seeds=20).seeds)
print_row(
    "Equations",
    "Roots",
    "Runs that find just those",
    "`find_roots`",
    "`least_squares`",
    header=True,
)
for name, (fun, bounds, count) in SYSTEMS.items():
    results = rsjax.find_roots_many(fun, bounds, seeds=seeds, progress=False)
    right = [result for result in results if len(result.minima) == count]
    ours = [r.found_at.max() if len(r.minima) == count else np.inf for r in results]
    theirs = [multistart(fun, bounds, right[0].minima, results[0].nfev, seed) for seed in seeds]
    medians = (f"{np.median(times):,.0f}" for times in (ours, theirs))
    print_row(name, count, f"{len(right)} of {len(results)}", *medians)
