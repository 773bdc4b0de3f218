"""The CEC'2013 niching suite (Li, Engelbrecht and Epitropakis, 2013), negated to be minimised."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from rsjax._ops.linalg import total
from rsjax.benchmarks import _counts
from rsjax.benchmarks._calls import of_points
from rsjax.benchmarks._composition import RECIPES, Composition
from rsjax.benchmarks._data import official_rotations, official_shifts
from rsjax.benchmarks._waves import cos_turns, versine

NUMBERS = range(1, 21)


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """One problem of the suite.

    Attributes:
        number: 1 to 20.
        name: What the function is called.
        fun: The objective, of a point or of several. For problems 11 to 20 it is a `Composition`.
        bounds: D (low, high) pairs.
        budget: The official number of evaluations.
        minimum: The value of the global minima. It and the next two are for scoring only.
        count: How many global minima there are.
        radius: Reported points this near each other count once.
    """

    number: int
    name: str
    fun: Callable[[ArrayLike], Any]
    bounds: tuple[tuple[float, float], ...]
    budget: int
    minimum: float
    count: int
    radius: float

    @property
    def dimension(self) -> int:
        """D."""
        return len(self.bounds)

    def peak_ratio(
        self, points: ArrayLike, mask: ArrayLike | None = None, accuracy: ArrayLike = 1e-5
    ) -> Any:
        """The share of the global minima that (n, D) points have found, by the organisers' count.

        From best to worst, a point is kept unless it is within the `radius` of one that was kept.
        It counts if its value is within the accuracy of the `minimum`. Rows outside the (n,) `mask`
        or the box are left out. This is pure JAX, and computes in float64.
        """
        fun = self.fun if isinstance(self.fun, Composition) else jax.tree_util.Partial(self.fun)
        facts = fun, np.array(self.bounds, float), self.minimum, self.count, self.radius
        return _counts.peak_ratio(_share_found, facts, self.dimension, points, mask, accuracy)


def _share_found(facts: Any, points: Array, mask: Array, accuracy: Array) -> Array:
    fun, bounds, minimum, count, radius = facts
    values = jnp.where(mask & _counts.inside(points, bounds), jax.vmap(fun)(points), jnp.nan)
    order = jnp.argsort(values, stable=True)

    def keep(kept: Array, index: Array) -> tuple[Array, None]:
        near = _counts.squared_distances(points, points[index][None])[:, 0] <= radius**2
        return kept.at[index].set(~jnp.isnan(values[index]) & ~jnp.any(kept & near)), None

    kept, _ = lax.scan(keep, jnp.zeros_like(mask), order)
    return jnp.minimum(jnp.sum(kept & (jnp.abs(values - minimum) <= accuracy)), count) / count


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Formula:
    """A function with no data. Its `dimension` is None if it has a form for each."""

    function: Callable[[Array], Array]
    dimension: int | None

    @of_points
    def __call__(self, x: Array) -> Array:
        return self.function(x)


def _trap(x: Array) -> Array:
    knots = np.array([0, 2.5, 5, 7.5, 12.5, 17.5, 22.5, 27.5, 30])
    slopes = np.diff([-200, 0, -160, 0, -140, 0, -160, 0, -200]) / np.diff(knots)
    return -200 + jnp.sum(slopes * (jnp.clip(x[0], knots[:-1], knots[1:]) - knots[:-1]))


def _equal_minima(x: Array) -> Array:
    return -((versine(5 * x[0]) / 2) ** 3)


def _uneven_minima(x: Array) -> Array:
    positive = x[0] > 0  # x^0.75 has no finite slope at 0
    power = jnp.where(positive, jnp.where(positive, x[0], 1) ** 0.75, 0)
    envelope = jnp.exp(-2 * math.log(2) * ((x[0] - 0.08) / 0.854) ** 2)
    return -envelope * (versine(5 * (power - 0.05)) / 2) ** 3


def _himmelblau(x: Array) -> Array:
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2 - 200


def _camel_back(x: Array) -> Array:
    a, b = x[0] ** 2, x[1] ** 2
    return (4 - 2.1 * a + a * a / 3) * a + x[0] * x[1] + (4 * b - 4) * b


def _shubert(x: Array) -> Array:
    j = np.arange(1.0, 6.0)[None]
    return jnp.prod(total(j * cos_turns(((j + 1) * x[:, None] + j) / math.tau)))


def _vincent(x: Array) -> Array:
    return -total(cos_turns(10 / math.tau * jnp.log(x) - 0.25)) / len(x)


def _rastrigin(x: Array) -> Array:
    return total(10 + 9 * cos_turns(np.array([3.0, 4.0]) * x))


# The name, the function, the box, the budget, the least value, the count and the radius.
_PLAIN: tuple[Any, ...] = (
    ("Five-uneven-peak trap", _trap, ((0, 30),), 50_000, -200, 2, 0.01),
    ("Equal minima", _equal_minima, ((0, 1),), 50_000, -1, 5, 0.01),
    ("Uneven minima", _uneven_minima, ((0, 1),), 50_000, -1, 1, 0.01),
    ("Himmelblau", _himmelblau, ((-6, 6),) * 2, 50_000, -200, 4, 0.01),
    ("Six-hump camel back", _camel_back, ((-1.9, 1.9), (-1.1, 1.1)), 50_000,
     -1.031628453489877, 2, 0.5),
    ("Shubert", _shubert, ((-10, 10),) * 2, 200_000, -186.7309088310239, 18, 0.5),
    ("Vincent", _vincent, ((0.25, 10),) * 2, 200_000, -1, 36, 0.2),
    ("Shubert", _shubert, ((-10, 10),) * 3, 400_000, -2709.093505572820, 81, 0.5),
    ("Vincent", _vincent, ((0.25, 10),) * 3, 400_000, -1, 216, 0.2),
    ("Modified Rastrigin", _rastrigin, ((0, 1),) * 2, 200_000, 2, 12, 0.01),
)  # fmt: skip

# The family and the dimension of problems 11 to 20.
_COMPOSED = ((1, 2), (2, 2), (3, 2), (3, 3), (4, 3), (3, 5), (4, 5), (3, 10), (4, 10), (4, 20))


@functools.cache
def cec2013(number: int) -> Problem:
    """Problem `number` of the suite, from 1 to 20."""
    if number not in NUMBERS:
        raise ValueError(f"the CEC'2013 problems are numbered 1 to 20, got {number!r}")
    if number <= len(_PLAIN):
        name, function, bounds, *rules = _PLAIN[number - 1]
        formula = _Formula(function, None if function in (_shubert, _vincent) else len(bounds))
        return Problem(number, name, formula, bounds, *rules)
    family, dimension = _COMPOSED[number - 11]
    count = len(RECIPES[family].widths)
    fun = Composition(
        official_shifts(dimension)[:count], official_rotations(family, dimension), family
    )
    budget = 200_000 if dimension == 2 else 400_000
    return Problem(number, f"CF{family}", fun, ((-5, 5),) * dimension, budget, 0, count, 0.01)
