"""Both methods on composition functions with new shifts and rotations, one for each seed."""

from functools import partial

import jax
import numpy as np

import rsjax
from rsjax._experiments.scores import standard_error
from rsjax.benchmarks import random_composition
from scripts.common import options, print_row, with_mean

SETTINGS = [(3, 2), (3, 3), (4, 3), (3, 5), (4, 5), (4, 10)]  # family and dimension

count, columns = options(__doc__, functions=30).functions, [[], [], []]
for family, dimension in SETTINGS:
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(100 * family + dimension), count)
        batch = jax.device_get(
            jax.vmap(partial(random_composition, family=family, dimension=dimension))(keys)
        )
    ratios = []
    for method in ("rs-cmsa-esii", None):
        results = rsjax.minimize_many(
            lambda x, function: function(x),
            [(-5, 5)] * dimension,
            seeds=range(count),
            batched_args=(batch,),
            budget=200_000 if dimension == 2 else 400_000,
            tol=1e-5,
            method=method,
        )
        distances = [
            np.linalg.norm(shifts[:, None] - result.minima[result.values <= 1e-5], axis=2)
            for shifts, result in zip(batch.shifts, results, strict=True)
        ]
        ratios.append(np.array([np.any(table < 0.01, axis=1).mean() for table in distances]))
    for column, samples in zip(columns, [*ratios, ratios[1] - ratios[0]], strict=True):
        column.append((samples.mean(), standard_error(samples)))

print_row("Functions", "rs-cmsa-esii", "Default", "Paired gain", header=True)
names = [f"CF{family}, D = {dimension}" for family, dimension in SETTINGS]
for row in zip([*names, "Mean"], *(with_mean(*np.transpose(c)) for c in columns), strict=True):
    print_row(*row)
