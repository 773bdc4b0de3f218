"""CEC'2013 under options that `rsjax bench` does not take."""

from typing import Any

import jax
import numpy as np
from scipy import stats

import rsjax
from rsjax.benchmarks import cec2013
from scripts.common import with_mean

PROBLEMS = range(1, 21)


def peak_ratios(seeds: int, **options: Any) -> list[str]:
    """For each problem the mean and its standard error, and then those of the whole suite."""
    ratios = []
    for problem in map(cec2013, PROBLEMS):
        settings = {"budget": problem.budget, "tol": 1e-5, "jit": True} | options
        results = rsjax.minimize_many(problem.fun, problem.bounds, seeds=range(seeds), **settings)
        with jax.enable_x64(True):
            ratios.append([float(problem.peak_ratio(each.minima)) for each in results])
    return with_mean(np.mean(ratios, axis=1), stats.sem(ratios, axis=1))
