"""The archive of minima and the adaptation of their taboo distances (eq. 5 and 6).

Rows are only ever appended. A minimum that is beaten keeps its row and is marked as dropped, so
the archive is also the exact log of what the search reported and when.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rsjax._core.archive.taboo import Taboos
from rsjax._core.archive.uncertainty import Uncertainty, unmeasured
from rsjax._core.geometry import Geometry
from rsjax._ops.control import row, with_row
from rsjax._ops.linalg import squared_norm
from rsjax._ops.order import nearest, quantile


class Archive(NamedTuple):
    """A padded table of minima."""

    points: Array  # (capacity, D) in the search's geometry
    values: Array  # (capacity,)
    taboo_distances: Array  # (capacity,) d̂
    found_at: Array  # (capacity,) evaluations spent when the row was added; 0 in a free row
    dropped_at: Array  # (capacity,) likewise when it was dropped; 0 while it stands
    hits: Array  # (capacity,) restarts that have ended here; 0 if that was not recorded
    uncertainty: Uncertainty  # (capacity,) each
    luck: Array  # (capacity,) by how much the mean of fresh repeats was above a noisy value
    noise: Array | None = None  # (capacity, equations) the residuals that count as zero at a root
    images: Array | None = None  # (capacity, 2, invariants) the invariant there, and its error

    @property
    def lowest(self) -> Array:
        """The row of the best minimum that is held, if any is."""
        return jnp.argmin(jnp.where(self.live, self.values, jnp.inf))

    @property
    def live(self) -> Array:
        """Which rows hold a minimum now."""
        return (self.found_at > 0) & (self.dropped_at == 0)

    @property
    def runners_up(self) -> Array:
        """Which rows were dropped as they were added: minima that nearly tie with the best."""
        return (self.found_at > 0) & (self.dropped_at == self.found_at)

    @property
    def used(self) -> Array:
        """How many rows have been filled."""
        return jnp.sum(self.found_at > 0)

    @property
    def taboos(self) -> Taboos:
        """The minima, as points that repel."""
        return Taboos(self.points, self.taboo_distances, self.live)

    def lacks_room(self, rows: int) -> Array:
        """Whether fewer than so many rows are free."""
        return self.found_at[..., -rows] > 0

    def with_image(self, image: Array) -> Array:
        """Which minima have this invariant, within the errors. None has one that is NaN."""
        assert self.images is not None
        gaps, errors = jnp.abs(self.images[:, 0] - image[:1]), self.images[:, 1] + image[1:]
        return self.live & jnp.all(gaps <= errors, axis=1)

    def steps_from(self, geometry: Geometry, point: Array) -> Array:
        """(capacity, D) steps to the minima; inf for a row that cannot be this point's minimum."""
        possible = self.live & ~geometry.differ_in_an_integer(point, self.points)
        return jnp.where(possible[:, None], geometry.steps_to(point, self.points), jnp.inf)


def empty_archive(
    capacity: int, dimension: int, equations: int = 0, invariants: int = 0
) -> Archive:
    """An archive of free rows."""
    never = jnp.zeros(capacity, int)
    points = jnp.zeros((capacity, dimension))
    values, distances = jnp.zeros(capacity), jnp.ones(capacity)
    images = jnp.zeros((capacity, 2, invariants)) if invariants else None
    noise = jnp.zeros((capacity, equations)) if equations else None
    known = unmeasured((capacity,)), values, noise, images
    return Archive(points, values, distances, never, never, never, *known)


def append(archive: Archive, minimum: Archive) -> Archive:
    """Fill the first free row. A search pauses when there is none."""
    return with_row(archive, archive.used, minimum)


def drop(archive: Archive, rows: Array, now: Array) -> Archive:
    """Mark the live ones among `rows` (a mask) as dropped, later than a runner-up would be."""
    now = jnp.maximum(now, archive.found_at + 1)
    return archive._replace(dropped_at=jnp.where(archive.live & rows, now, archive.dropped_at))


def heading_for(steps: Array, move: Array, aim: Array | float) -> tuple[Array, Array]:
    """The minimum nearest to where a `move` leads, and whether the move is aimed at it.

    `steps` lead to the minima from where the move begins. It may miss by the share `aim` of that
    way.
    """
    entry = nearest(squared_norm(steps - move[None]))
    step = row(steps, entry)
    return entry, squared_norm(step - move) < aim**2 * squared_norm(step)


def default_taboo_distance(archive: Archive, percentile: int) -> Array:
    """d̂ for a new minimum: 1 in an empty archive, and otherwise this percentile of the others'."""
    live = archive.live
    return jnp.where(jnp.any(live), quantile(archive.taboo_distances, live, percentile / 100), 1)


def after_known(found: Array, held: Array, new_share: float) -> Array:
    """Case II, eq. 5: the row that was `found` again repels more, and the others `held` less."""
    return jnp.where(found, 1, -(1 - new_share) / jnp.maximum(held - 1, 1))


def after_local(held: Array, global_share: float) -> Array:
    """Case III, eq. 6: no global minimum was reached, so all that are `held` repel less."""
    return -global_share / jnp.maximum(held, 1)


def after_hits(archive: Archive, hits: Array, since: Array, new_share: float) -> Array:
    """The rule of 2017: a minimum repels more if it got more than its share of recent `hits`.

    `hits` counts, for each row, the descents that ended there after evaluation `since`.
    """
    old = archive.live & (archive.found_at <= since)
    excess = hits - new_share * jnp.sum(hits) / jnp.maximum(jnp.sum(old, dtype=float), 1)
    return jnp.where(old, jnp.sign(excess) * jnp.log1p(jnp.abs(excess)), 0)


def adapted(archive: Archive, exponents: Array) -> Archive:
    """The archive with each d̂ times exp(τ_d × exponent). The `after_` rules give the exponents."""
    rate = 1 / math.sqrt(archive.points.shape[1])
    # The limits only keep d̂² and its reciprocal finite, in float32 too.
    scaled = jnp.clip(archive.taboo_distances * jnp.exp(rate * exponents), 1e-15, 1e15)
    return archive._replace(
        taboo_distances=jnp.where(archive.live, scaled, archive.taboo_distances)
    )
