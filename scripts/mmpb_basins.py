"""Which cones of Table III's instances DRS-CMSA-ESII finds, by the size of their basins."""

import itertools

import numpy as np
from _common import options, print_row

import rsjax
from rsjax._experiments.dynamic_studies import Mmpb, Setting
from rsjax._experiments.parts import ACCURACY

EDGES = (0, 0.1, 0.2, 0.3, 0.4, 0.6, np.inf)

seeds = range(options(__doc__, instances=30).instances)
batch = Mmpb(Setting(), 0.3, seeds).instances
histories = rsjax.track_many(
    lambda x, t, peaks: peaks(x, t),
    [(-1, 1)] * 5,
    seeds=seeds,
    batched_args=(batch,),
    method="rs-cmsa-esii",
)
radii, found = [], []
for run, history in enumerate(histories):
    for t, result in enumerate(history):
        tips, widths = batch.positions[run, t, :5], batch.widths[run, t, :5]
        # On the line between two cones of one height, the basins meet in the ratio of the widths.
        gaps = np.linalg.norm(tips[:, None] - tips, axis=2) + np.diag([np.inf] * 5)
        radii.extend(np.min(gaps * widths / (widths[:, None] + widths), axis=1))
        found.extend(
            widths * np.linalg.norm(result.minima[:, None] - tips, axis=2).min(axis=0) <= ACCURACY
        )

print_row("Basin radius", "Share of the cones", "Found at S = 0.3", header=True)
for low, high in itertools.pairwise(EDGES):
    chosen = (np.array(radii) >= low) & (np.array(radii) < high)
    print_row(f"{low} to {high}", f"{chosen.mean():.2f}", f"{np.array(found)[chosen].mean():.3f}")
