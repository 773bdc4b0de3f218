"""Taboo regions, and how far a point is from them."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._core.space import Kind, Space
from rsjax._ops.control import row
from rsjax._ops.linalg import squared_distances
from rsjax._ops.order import least
from rsjax._ops.random import Stream, draw

_CANDIDATES = 192  # for the mean of a restart


class Taboos(NamedTuple):
    """Points that repel a population."""

    points: Array  # (m, D)
    distances: Array  # (m,) d̂, the radius of each region in standard deviations
    active: Array  # (m,) false for padding and for points no better than the population

    def seen_from(self, space: Space, point: Array) -> "Taboos":
        """Each at its nearest image, if some variables are periodic."""
        return self._replace(points=space.image_near(self.points, point))


class Balls(NamedTuple):
    """Regions to stay out of."""

    centres: Array  # (D, m)
    weights: Array  # (m,) 1 / radius²; 0 for a region that does not count

    @property
    def any(self) -> Array:
        """Whether some region counts."""
        return jnp.any(self.weights > 0)


def joined(first: Taboos, second: Taboos) -> Taboos:
    """Both sets of taboo points."""
    return Taboos(*(jnp.concatenate(pair) for pair in zip(first, second, strict=True)))


def rejection_probability(separation: Array, taboo_distance: Array) -> Array:
    """Φ(L + d̂) − Φ(L − d̂): an upper estimate of the share of samples rejected (eq. 10)."""
    # Single precision is several times faster, and the result only meets a threshold of 1%.
    far = ((separation + taboo_distance) / math.sqrt(2)).astype(jnp.float32)
    near = ((separation - taboo_distance) / math.sqrt(2)).astype(jnp.float32)
    return ((lax.erf(far) - lax.erf(near)) / 2).astype(float)


def balls(taboos: Taboos) -> Balls:
    """Lay the active taboo points out for `clearance`."""
    return Balls(taboos.points.T, jnp.where(taboos.active, 1 / taboos.distances**2, 0))


def clearance(points: Array, balls: Balls) -> Array:
    """For each point, the most that all the balls can be scaled by and still leave it outside."""
    weights = balls.weights[None]
    squares = jnp.where(weights > 0, squared_distances(points, balls.centres) * weights, jnp.inf)
    return jnp.sqrt(least(squares))


def candidates(stream: Stream, dimension: int) -> tuple[Stream, Array]:
    """The advanced stream, and uniform points among which a restart can be `placed`."""
    stream, draws = draw(stream, (_CANDIDATES, dimension))
    return stream, draws.uniform


def placed(
    space: Space, points: Array, taboos: Taboos, radius: Array | float
) -> tuple[Array, Array]:
    """The first of the points that is d̂ × `radius` from each taboo point, and that radius.

    If there is none, it is the one with the most room, and the radius is lowered to fit.
    """
    if Kind.PERIODIC in space.kinds:
        room = jax.vmap(lambda x: clearance(x[None], balls(taboos.seen_from(space, x)))[0])(points)
    else:
        room = clearance(points, balls(taboos))
    radii = jnp.minimum(room, radius)
    return row((points, radii), jnp.argmax(radii))
