"""Problems with known solutions, and the count of evaluations until a method holds them."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

import rsjax

HIMMELBLAU = [[3, 2], [-2.805118, 3.131313], [-3.779310, -3.283186], [3.584428, -1.848127]]


class Landscape(NamedTuple):
    """A problem. Its `fun` takes NumPy or JAX arrays."""

    fun: Callable[..., Any]
    bounds: list
    solutions: np.ndarray
    budget: int
    radius: float = 0.02  # within which a point holds a solution

    def times(self, finds: Iterable[tuple[int, np.ndarray]]) -> np.ndarray:
        """When each solution was first held, in order, given (evaluations, point) pairs."""
        times = np.full(len(self.solutions), np.inf)
        for spent, point in finds:
            near = np.linalg.norm(self.solutions - point, axis=1) < self.radius
            times[near & (spent <= self.budget) & (spent < times)] = spent
        return np.sort(times)

    def times_of_rsjax(self, seeds: Iterable[int], **options: Any) -> np.ndarray:
        """(seeds, solutions) `times` of `minimize`."""
        results = rsjax.minimize_many(
            self.fun, self.bounds, seeds=seeds, budget=self.budget, progress=False, **options
        )
        return np.array([self.times(zip(r.found_at, r.minima, strict=True)) for r in results])

    def cost(self, times: np.ndarray) -> float:
        """The median evaluations until all are held, a miss counting as twice the budget."""
        return float(np.median(np.minimum(times[:, -1], 2 * self.budget)))


def himmelblau(x: Any) -> Any:
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def wells(doubled: int, dimension: int, budget: int) -> Landscape:
    """Two wells along each of the first variables, and one along the others."""
    corners = np.array(list(itertools.product([-1, 1], repeat=doubled)))
    return Landscape(
        lambda x: ((x[:doubled] ** 2 - 1) ** 2).sum() + (x[doubled:] ** 2).sum(),
        [(-2, 2)] * dimension,
        np.pad(corners, [(0, 0), (0, dimension - doubled)]),
        budget,
    )


SMOOTH = {
    "Himmelblau": Landscape(himmelblau, [(-6, 6)] * 2, np.array(HIMMELBLAU), 40_000),
    "Himmelblau, off centre": Landscape(
        himmelblau, [(-10, 50), (-30, 8)], np.array(HIMMELBLAU), 40_000
    ),
    "32 wells, D = 5": wells(5, 5, 100_000),
    "8 wells, D = 30": wells(3, 30, 600_000),
}
