"""Restarts at the user's guesses, `x0`."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from rsjax._core.lengths import TINY
from rsjax._core.problem import Problem
from rsjax._core.restarts.interface import Progress, Source
from rsjax._core.solvers.interface import Job
from rsjax._ops.control import row
from rsjax._ops.random import Draws


@dataclasses.dataclass(frozen=True)
class Guesses(Source[None]):
    """The first restarts of a search begin at these points, one each."""

    problem: Problem
    job: Job
    points: Array  # (rows, variables) in the box, padded with inf

    def is_ready(self, progress: Progress, state: None) -> Array:
        left = progress.restarts < jnp.sum(self.points[:, 0] < jnp.inf)
        return left if progress.forecast is None else left & ~progress.forecast.changed

    def propose(self, progress: Progress, state: None, draws: Draws) -> tuple[None, Job]:
        point = self.problem.geometry.from_box(row(self.points, progress.restarts))
        return state, self.job._replace(point=point, width=TINY)
