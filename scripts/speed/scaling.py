"""How time and memory grow with the minima, the seeds, the budget and the dimension."""

import resource
import time

import jax
import jax.numpy as jnp
from matplotlib import pyplot

import rsjax
from scripts.common import print_row, save


def ripples(x: jax.Array, count: float) -> jax.Array:
    """`count` minima along the first variable of the unit box."""
    return jnp.cos(jnp.pi * count * x[0]) ** 2 + jnp.sum((x[1:] - 0.5) ** 2)


def measure(
    minima: int = 10, seeds: int = 2, budget: int = 200_000, dimension: int = 2
) -> tuple[float, int]:
    """Core-seconds of a second call, and the minima that its first run found."""
    for _ in range(2):
        began = time.process_time()
        results = rsjax.minimize_many(
            ripples,
            [(0, 1)] * dimension,
            (float(minima),),
            seeds=range(seeds),
            budget=budget,
            jit=True,
            progress=False,
        )
    return time.process_time() - began, len(results[0].minima)


SWEEPS = {
    "budget": [10**5, 10**6, 10**7],  # first, while the peak memory is its own
    "minima": [10, 100, 1_000],
    "seeds": [2, 20, 200],
    "dimension": [2, 10, 30, 100],
}

figure, axes = pyplot.subplots(1, 4, figsize=(13, 3.2), layout="constrained")
print_row("Varied", "Value", "Core-seconds", "Minima found", "Peak memory so far, MiB", header=True)
for ax, (name, values) in zip(axes, SWEEPS.items(), strict=True):
    seconds = []
    for value in values:
        taken, found = measure(**{name: value} | ({"budget": 10**6} if name == "minima" else {}))
        seconds.append(taken)
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
        print_row(name, f"{value:,}", f"{taken:.2f}", found, f"{memory:.0f}")
    ax.loglog(values, seconds, "o-", label="measured")
    ax.loglog(
        values, [seconds[0] * value / values[0] for value in values], "k:", label="proportional"
    )
    ax.set_xlabel(name)
axes[0].set_ylabel("core-seconds")
axes[0].legend()
save(figure, "scaling")
