"""The tunable niching suite of Ahrari, Fieldsend, Preuss, Li and Epitropakis, 2026 edition."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rsjax._ops.linalg import exact_product, squared_norm
from rsjax.benchmarks import _counts, _tunable_instances
from rsjax.benchmarks._calls import of_points
from rsjax.benchmarks._components import weierstrass
from rsjax.benchmarks._waves import cos_turns, versine

PROBLEMS, INSTANCES, DIMENSIONS = range(1, 17), range(1, 16), (2, 5, 10, 20)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Tunable:
    """One instance of a problem. Call it with a point.

    It is a pytree, so the instances of a problem stack into one batch.

    Attributes:
        positions: (count, D), the global minima.
        hardness: (count,), of the basin around each.
        rotations: (count, D, D).
        radii: (count,), half the distance from each to its nearest neighbour.
        number: The problem, from 1 to 16.
    """

    positions: Array | np.ndarray
    hardness: Array | np.ndarray
    rotations: Array | np.ndarray
    radii: Array | np.ndarray
    number: int = dataclasses.field(metadata={"static": True})

    @of_points
    def __call__(self, x: Array) -> Array:
        """The value at a point of shape (D,), or at each of (..., D) points."""
        offsets = x[None] - self.positions
        remoteness = 4 * squared_norm(offsets) / self.radii**2
        weights = jnp.exp(jnp.maximum(jnp.min(remoteness) - 1, 0) - remoteness)
        most = jnp.max(weights)
        weights = jnp.where(most - weights >= 1e-14, weights * (1 - most**10), weights)
        z = (
            jnp.einsum("kd,kde->ke", offsets, self.rotations, precision="highest")
            / self._basic.width
        )
        values = self._basic.function(z, jnp.asarray(self.hardness)[:, None])
        return self.minimum + jnp.sum(weights * values) / jnp.sum(weights)

    def peak_ratio(
        self, points: ArrayLike, mask: ArrayLike | None = None, accuracy: ArrayLike = 1e-5
    ) -> Any:
        """The share of the global minima that (n, D) points have found, in pure JAX and float64.

        A point finds the minimum that is nearest to it, if its value is within the accuracy. Rows
        outside the (n,) `mask` or the box are left out.
        """
        return _counts.peak_ratio(_share_found, self, self.dimension, points, mask, accuracy)

    @property
    def fun(self) -> Callable[[ArrayLike], Any]:
        """The objective, under the name that it has in a `Problem`."""
        return self

    @property
    def name(self) -> str:
        """Of the basic function."""
        return self._basic.name

    @property
    def minimum(self) -> float:
        """The value of the global minima."""
        return self._basic.minimum

    @property
    def count(self) -> int:
        """How many of them there are."""
        return self.positions.shape[-2]

    @property
    def dimension(self) -> int:
        """D."""
        return self.positions.shape[-1]

    @property
    def bounds(self) -> np.ndarray:
        """(D, 2)."""
        return np.tile([-5.0, 5.0], (self.dimension, 1))

    @property
    def budget(self) -> int:
        """The evaluations that the rules allow."""
        return 20_000 * self.dimension

    @property
    def _basic(self) -> "_Basic":
        return _BASICS[(self.number - 1) % len(_BASICS)]


def _share_found(problem: Tunable, points: Array, mask: Array, accuracy: Array) -> Array:
    good = mask & _counts.inside(points, problem.bounds)
    good &= problem(points) - problem.minimum <= accuracy
    nearest = jnp.argmin(_counts.squared_distances(points, jnp.asarray(problem.positions)), axis=1)
    return _counts.share_hit(nearest, good, problem.count)


def tunable(problem: int, instance: int, dimension: int) -> Tunable:
    """Problem 1 to 16, instance 1 to 15, in 2, 5, 10 or 20 dimensions."""
    for name, value, allowed, words in [
        ("problem", problem, PROBLEMS, "from 1 to 16"),
        ("instance", instance, INSTANCES, "from 1 to 15"),
        ("dimension", dimension, DIMENSIONS, "2, 5, 10 or 20"),
    ]:
        if (
            isinstance(value, bool)
            or not isinstance(value, int | np.integer)
            or value not in allowed
        ):
            raise ValueError(f"{name} must be an integer {words}, got {value!r}")
    positions, hardness, rotations, radii = _tunable_instances.build(problem, instance, dimension)
    return Tunable(positions, hardness, rotations, radii, int(problem))


# The basic functions take (count, D) offsets and (count, 1) hardnesses, and are 0 at z = 0.


def _elliptic(z: Array, hardness: Array) -> Array:
    return jnp.sum(10 ** (2 - 4 * hardness + 6 * hardness * _ramp(z)) * z * z, axis=1)


def _different_powers(z: Array, hardness: Array) -> Array:
    return jnp.sqrt(jnp.sum(jnp.exp((2 + 4 * hardness * _ramp(z)) * jnp.log(jnp.abs(z))), axis=1))


def _schwefel_1_2(z: Array, hardness: Array) -> Array:
    return squared_norm(exact_product(_skewed(z, hardness), np.tri(z.shape[1]).T))


def _rosenbrock(z: Array, hardness: Array) -> Array:
    valley = 100 * (z[:, 1:] + 1 - (z[:, :-1] + 1) ** 2) ** 2 + z[:, :-1] ** 2
    return jnp.sum(hardness * valley, axis=1) + jnp.sum(20 * (1 - hardness) * z * z, axis=1)


def _ackley(z: Array, hardness: Array) -> Array:
    s = _skewed(z, hardness)
    funnel = -20 * jnp.expm1(-0.2 * jnp.sqrt(jnp.mean(s * s, axis=1)))
    return funnel - math.e * jnp.expm1(-jnp.mean(versine(s), axis=1))


def _rastrigin(z: Array, hardness: Array) -> Array:
    return jnp.sum(z * z + 10 * _ruggedness(hardness) * versine(z), axis=1)


def _weierstrass(z: Array, hardness: Array) -> Array:
    rugged = weierstrass(z) + jnp.sum(jnp.maximum(jnp.abs(z) - 0.5, 0), axis=1)
    return _blended(rugged, z, hardness)


def _schwefel_2_26(z: Array, hardness: Array) -> Array:
    y = z + 420.96874635998203
    penalty = jnp.where(y > 500, y - 420, jnp.where(y < -500, -300 - y, 0))
    sine = cos_turns(jnp.sqrt(jnp.abs(y)) / math.tau - 0.25)
    return _blended(jnp.sum(418.9828872724337 - y * sine + 1.5 * penalty, axis=1), z, hardness)


def _ramp(z: Array) -> np.ndarray:
    return np.linspace(0, 1, z.shape[1])[None]


def _skewed(z: Array, hardness: Array) -> Array:
    return jnp.where(z > 0, 5**hardness, 5**-hardness) * z


def _ruggedness(hardness: Array) -> Array:
    return (5**hardness - 1) / 4


def _blended(rugged: Array, z: Array, hardness: Array) -> Array:
    share = _ruggedness(hardness[:, 0])
    return share * rugged + (1 - share) * jnp.sum(jnp.abs(z), axis=1)


class _Basic(NamedTuple):
    name: str
    function: Callable[[Array, Array], Array]
    width: float  # λ
    minimum: float


_BASICS = (
    _Basic("elliptic", _elliptic, 0.5, -50.8),
    _Basic("different powers", _different_powers, 0.2, -208.1),
    _Basic("Schwefel 1.2", _schwefel_1_2, 0.1, 209.1),
    _Basic("Rosenbrock", _rosenbrock, 0.5, -10.8),
    _Basic("Ackley", _ackley, 0.2, -392.9),
    _Basic("Rastrigin", _rastrigin, 0.5, -396.3),
    _Basic("Weierstrass", _weierstrass, 5, 374.4),
    _Basic("Schwefel 2.26", _schwefel_2_26, 0.005, 292.8),
)
