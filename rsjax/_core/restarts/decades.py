"""Restarts that are spread over the decades of their distance from zero, a corner or a known root.

Bounds are often far wider than they need be. Roots may then be tiny beside them, or lie close to
them or to each other, where starts that are spread evenly over the box never come.
"""

import dataclasses

import jax.numpy as jnp

from rsjax._core.geometry import Box
from rsjax._core.problem import Problem
from rsjax._core.restarts.interface import Progress, Source, any_minimum
from rsjax._core.solvers.interface import Job
from rsjax._ops.control import choose
from rsjax._ops.random import Draws


@dataclasses.dataclass(frozen=True)
class Decades(Source[None]):
    """A uniform point is pulled towards an anchor, by one factor or by one for each variable."""

    problem: Problem[Box]
    job: Job

    def propose(self, progress: Progress, state: None, draws: Draws) -> tuple[None, Job]:
        geometry, archive = self.problem.geometry, progress.archive
        space, (chance, coin, pick) = geometry.space, draws.uniform[2:5, 0]
        point = geometry.from_uniform(draws.uniform[0], jnp.array(False))
        corner = jnp.where(draws.normal[0] < 0, space.low, space.high)
        anchor = choose(pick < 1 / 2, corner, jnp.clip(0.0, space.low, space.high))
        entry, root, live = any_minimum(archive, pick)
        anchor, entry = choose(live & (chance < 2 / 3), (root, entry), (anchor, -1))

        # Down to the rounding of the range or, if that is less, of 1. Few decades are likelier.
        least = jnp.finfo(point.dtype).eps / jnp.maximum(space.high - space.low, 1)
        depths = jnp.where(coin < 1 / 2, draws.uniform[1], draws.uniform[1, 0])
        shares = least ** (depths**2)
        sides = jnp.where((entry >= 0) & (draws.normal[1] < 0), -1, 1)  # a root has two
        pulled = jnp.clip(anchor + sides * shares * (point - anchor), space.low, space.high)
        pulled = jnp.where(geometry.movable(point), pulled, point)
        width = self.job.width * jnp.max(shares)
        return state, self.job._replace(point=pulled, width=width, entry=entry)
