"""The archive of minima and the adaptation of their taboo distances (eq. 5 and 6).

Rows are only ever appended. A minimum that is beaten keeps its row and is marked as dropped, so
the archive is also the exact log of what the search reported and when.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rsjax._core.niching.levels import Level, unknown_level
from rsjax._core.niching.taboo import Taboos
from rsjax._ops.control import with_row
from rsjax._ops.order import quantile

# Where a restart landed, if not on a row of the archive.
ELSEWHERE = -1  # on a new global minimum
NOWHERE = -2  # on none


class Archive(NamedTuple):
    """A padded table of minima."""

    points: Array  # (capacity, D) in the unit cube
    values: Array  # (capacity,)
    taboo_distances: Array  # (capacity,) d̂
    found_at: Array  # (capacity,) evaluations spent when the row was added; 0 in a free row
    dropped_at: Array  # (capacity,) likewise when it was dropped; 0 while it stands
    landings: Array  # (capacity,) restarts that have ended here; 0 if that was not recorded
    levels: Level  # (capacity,) each

    @property
    def live(self) -> Array:
        """Which rows hold a minimum now."""
        return (self.found_at > 0) & (self.dropped_at == 0)

    @property
    def taboos(self) -> Taboos:
        """The minima, as points that repel."""
        return Taboos(self.points, self.taboo_distances, self.live)

    @property
    def full(self) -> Array:
        """Whether no free row is left."""
        return self.found_at[..., -1] > 0


def empty_archive(capacity: int, dimension: int) -> Archive:
    """An archive of free rows."""
    never = jnp.zeros(capacity, int)
    points = jnp.zeros((capacity, dimension))
    values, distances = jnp.zeros(capacity), jnp.ones(capacity)
    return Archive(points, values, distances, never, never, never, unknown_level((capacity,)))


def append(
    archive: Archive,
    point: Array,
    value: Array,
    taboo_distance: Array,
    now: Array,
    level: Level,
    landings: Array,
) -> Archive:
    """Fill the first free row. A search pauses as soon as its archive is full, so there is one."""
    entry = Archive(point, value, taboo_distance, now, jnp.zeros((), int), landings, level)
    return with_row(archive, jnp.sum(archive.found_at > 0), entry)


def drop(archive: Archive, rows: Array, now: Array) -> Archive:
    """Mark the live ones among `rows` (a mask) as dropped."""
    return archive._replace(dropped_at=jnp.where(archive.live & rows, now, archive.dropped_at))


def landed(archive: Archive, landing: Array) -> Archive:
    """Count a restart's end, if `landing` is a row."""
    here = jnp.arange(len(archive.values)) == landing
    counts = jnp.where(here, jnp.maximum(archive.landings, 1) + 1, archive.landings)
    return archive._replace(landings=counts)


def default_taboo_distance(archive: Archive, *, old: bool) -> Array:
    """d̂ for a new minimum: 1 in an empty archive, else the 10th percentile (2017: the 25th)."""
    share = 0.25 if old else 0.1
    typical = quantile(archive.taboo_distances, archive.live, share)
    return jnp.where(jnp.any(archive.live), typical, 1)


def after_known(archive: Archive, entry: Array, new_share: float) -> Archive:
    """Case II, eq. 5: the minimum that was found again repels more, and the others less."""
    others = jnp.maximum(jnp.sum(archive.live, dtype=float) - 1, 1)
    is_entry = jnp.arange(len(archive.values)) == entry
    return _scaled(archive, jnp.where(is_entry, 1, -(1 - new_share) / others))


def after_local(archive: Archive, global_share: float) -> Archive:
    """Case III, eq. 6: no global minimum was reached, so all repel less."""
    return _scaled(archive, -global_share / jnp.maximum(jnp.sum(archive.live, dtype=float), 1))


def after_landings(archive: Archive, landings: Array, since: Array, new_share: float) -> Archive:
    """The 2017 rule, for the minima found up to `since`.

    `landings` has, for each subpopulation, the row that it landed on, ELSEWHERE or NOWHERE.
    """
    old = archive.live & (archive.found_at <= since)
    hits = jnp.sum(landings[:, None] == jnp.arange(len(old))[None], axis=0, dtype=float)
    reached = jnp.sum(landings != NOWHERE, dtype=float)
    excess = hits - new_share * reached / jnp.maximum(jnp.sum(old, dtype=float), 1)
    return _scaled(archive, jnp.where(old, jnp.sign(excess) * jnp.log1p(jnp.abs(excess)), 0))


def _scaled(archive: Archive, exponents: Array) -> Archive:
    rate = 1 / math.sqrt(archive.points.shape[1])  # τ_d
    # The limits only keep d̂² and its reciprocal finite, in float32 too.
    scaled = jnp.clip(archive.taboo_distances * jnp.exp(rate * exponents), 1e-15, 1e15)
    return archive._replace(
        taboo_distances=jnp.where(archive.live, scaled, archive.taboo_distances)
    )
