"""Where each minimum will be after the next change, by extrapolating its path, and how high.

The k-th backward difference of a path is also the error that a forecast of order k would have made
last time. So the differences both give the forecasts and choose among them, as in AMLP (Ahrari et
al., 2021).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rsjax._ops.control import Scalar
from rsjax._ops.linalg import norm

ORDERS = 4  # from standing still to a cubic
TRUST = 0.5  # a forecast is used if it missed by less than this share of the move
SWINGS = 3  # the minima's value is not expected to rise by more than this many


class Motion(NamedTuple):
    """Of the minima of the latest step."""

    differences: Array  # (capacity, ORDERS, D) of each path, from the first; 0 where unknown

    @property
    def order(self) -> Array:
        """(capacity,) of each forecast."""
        errors = norm(self.differences)
        return jnp.where(jnp.min(errors, axis=1) < TRUST * errors[:, 0], errors.argmin(axis=1), 0)

    @property
    def move(self) -> Array:
        """(capacity, D) that is expected."""
        used = jnp.arange(ORDERS)[None] < self.order[:, None]
        return jnp.sum(jnp.where(used[..., None], self.differences, 0), axis=1)

    @property
    def error(self) -> Array:
        """(capacity,) by which each forecast is expected to miss."""
        return jnp.take_along_axis(norm(self.differences), self.order[:, None], axis=1)[:, 0]


class Trend(NamedTuple):
    """Of the minima's value."""

    value: Scalar  # at the latest step; inf before the first
    swing: Scalar  # its largest change, with the older ones discounted; inf while unknown

    @property
    def bound(self) -> Array:
        """The highest value that is expected next; inf while unknown."""
        return self.value + SWINGS * self.swing

    def followed_by(self, value: Array) -> "Trend":
        """The trend after one more step."""
        older = jnp.where(self.swing < jnp.inf, self.swing / 2, 0)
        return Trend(value, jnp.maximum(jnp.abs(value - self.value), older))


def no_trend() -> Trend:
    """The state before any value."""
    return Trend(jnp.array(jnp.inf, float), jnp.array(jnp.inf, float))


def no_motion(capacity: int, dimension: int) -> Motion:
    """The state before any path."""
    return Motion(jnp.zeros((capacity, ORDERS, dimension)))


def continued(motion: Motion, predecessors: Array, moves: Array, linked: Array) -> Motion:
    """The motion of new minima. Those that are `linked` have come by `moves` from old rows."""
    lower = motion.differences.at[predecessors].get(mode="promise_in_bounds")
    differences = [moves]
    for order in range(ORDERS - 1):
        differences.append(differences[-1] - lower[:, order])
    return Motion(jnp.where(linked[:, None, None], jnp.stack(differences, axis=1), 0))
