"""What forecasts save on the tracking guide's example, and why clustering has to give way."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from _common import forget_programs, options, print_row

import rsjax
from rsjax._core.dynamic import extrapolation
from rsjax._core.restarts import nearest_better

BEACONS, ANGLES = np.array([[-2.0, 0.0], [2.0, 0.0]]), np.linspace(0, 5, 20)
TARGET = np.column_stack([2 * np.cos(ANGLES), 2.2 + 1.2 * np.sin(ANGLES)])
READINGS = np.linalg.norm(TARGET[:, None] - BEACONS, axis=2)


def misfit(x: jax.Array, t: int, readings: jax.Array, ripples: float) -> jax.Array:
    errors = jnp.linalg.norm(x[None] - BEACONS, axis=1) - readings[t]
    return jnp.sum(errors**2 + ripples * jnp.sin(10 * errors) ** 2)


def cost(method: str | None) -> list[str]:
    """Evaluations for each minimum until both are held again, in the median of the later steps."""
    forget_programs()
    medians = []
    for ripples in (0.0, 1.0):
        histories = rsjax.track_many(
            misfit,
            [(-5, 5)] * 2,
            (READINGS, ripples),
            seeds=range(20),
            steps=20,
            budget=4_000,
            method=method,
        )
        results = [result for history in histories for result in history[4:]]
        held = [r.found_at.max() if np.sum(r.values < 1e-6) == 2 else np.inf for r in results]
        medians.append(f"{np.median(held) / 2:.0f}")
    return medians


def crowded() -> str:
    """Minima held at the end of a step on Shubert's function, where they lie in close pairs."""
    forget_programs()
    problem = rsjax.benchmarks.cec2013(6)
    histories = rsjax.track_many(
        lambda x, t: problem.fun(x), problem.bounds, seeds=range(20), steps=1, budget=20_000
    )
    return f"{np.mean([len(history[0].minima) for history in histories]):.1f}"


options(__doc__)
print_row("Method", "The example", "With ripples", header=True)
print_row("`rs-cmsa-scout`", *cost("rs-cmsa-scout"))
with mock.patch.object(extrapolation, "TRUST", 0):
    print_row("Default without forecasts", *cost(None))
print_row("Default", *cost(None))
print()
print_row("Clustering", "Minima held, of 18", header=True)
with mock.patch.object(nearest_better, "RESTARTS", 10**6):
    print_row("without end", crowded())
print_row("as it is", crowded())
