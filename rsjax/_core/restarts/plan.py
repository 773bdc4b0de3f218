"""Restarts that are decided in advance, at the places where minima are expected.

In a *pursuit* a place stays in the plan until a minimum is found near it. It gets a quasi-Newton
descent if the minimum was there at the last step, then a narrow population, then a wide one,
and then sweeps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rsjax._core.config import Config
from rsjax._ops.control import row
from rsjax._ops.linalg import squared_norm

SLIDE, EVOLVE, WIDEN, SWEEP = range(4)
SWEEPS = 2
WIDENING, WIDEST = 1.5, 0.12  # a wide population's spread over the distance, and its largest σ
# A minimum this many typical displacements from a place is not the one that was expected there.
LOST = 3


class Pursuit(NamedTuple):
    """How far the search for each expected minimum has come."""

    planned: Array  # (depth, capacity) which rows hold a place, waiting or not
    stages: Array  # (depth, capacity) what is next: SLIDE, EVOLVE, WIDEN, or SWEEP and above
    displacement: Array  # () how far a minimum typically moves; inf while unknown
    narrow: Array  # () whether the current restart is to keep to the basin in which it began


class Starts(NamedTuple):
    """The places, which go before any other restart. Those of the latest step come first."""

    means: Array  # (depth, capacity, D)
    step_sizes: Array  # (depth, capacity)
    waiting: Array  # (depth, capacity) not yet done with
    pursuit: Pursuit | None = None


class Start(NamedTuple):
    """One restart of the plan."""

    mean: Array  # (D,)
    step_size: Array  # () or for a sweep the distance at which it looks
    stage: Array  # ()


def slides_next(starts: Starts) -> Array:
    """Whether the next restart of the plan is a quasi-Newton descent."""
    if starts.pursuit is None:
        return jnp.array(False)
    return jnp.any(starts.waiting & (starts.pursuit.stages == SLIDE))


def take(starts: Starts) -> tuple[Starts, Start]:
    """The rest of the plan, and the first place among those at the earliest stage."""
    shape, pursuit = starts.waiting.shape, starts.pursuit
    stages = jnp.full(shape, EVOLVE) if pursuit is None else pursuit.stages
    index = jnp.argmin(jnp.where(starts.waiting, stages, SWEEP + SWEEPS))
    age, taken = index // shape[1], jnp.arange(stages.size).reshape(shape) == index
    mean, step_size, stage = row(
        row((starts.means, starts.step_sizes, stages), age), index % shape[1]
    )
    if pursuit is None:
        rest = starts._replace(waiting=starts.waiting & ~taken)
        return rest, Start(mean, step_size, stage)
    last = stage >= jnp.where(pursuit.displacement < jnp.inf, WIDEN + SWEEPS, EVOLVE)
    rest = starts._replace(
        waiting=starts.waiting & ~(taken & last),
        pursuit=pursuit._replace(
            stages=jnp.where(taken, stage + 1, pursuit.stages), narrow=stage != WIDEN
        ),
    )
    distance = pursuit.displacement * jnp.sqrt(age + 1.0)
    wide = jnp.minimum(WIDENING * distance / len(mean) ** 0.5, WIDEST)
    step_size = jnp.where(stage >= SWEEP, distance, jnp.where(stage == WIDEN, wide, step_size))
    return rest, Start(mean, step_size, stage)


def after_new(config: Config, starts: Starts, point: Array) -> Starts:
    """Strike out the place at which a new minimum was expected, if there is one."""
    assert starts.pursuit is not None
    means = config.space.image_near(starts.means.reshape(-1, len(point)), point)
    misses = jnp.where(starts.pursuit.planned.ravel(), squared_norm(means - point[None]), jnp.inf)
    struck = jnp.arange(len(misses)) == jnp.argmin(misses)
    struck &= jnp.min(misses) < (LOST * starts.pursuit.displacement) ** 2
    return starts._replace(waiting=starts.waiting & ~struck.reshape(starts.waiting.shape))
