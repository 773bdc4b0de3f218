"""Which values count as level, judged by how the objective rises around each minimum.

Every quantity here is a difference of the objective's own values near a minimum, so its units, a
constant term and a penalty elsewhere all drop out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rsjax._core.niching.stopping import MEMORY, Records, recall
from rsjax._ops.order import median

# Two minima tie if they differ by less than f rises over this share of the way between them.
TIE = 1e-4
# What a descent has yet to gain is at most this many typical rises of its last best values.
_MARGIN = 30
# A probe lies above the lucky best of a noisy descent by at most this many measured ranges.
NOISE_MARGIN = 4
# Generations are read in blocks, so that neither a lucky one nor a penalised one decides.
_BLOCK = 8
# A descent that was never this wide says nothing of the shape farther out.
WIDE = 1e-3


class Level(NamedTuple):
    """How well the value of a minimum is known, and how much a difference from it means."""

    slack: Array  # how far the true value may be from the one held
    curvature: Array  # the least rise over squared distance, at any width of the descent

    def margin(self, squared_distance: Array | float) -> Array:
        """By how much a better minimum at this distance may differ and still tie."""
        return self.slack + self.curvature * TIE**2 * squared_distance


def unknown_level(shape: tuple[int, ...] = ()) -> Level:
    """The level of a minimum that ties only within `tol`."""
    return Level(jnp.zeros(shape), jnp.zeros(shape))


def measure(records: Records, best: Array, history: int, at_rest: Array) -> Level:
    """The level of a restart's end. One that was cut short and is not `at_rest` gets no slack."""
    ages = jnp.arange(MEMORY)
    past = jnp.where((ages < records.generation)[:, None], recall(records, ages), -jnp.inf)
    rises = jnp.max(past[:, 0].reshape(-1, _BLOCK), axis=1) - best
    widths = jnp.max(past[:, 2].reshape(-1, _BLOCK), axis=1)
    risen = (rises > 0) & (rises < jnp.inf)
    curvature = jnp.minimum(
        jnp.min(jnp.where(risen, rises / widths**2, jnp.inf)),
        jnp.max(jnp.where(risen, rises, 0)) / WIDE**2,
    )
    curvature = jnp.minimum(curvature, jnp.finfo(best.dtype).max)

    remaining = median(past[:history, 0], history) - best
    # Values that are rounded or tabulated end exactly level. Their least step is then the doubt.
    step = jnp.min(jnp.where(risen, rises, jnp.inf))
    # Much more than that is a step of the landscape, or a descent that is still on its way.
    slack = jnp.minimum(_MARGIN * jnp.where(remaining > 0, remaining, step), curvature * WIDE**2)
    # One that a taboo region has pushed uphill is at no minimum, however narrow it has become.
    slack = jnp.where(at_rest & (remaining >= 0) & (slack < jnp.inf), slack, 0)
    return Level(
        jnp.where(records.noise > 0, _noisy(slack, records.noise, curvature), slack), curvature
    )


def is_noisy(noise: Array, curvature: Array) -> Array:
    """Whether noise blurs a minimum by more than a millionth of the box."""
    return noise > curvature * 1e-12


def _noisy(slack: Array, noise: Array, curvature: Array) -> Array:
    return jnp.maximum(jnp.where(is_noisy(noise, curvature), 0, slack), NOISE_MARGIN * noise)
