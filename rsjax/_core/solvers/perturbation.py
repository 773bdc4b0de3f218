"""The perturbation test, of whether a minimum is isolated.

A descent that begins beside an isolated minimum comes back to it. On a valley floor, or at a kink
where a local search got stuck, it comes to rest somewhere else.
"""

import jax.numpy as jnp
from jax import Array

from rsjax._core.geometry import Geometry
from rsjax._ops.linalg import norm

# The longest push, as a share of the box. A longer one may reach another basin.
FARTHEST = 2e-2


def push(geometry: Geometry, point: Array, length: Array, normal: Array) -> Array:
    """A step of this length in the direction of `normal`, among the variables that can move."""
    direction = normal * geometry.movable(point)
    return length * direction / jnp.maximum(norm(direction), jnp.finfo(normal.dtype).tiny)


def share_left(geometry: Geometry, point: Array, step_back: Array, length: Array) -> Array:
    """How much of a push of this `length` remains, if `step_back` would undo it."""
    return norm(step_back * geometry.movable(point)) / length
