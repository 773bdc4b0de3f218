"""Evaluations until every root is held, beside `scipy.optimize.least_squares` from Sobol starts."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from _common import options, print_row
from _landscapes import himmelblau
from scipy import optimize, stats

import rsjax

PI = np.pi
# The offset, length and twist of each link of a PUMA 560.
LINKS = [(0, 0, 1), (0, 0.4318, 0), (0.15, 0.0203, -1), (0.4318, 0, 1), (0, 0, -1), (0, 0, 0)]


def pose(angles: Any) -> Any:
    xp, frame = angles.__array_namespace__(), np.eye(4)
    for index, (offset, length, twist) in enumerate(LINKS):
        c, s, flat = xp.cos(angles[index]), xp.sin(angles[index]), 1 - abs(twist)
        link = [[c, -s * flat, s * twist, length * c], [s, c * flat, -c * twist, length * s]]
        frame = frame @ xp.asarray([*link, [0, twist, flat, offset], [0, 0, 0, 1]])
    return frame[:3].ravel()


def using(name: str, x: Any) -> Callable:
    return getattr(x.__array_namespace__(), name)


def chebyshev(x: Any) -> Any:
    return using("cos", x)(20 * using("acos", x)(x))


TARGET = pose(np.array([0.3, -0.7, 0.5, 1.1, 0.8, -0.4]))
SYSTEMS = {
    "The gradient of Himmelblau's function": (jax.jit(jax.grad(himmelblau)), [(-6, 6)] * 2, 9),
    "cos(20 arccos x)": (chebyshev, [(-1, 1)], 20),
    "sin(πxᵢ), D = 4": (lambda x: using("sin", x)(PI * x), [(-1.4, 1.4)] * 4, 81),
    "The switch, rates times 1e3 and 1e-3": (
        lambda x: np.array([1e3, 1e-3]) * (3 / (1 + x[::-1] ** 3) - x), [(0, 4)] * 2, 3
    ),
    "(x − 1)² (x + 2)": (lambda x: (x - 1) ** 2 * (x + 2), [(-5, 5)], 2),
    "A six-joint arm": (lambda x: pose(x) - TARGET, [rsjax.Periodic(-PI, PI)] * 6, 8),
}  # fmt: skip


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
