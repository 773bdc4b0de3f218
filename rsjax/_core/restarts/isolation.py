"""Testing whether a minimum is isolated, by descents that begin beside it.

On a curved valley floor the straight line between two minima always crosses a hill, so the
hill-valley test takes a continuum for many minima. But a descent that begins beside an isolated
minimum comes back to it, and on a continuum it ends level with it and stays away.

That must happen twice. Minima that are merely dense fail close by, and one with a blunt bottom
fails farther out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rsjax._core.restarts.placing import beside
from rsjax._ops.random import Stream, draw

NEAR, FAR = 5e-5, 2e-2  # where the two descents begin, as shares of the box
_LEEWAY = 10  # an end stays away if its distance is within this factor of that of its start

# A descent to an isolated minimum seldom ends more elongated or wider than this.
_ELONGATED, _WIDE = 1e4, 1e-4


class Isolation(NamedTuple):
    """A test in progress."""

    entry: Array  # () the archive row
    reach: Array  # () how far from it the current descent began; 0 while there is no test

    @property
    def active(self) -> Array:
        """Whether the current restart belongs to a test."""
        return self.reach > 0


def no_test() -> Isolation:
    """The state between tests."""
    return Isolation(jnp.zeros((), int), jnp.zeros(()))


def is_suspect(entry: Array, condition: Array, width: Array, shapeless: Array) -> Array:
    """Whether the descent to a new minimum looks as if it ended in a valley.

    An end that a quasi-Newton descent has led to is `shapeless`, but a continuum soon yields many.
    """
    return jnp.where(shapeless, entry >= 4, ~(condition < _ELONGATED) | (width > _WIDE))


def after_new(entry: Array, suspect: Array) -> Isolation:
    """A test of a new minimum that is `suspect`, or none.

    Only the first four rows are eligible, and then ever fewer, so the cost grows as a logarithm.
    """
    eligible = (entry < 4) | (entry & (entry + 1) == 0)
    return Isolation(entry, jnp.where(eligible & suspect, NEAR, 0).astype(float))


def after_descent(
    test: Isolation, level: Array, squared_distance: Array
) -> tuple[Isolation, Array]:
    """The rest of the test, and whether it has shown a continuum."""
    ratio = jnp.sqrt(squared_distance) / test.reach
    stayed = level & (ratio > 1 / _LEEWAY) & (ratio < _LEEWAY)
    first = test.reach < 2 * NEAR
    return test._replace(reach=jnp.where(stayed & first, FAR, 0).astype(float)), stayed & ~first


def start(
    stream: Stream, test: Isolation, point: Array, scale: Array
) -> tuple[Stream, Array, Array]:
    """Return the stream, and the mean and step size of the test's next descent."""
    stream, normal, _ = draw(stream, point.shape)
    return stream, beside(point, test.reach * scale, normal), test.reach / _LEEWAY
