"""The response to a change: restarts seeded from the minima of earlier steps (eq. 11 to 14)."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rsjax._core.config import Config
from rsjax._core.niching.archive import Archive
from rsjax._core.restarts.placing import GUESSED_STEP_SIZE, LARGEST_STEP_SIZE, Starts
from rsjax._ops.control import extended, is_branchless
from rsjax._ops.linalg import squared_norm
from rsjax._ops.order import quantile

# A minimum that stood still last time may move now, so σ has a floor.
_SMALLEST_STEP_SIZE = 1e-4
# With `Method.memory`, a minimum is sought again after this many changes before it is forgotten.
_DEPTH = 4
# A minimum this many typical displacements from all new ones counts as lost.
_LOST = 3
_ROWS_AT_ONCE = 128  # of a table of distances


class Past(NamedTuple):
    """The minima of earlier steps, the latest step first. Those found again are struck out."""

    points: Array  # (depth, capacity, D)
    present: Array  # (depth, capacity)
    displacement: Array  # () how far a minimum typically moved at a change; inf while unknown


def no_past(config: Config) -> Past:
    """The past of a search that has seen no change."""
    shape = (_DEPTH if config.method.memory else 1, config.capacity)
    points = jnp.zeros((*shape, config.dimension))
    return Past(points, jnp.zeros(shape, bool), jnp.array(jnp.inf, float))


def starts_from(past: Past, step_sizes: Array) -> Starts:
    """A restart at each point of the past."""
    return Starts(past.points, jnp.broadcast_to(step_sizes, past.present.shape), past.present)


def first_starts(config: Config, past: Past) -> Starts:
    """The restarts at the user's guesses, for which the archive has as many rows."""
    starts = starts_from(past, jnp.array(GUESSED_STEP_SIZE, float))
    if config.guesses is None:
        return starts
    guesses = jnp.asarray(config.guesses, float)
    given = guesses[:, 0] < jnp.inf
    means = jnp.where(given[:, None], config.space.to_cube(guesses), 0)
    means, waiting = extended((means[None], given[None]), (starts.means, starts.waiting))
    return starts._replace(means=means, waiting=waiting)


def respond(config: Config, past: Past, archive: Archive) -> tuple[Past, Starts]:
    """Make the archive of the step that has ended part of the past, and plan the next restarts."""
    moved = _distances_to_nearest(
        config, archive.points, past.points[0], past.present[0]
    )  # eq. 12, 13
    if not config.method.memory:
        past = past._replace(points=archive.points[None], present=archive.live[None])
        return past, starts_from(past, step_size(moved[None], config.dimension))

    # A minimum that is new has no predecessor, so its nearest one says nothing of its speed.
    matched = archive.live & (moved < jnp.inf)
    typical = jnp.where(jnp.any(matched), quantile(moved, matched, 0.25), past.displacement)
    older = past.points[:-1].reshape(-1, config.dimension)
    gaps = _distances_to_nearest(config, older, archive.points, archive.live).reshape(
        _DEPTH - 1, -1
    )
    lost = past.present[:-1] & (gaps > _LOST * jnp.maximum(typical, _SMALLEST_STEP_SIZE))
    past = Past(
        points=jnp.concatenate([archive.points[None], past.points[:-1]]),
        present=jnp.concatenate([archive.live[None], lost]),
        displacement=typical,
    )
    known = jnp.where(typical < jnp.inf, typical, 0.03)
    return past, starts_from(past, step_size(known, config.dimension))


def step_size(displacement: Array, dimension: int) -> Array:
    """Eq. 14, with a floor."""
    return jnp.clip(
        0.3 * displacement / math.sqrt(dimension), _SMALLEST_STEP_SIZE, LARGEST_STEP_SIZE
    )


def _distances_to_nearest(config: Config, points: Array, others: Array, mask: Array) -> Array:
    def nearest(point: Array) -> Array:
        offsets = config.space.image_near(others, point) - point[None]
        return jnp.min(jnp.where(mask, squared_norm(offsets), jnp.inf))

    return jnp.sqrt(lax.map(nearest, points, batch_size=_ROWS_AT_ONCE if is_branchless() else None))
