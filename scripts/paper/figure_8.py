"""Figure 8 of the paper: the two estimates of a taboo region's criticality, and the truth."""

import numpy as np
from matplotlib import pyplot

from rsjax._core.archive.taboo import rejection_probability
from scripts.common import save

DIMENSION, TABOO_DISTANCE = 5, 2.0

samples = np.random.default_rng(0).normal(size=(10_000, DIMENSION))
figure, axes = pyplot.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
for ax, condition in zip(axes, (10, 10_000), strict=True):
    # The paper gives only the condition number. Here the deviations are spread evenly about 1.
    deviations = np.geomspace(condition**-0.25, condition**0.25, DIMENSION)
    offsets = np.geomspace(0.01, 30, 200)
    centres = np.outer(offsets, np.ones(DIMENSION))
    coarse = np.linalg.norm(centres, axis=1) / deviations.max()
    mahalanobis = np.linalg.norm(centres / deviations, axis=1)
    rejected = np.linalg.norm(samples - (centres / deviations)[:, None], axis=2) < TABOO_DISTANCE
    ax.plot(offsets, rejection_probability(coarse, TABOO_DISTANCE), "--", label="RS-CMSA-ES")
    ax.plot(
        offsets, rejection_probability(mahalanobis, TABOO_DISTANCE), label="RS-CMSA-ESII (eq. 10)"
    )
    ax.plot(offsets, rejected.mean(axis=1), "k:", label="Monte Carlo")
    ax.set(title=f"condition number {condition:,}", xlabel="$r_0$", xscale="log")
axes[0].set_ylabel("share of samples rejected")
axes[0].legend()
save(figure, "figure_8")
