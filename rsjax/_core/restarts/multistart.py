"""Multistart: local searches from points that are spread evenly over the box.

On a smooth problem a local search reaches a minimum for a tenth of the evolution strategy's
evaluations. On a rugged one it reaches nothing, and the scheduler soon passes it over.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.lengths import WIDEST
from rsjax._core.problem import Problem
from rsjax._core.restarts.interface import Progress, Source, any_minimum
from rsjax._core.solvers.interface import Job
from rsjax._core.solvers.local import pushed
from rsjax._ops.control import Scalar, choose
from rsjax._ops.linalg import norm
from rsjax._ops.random import Draws, log_uniform

# Minima may lie closer together than even starts can tell apart, so some starts lie beside one.
CLOSE_SHARE, CLOSE_DISTANCES = 0.15, (1e-5, 1e-1)
# With more, neighbouring variables of the sequence move together, and random points do better.
_MOST_LATTICE_VARIABLES = 8


class Lattice(NamedTuple):
    """A place in a Kronecker sequence with a random origin."""

    point: Array  # (D,) the latest, in the unit cube
    begun: Scalar  # if not, the next point is random


@dataclasses.dataclass(frozen=True)
class Multistart(Source[Lattice]):
    """Where positive bounds span decades, half of the starts are spread evenly over those."""

    problem: Problem
    job: Job

    def init(self) -> Lattice:
        return Lattice(jnp.zeros(self.problem.dimension), jnp.array(False))

    def propose(self, progress: Progress, state: Lattice, draws: Draws) -> tuple[Lattice, Job]:
        geometry, archive = self.problem.geometry, progress.archive
        chance, pick, position, coin = draws.uniform[1:5, 0]
        unit = choose(state.begun, state.point + _lattice_step(len(state.point)), draws.uniform[0])
        state_after = Lattice(unit - jnp.floor(unit), len(unit) <= _MOST_LATTICE_VARIABLES)
        even = self.job._replace(point=geometry.from_uniform(state_after.point, coin < 0.5))

        entry, minimum, live = any_minimum(archive, pick)
        distance = log_uniform(CLOSE_DISTANCES, position)
        step = pushed(geometry, minimum, distance, draws.normal[0])
        beside = self.job._replace(
            point=geometry.moved(minimum, step),
            width=norm(step) * self.job.width / WIDEST,
            entry=entry,
        )
        return choose(live & (chance < CLOSE_SHARE), (state, beside), (state_after, even))


def _lattice_step(dimension: int) -> np.ndarray:
    """Powers of the root of x^(D+1) = x + 1, whose multiples spread evenly (Roberts, 2018)."""
    root = 2.0
    for _ in range(50):
        root = (1 + root) ** (1 / (dimension + 1))
    return root ** -np.arange(1.0, dimension + 1)
