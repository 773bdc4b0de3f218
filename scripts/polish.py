"""What gradients buy on smooth problems: the error left, and the evaluations to get there."""

import numpy as np
from _common import options, print_row

import rsjax
from rsjax.benchmarks import cec2013

VARIANTS = {
    "tol=1e-5": {"tol": 1e-5},
    "tol=1e-12": {"tol": 1e-12},
    "tol=1e-2, polish": {"tol": 1e-2, "polish": True},
    "tol=1e-5, polish": {"tol": 1e-5, "polish": True},
}

seeds = range(options(__doc__, seeds=20).seeds)
print(
    "Medians of the worst error in value, and of the evaluations (of them gradients) to find all\n"
)
print_row("Problem", *VARIANTS, header=True)
for problem in map(cec2013, (4, 7, 10)):
    cells = []
    for settings in VARIANTS.values():
        results = rsjax.minimize_many(
            problem.fun,
            problem.bounds,
            seeds=seeds,
            budget=problem.budget,
            max_minima=problem.count,
            **settings,
        )
        error, spent, gradients = np.median(
            [(r.values.max() - problem.minimum, r.nfev, r.njev) for r in results], axis=0
        )
        cells.append(f"{error:.0e}; {spent:,.0f} ({gradients:.0f})")
    print_row(problem.name, *cells)
