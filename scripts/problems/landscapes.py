"""Problems with known solutions, and the count of evaluations until a method holds them."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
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
CROWDED = {
    "Three minima 0.1 apart": Landscape(
        lambda x: ((x[0] - 0.1) * (x[0] - 0.2) * (x[0] - 0.3)) ** 2,
        [(-10, 10)],
        np.array([[0.1], [0.2], [0.3]]),
        20_000,
    ),
    "40 ripples": Landscape(
        lambda x: jax.numpy.cos(40 * np.pi * x[0]) ** 2 + (x[1] - 0.5) ** 2,
        [(0, 1)] * 2,
        np.column_stack([np.arange(0.5, 40) / 40, np.full(40, 0.5)]),
        100_000,
        1e-3,
    ),
}


class System(NamedTuple):
    """Equations with a known number of roots."""

    fun: Callable[..., Any]
    bounds: list
    count: int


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
    "The gradient of Himmelblau's function": System(
        jax.jit(jax.grad(himmelblau)), [(-6, 6)] * 2, 9
    ),
    "cos(20 arccos x)": System(chebyshev, [(-1, 1)], 20),
    "sin(πxᵢ), D = 4": System(lambda x: using("sin", x)(PI * x), [(-1.4, 1.4)] * 4, 81),
    "The switch, rates times 1e3 and 1e-3": System(
        lambda x: np.array([1e3, 1e-3]) * (3 / (1 + x[::-1] ** 3) - x), [(0, 4)] * 2, 3
    ),
    "(x − 1)² (x + 2)": System(lambda x: (x - 1) ** 2 * (x + 2), [(-5, 5)], 2),
    "A six-joint arm": System(lambda x: pose(x) - TARGET, [rsjax.Periodic(-PI, PI)] * 6, 8),
}
