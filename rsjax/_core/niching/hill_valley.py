"""The hill-valley test: two points share a basin unless a probe between them is above both."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rsjax._core.niching.archive import Archive
from rsjax._ops.linalg import squared_norm

PROBES = 10  # on one line
NEIGHBOURS = 5  # archived minima that the end of a restart is tested against


class Probe(NamedTuple):
    """A test in progress, on the line from an archived minimum to the restart's best point."""

    entry: Array  # () the archive row
    passed: Array  # () probes on this line that met no hill
    neighbours: Array  # () lines begun for this end
    squared_length: Array  # () of this line; -1 before the first


def no_probe() -> Probe:
    """The state before any test."""
    zero = jnp.zeros((), int)
    return Probe(zero, zero, zero, -jnp.ones(()))


def next_neighbour(probe: Probe, archive: Archive, point: Array) -> tuple[Probe, Array]:
    """Turn to the nearest minimum not yet tested, and say whether there is one."""
    squared = squared_norm(archive.points - point[None])
    squared = jnp.where(archive.live & (squared > probe.squared_length), squared, jnp.inf)
    nearest = jnp.min(squared)
    found = (probe.neighbours < NEIGHBOURS) & (nearest < jnp.inf)
    return Probe(jnp.argmin(squared), jnp.zeros((), int), probe.neighbours + 1, nearest), found


def merge_fraction(passed: Array) -> Array:
    """Where on its line a merge test probes next: 0.05, 0.15, … 0.95."""
    return (passed.astype(float) + 0.5) / PROBES


def basin_fraction(uniform: Array) -> Array:
    """Where on its line the test of a restart's end probes next: anywhere in 0.1 to 0.9."""
    return 0.1 + 0.8 * uniform


def is_hill(value: Array, first_end: Array, second_end: Array, resolution: Array) -> Array:
    """Whether a probe is above both ends by more than tolHistFun."""
    return value > jnp.maximum(first_end, second_end) + resolution


def is_one_place(value: Array, squared_length: Array, curvature: Array, doubt: Array) -> Array:
    """Whether the ends of a line are as near as the `doubt` in their values lets one tell.

    A hill between them is then roughness, or the curved edge of a region that is ruled out.
    """
    longest = jnp.where(value < jnp.inf, 1e-4, 1e-2)
    blurred = (squared_length < longest**2) & (curvature * squared_length < 16 * doubt)
    return blurred | ((value == jnp.inf) & (squared_length < 1e-4**2))
