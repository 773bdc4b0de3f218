"""Placing a restart away from the minima that are known (section III-E)."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rsjax._core.config import Config
from rsjax._core.niching.taboo import Taboos, balls, clearance
from rsjax._ops.control import row, with_row
from rsjax._ops.linalg import norm
from rsjax._ops.random import Stream, draw

_DRAWS = 32  # candidates in a round
_ROUNDS = 6
LARGEST_STEP_SIZE = 0.3
GUESSED_STEP_SIZE = 1e-4


class Place(NamedTuple):
    """A candidate for a new mean."""

    point: Array  # (D,)
    radius: Array  # () R: the point is at least d̂ R from each taboo point


class Starts(NamedTuple):
    """Restarts that are decided in advance, and go before any other."""

    means: Array  # (depth, capacity, D)
    step_sizes: Array  # (depth, capacity)
    waiting: Array  # (depth, capacity) not yet taken


def take(starts: Starts) -> tuple[Starts, Array, Array]:
    """Return the starts without the first one waiting, and its mean and step size."""
    index, shape = jnp.argmax(starts.waiting), starts.waiting.shape
    mean, step_size, _ = row(row(starts, index // shape[1]), index % shape[1])
    waiting = with_row(starts.waiting.ravel(), index, jnp.array(False)).reshape(shape)
    return starts._replace(waiting=waiting), mean, step_size


def guess(config: Config, index: Array) -> Array:
    """One of the user's guesses, in the unit cube."""
    assert config.guesses is not None
    return config.space.to_cube(row(jnp.asarray(config.guesses, float), index)[None])[0]


def largest_radius(dimension: int) -> float:
    """R at the first restart, and its cap."""
    return math.sqrt(dimension) / 2


def place(stream: Stream, taboos: Taboos, radius: Array) -> tuple[Stream, Place]:
    """The first uniform draw that has `radius` of room, or else the roomiest, with R lowered."""
    obstacles = balls(taboos)

    def search(carry: tuple[Stream, Place, Array]) -> tuple[Stream, Place, Array]:
        stream, best, rounds = carry
        stream, _, points = draw(stream, (_DRAWS, taboos.points.shape[1]))
        room = jnp.minimum(clearance(points, obstacles), radius)
        pool = Place(jnp.concatenate([best.point[None], points]), jnp.append(best.radius, room))
        return stream, row(pool, jnp.argmax(pool.radius)), rounds + 1

    stream, best, _ = lax.while_loop(
        lambda carry: (carry[1].radius < radius) & (carry[2] < _ROUNDS),
        search,
        (stream, Place(jnp.zeros(taboos.points.shape[1]), -jnp.ones(())), jnp.array(0)),
    )
    return stream, best


def beside(point: Array, distance: Array, normal: Array) -> Array:
    """The point moved by `distance` in the direction of `normal`, and reflected into the cube."""
    moved = point + distance * normal / norm(normal)
    return 1 - jnp.abs(1 - jnp.abs(moved))


def first_step_size(radius: Array) -> Array:
    """σ of a restart placed with this R (eq. 9)."""
    return jnp.minimum(2 * radius, LARGEST_STEP_SIZE)


def next_radius(radius: Array, dimension: int) -> Array:
    """The R that the next restart tries first."""
    return jnp.minimum(1.04 * radius, largest_radius(dimension))
