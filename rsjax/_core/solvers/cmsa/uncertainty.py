"""The uncertainty of the value at which a descent has ended, read from its records."""

import jax.numpy as jnp
from jax import Array

from rsjax._core.archive.uncertainty import NOISE_MARGIN, Uncertainty, is_noisy
from rsjax._core.lengths import RESOLVED
from rsjax._core.solvers.cmsa.records import MEMORY, Records, recall
from rsjax._ops.order import median

# What a descent has yet to gain is at most this many typical rises of its last best values.
_MARGIN = 30
# Generations are read in blocks, so that neither a lucky one nor a penalised one decides.
_BLOCK = 8


def measured(records: Records, best: Array, history: int, at_rest: Array) -> Uncertainty:
    """A descent that was cut short, and is not `at_rest`, is allowed no error but its jitter.

    A noisy one is allowed none. Its best value is a lucky one, so the truth is no lower.
    """
    ages = jnp.arange(MEMORY)
    past = jnp.where((ages < records.generation)[:, None], recall(records, ages), -jnp.inf)
    rises = jnp.max(past[:, 0].reshape(-1, _BLOCK), axis=1) - best
    widths = jnp.max(past[:, 2].reshape(-1, _BLOCK), axis=1)
    risen = (rises > 0) & (rises < jnp.inf)
    # A descent that was always narrow says nothing of the shape farther out.
    curvature = jnp.minimum(
        jnp.min(jnp.where(risen, rises / widths**2, jnp.inf)),
        jnp.max(jnp.where(risen, rises, 0)) / RESOLVED**2,
    )
    curvature = jnp.minimum(curvature, jnp.finfo(best.dtype).max)

    remaining = median(past[:history, 0], history) - best
    # Values that are rounded or tabulated end exactly level. Their least step is then the error.
    step = jnp.min(jnp.where(risen, rises, jnp.inf))
    # Much more than that is a step of the landscape, or a descent that is still on its way.
    error = jnp.minimum(
        _MARGIN * jnp.where(remaining > 0, remaining, step), curvature * RESOLVED**2
    )
    # One that a taboo region has pushed uphill is at no minimum, however narrow it has become.
    usable = at_rest & (remaining >= 0) & (error < jnp.inf)
    error = jnp.maximum(jnp.where(usable, error, 0), NOISE_MARGIN * records.noise)
    return Uncertainty(jnp.where(is_noisy(records.noise, curvature), 0, error), curvature)
