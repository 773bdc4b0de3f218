"""`Result.chance_of_more` against what is truly left, where the count of minima is known."""

import itertools

import numpy as np

import rsjax
from rsjax.benchmarks import cec2013
from scripts.common import options, print_row

PROBLEMS, SHARES = (6, 7, 9, 10, 13), (0.01, 0.03, 0.1, 0.3, 1)
EDGES = (0, 0.01, 0.05, 0.2, 0.5, 1.01)

seeds, runs = range(options(__doc__, seeds=10).seeds), []
for problem, share in itertools.product(map(cec2013, PROBLEMS), SHARES):
    budget = int(share * problem.budget)
    for result in rsjax.minimize_many(problem.fun, problem.bounds, seeds=seeds, budget=budget):
        if result.success:
            held = np.sum(result.values < problem.minimum + 1e-4)
            runs.append((result.chance_of_more, 1 - held / problem.count))

chances, missing = np.transpose(runs)
print_row("`chance_of_more`", "Runs", "That miss some minimum", "Minima missed", header=True)
for low, high in itertools.pairwise(EDGES):
    some = missing[(chances >= low) & (chances < high)]
    print_row(
        f"{low} to {min(high, 1)}", len(some), f"{np.mean(some > 0):.0%}", f"{some.mean():.1%}"
    )
