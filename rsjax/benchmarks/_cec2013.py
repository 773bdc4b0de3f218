"""The CEC'2013 niching suite (Li, Engelbrecht and Epitropakis, 2013), negated to be minimised."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._ops.linalg import total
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
        fun: The objective, of one point. For problems 11 to 20 it is a `Composition`.
        bounds: D (low, high) pairs.
        budget: The official number of evaluations.
        minimum: The value of the global minima. It and the next two are for scoring only.
        count: How many global minima there are.
        radius: Reported points this near each other count once.
    """

    number: int
    name: str
    fun: Callable[[Array], Array]
    bounds: tuple[tuple[float, float], ...]
    budget: int
    minimum: float
    count: int
    radius: float

    @property
    def dimension(self) -> int:
        """D."""
        return len(self.bounds)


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


_PLAIN = (
    Problem(1, "Five-uneven-peak trap", _trap, ((0, 30),), 50_000, -200, 2, 0.01),
    Problem(2, "Equal minima", _equal_minima, ((0, 1),), 50_000, -1, 5, 0.01),
    Problem(3, "Uneven minima", _uneven_minima, ((0, 1),), 50_000, -1, 1, 0.01),
    Problem(4, "Himmelblau", _himmelblau, ((-6, 6),) * 2, 50_000, -200, 4, 0.01),
    Problem(5, "Six-hump camel back", _camel_back, ((-1.9, 1.9), (-1.1, 1.1)), 50_000,
            -1.031628453489877, 2, 0.5),
    Problem(6, "Shubert", _shubert, ((-10, 10),) * 2, 200_000, -186.7309088310239, 18, 0.5),
    Problem(7, "Vincent", _vincent, ((0.25, 10),) * 2, 200_000, -1, 36, 0.2),
    Problem(8, "Shubert", _shubert, ((-10, 10),) * 3, 400_000, -2709.093505572820, 81, 0.5),
    Problem(9, "Vincent", _vincent, ((0.25, 10),) * 3, 400_000, -1, 216, 0.2),
    Problem(10, "Modified Rastrigin", _rastrigin, ((0, 1),) * 2, 200_000, 2, 12, 0.01),
)  # fmt: skip

# The family and the dimension of problems 11 to 20.
_COMPOSED = ((1, 2), (2, 2), (3, 2), (3, 3), (4, 3), (3, 5), (4, 5), (3, 10), (4, 10), (4, 20))


@functools.cache
def cec2013(number: int) -> Problem:
    """Problem `number` of the suite, from 1 to 20."""
    if number not in NUMBERS:
        raise ValueError(f"the CEC'2013 problems are numbered 1 to 20, got {number!r}")
    if number <= len(_PLAIN):
        return _PLAIN[number - 1]
    family, dimension = _COMPOSED[number - 11]
    count = len(RECIPES[family].widths)
    fun = Composition(
        official_shifts(dimension)[:count], official_rotations(family, dimension), family
    )
    budget = 200_000 if dimension == 2 else 400_000
    return Problem(number, f"CF{family}", fun, ((-5, 5),) * dimension, budget, 0, count, 0.01)
