"""The sampling distribution of a restart, N(mean, σ²C), and the points drawn from it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._ops.control import Scalar
from rsjax._ops.linalg import matmul


class Individuals(NamedTuple):
    """Rows of points in the unit cube, with what recombination needs to know of each."""

    points: Array  # (n, D)
    directions: Array  # (n, D) s_j at birth
    log_step_sizes: Array  # (n,) ln σ_j
    violations: Array  # (n,) of the constraints, and of the box if repair is off
    values: Array  # (n,) inf until evaluated
    present: Array  # (n,) false for padding and for elites that were dropped


class Population(NamedTuple):
    """C is never formed: its factor and that factor's inverse are updated directly."""

    mean: Array  # (D,)
    step_size: Scalar  # σ
    factor: Array  # (D, D) with C = factorᵀ factor, so that z @ factor ~ N(0, C)
    inverse: Array  # (D, D) the inverse of `factor`
    elites: Individuals  # best first

    @property
    def best_point(self) -> Array:
        """The best point of the last pool."""
        return self.elites.points[0]

    @property
    def best_value(self) -> Array:
        """Its value; inf before the first generation."""
        return self.elites.values[0]

    @property
    def spread(self) -> Array:
        """√trace(σ²C): at least the largest standard deviation, and at most √D times it."""
        return self.step_size * jnp.sqrt(jnp.sum(self.factor**2))

    @property
    def thickness(self) -> Array:
        """1 / √trace((σ²C)⁻¹): at most the least standard deviation, and within √D of it."""
        return self.step_size / jnp.sqrt(jnp.sum(self.inverse**2))

    @property
    def condition(self) -> Array:
        """trace(C) trace(C⁻¹) / D: within a factor D of the condition number of C."""
        return jnp.sum(self.factor**2) * jnp.sum(self.inverse**2) / len(self.mean)

    def stretched(self, ratios: Array) -> "Population":
        """The distribution with each variable's deviations multiplied by one of `ratios`."""
        return self._replace(
            factor=self.factor * ratios[None], inverse=self.inverse / ratios[:, None]
        )

    def whiten(self, points: Array) -> Array:
        """(n, D) offsets from the mean, in units in which the distribution is N(0, I)."""
        return matmul(points - self.mean[None], self.inverse / self.step_size)


def nobody(rows: int, dimension: int) -> Individuals:
    """Padding."""
    return Individuals(
        points=jnp.zeros((rows, dimension)),
        directions=jnp.zeros((rows, dimension)),
        log_step_sizes=jnp.zeros(rows),
        violations=jnp.zeros(rows),
        values=jnp.full(rows, jnp.inf, float),
        present=jnp.zeros(rows, bool),
    )


def fresh_population(mean: Array, value: Array, step_size: Array, elites: int) -> Population:
    """A population with C = I (eq. 9). If the `value` at the mean is finite, that is its elite."""
    identity, first = jnp.eye(len(mean)), np.arange(elites) == 0
    known = nobody(elites, len(mean))._replace(
        points=jnp.broadcast_to(mean, (elites, len(mean))),
        log_step_sizes=jnp.broadcast_to(jnp.log(step_size), elites),
        values=jnp.where(first, value, jnp.inf),
        present=first & (value < jnp.inf),
    )
    return Population(mean, step_size, identity, identity, known)
