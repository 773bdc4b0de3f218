"""Restarts from nearest-better clustering (Preuss, 2010), for a search that is short of time.

Until taboo distances have been learned, restarts from random places mostly end in the same few
funnels. A sample that is far from any better point is likely to lie in a funnel of its own. So this
strategy takes uniform samples, and keeps those for which that distance is largest. It is too coarse
for minima that lie close together, so after a number of restarts it gives way to the paper's.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.problem import ProblemSpec
from rsjax._core.restarts.interface import Case, Outcome, Progress, Strategy
from rsjax._core.solvers.interface import Job
from rsjax._ops.control import Scalar, choose, row, when
from rsjax._ops.linalg import squared_distances
from rsjax._ops.order import quantile
from rsjax._ops.random import Draws

RESTARTS = 10  # for each variable
SAMPLES = 20  # for each variable, before each restart
MOST_SAMPLES = 256  # that are kept
BEST_SHARE = 0.7  # of the samples, at which a restart may begin
# A restart's spread as a share of the distance to a better point, and its largest σ.
SPREAD, LARGEST_STEP_SIZE = 0.45, 0.08


class Samples(NamedTuple):
    """Samples, and ends of restarts. Row k of a batch competes for each entry k modulo its size."""

    points: Array  # (D, entries)
    values: Array  # (entries,) inf where there is none
    apart: Array  # (entries,) the squared distance to the nearest better point seen
    used: Array  # (entries,) whether a restart has begun or ended there
    sampled: Scalar  # whether the samples for the next restart are in
    taken: Scalar  # restarts that have begun at a sample


@dataclasses.dataclass(frozen=True, kw_only=True)
class NearestBetter(Strategy[Samples]):
    """Proposes a job of `sampling` and a `descent` in turn."""

    watches = True

    problem: ProblemSpec
    sampling: Job
    descent: Job

    def init(self) -> Samples:
        rows = self.problem.rows
        entries = max(1, MOST_SAMPLES // rows) * rows
        return Samples(
            points=jnp.zeros((self.problem.dimension, entries)),
            values=jnp.full(entries, jnp.inf, float),
            apart=jnp.zeros(entries),
            used=jnp.zeros(entries, bool),
            sampled=jnp.array(False),
            taken=jnp.zeros((), int),
        )

    def is_ready(self, progress: Progress, state: Samples) -> Array:
        return state.taken < RESTARTS * self.problem.dimension

    def propose(self, progress: Progress, state: Samples, draws: Draws) -> tuple[Samples, Job]:
        sampling = self.sampling._replace(
            width=jnp.array(np.inf), size=jnp.array(SAMPLES * self.problem.dimension)
        )
        return choose(state.sampled, self._taken(state, draws), (state, sampling))

    def watch(self, state: Samples, solver: Scalar, points: Array, values: Array) -> Samples:
        sampling = solver == self.sampling.solver
        return when(sampling, lambda state: noted(state, points, values, used=False), state)

    def observe(
        self, progress: Progress, state: Samples, outcome: Outcome, own: Array
    ) -> tuple[Progress, Samples]:
        """The end of any restart makes the samples around it less promising."""
        rows, end = self.problem.rows, outcome.end
        values = jnp.where(np.arange(rows) == progress.restarts % rows, end.value, jnp.inf)
        points = jnp.broadcast_to(end.point, (rows, len(end.point)))
        was_sampling = outcome.case == Case.NO_DESCENT
        due = self.is_ready(progress, state) & ~was_sampling
        state = when(due, lambda state: noted(state, points, values, used=True), state)
        return progress, state._replace(sampled=state.sampled | (own & was_sampling))

    def _taken(self, state: Samples, draws: Draws) -> tuple[Samples, Job]:
        """A descent from the most promising unused sample, or if there is none from anywhere."""
        known = state.values < jnp.inf
        threshold = quantile(jnp.where(known, state.values, 0), known | ~jnp.any(known), BEST_SHARE)
        eligible = known & ~state.used & (state.values <= threshold)
        entry = jnp.argmax(jnp.where(eligible, state.apart, -1))
        point, value, apart = choose(
            jnp.any(eligible),
            row((state.points.T, state.values, state.apart), entry),
            (draws.uniform[0], jnp.inf, 0.0),
        )
        width = jnp.minimum(SPREAD * jnp.sqrt(apart) / math.sqrt(len(point)), LARGEST_STEP_SIZE)
        used = state.used | (np.arange(len(known)) == entry)
        return (
            state._replace(used=used, sampled=jnp.array(False), taken=state.taken + 1),
            self.descent._replace(
                point=point, value=value, width=choose(apart > 0, width, LARGEST_STEP_SIZE)
            ),
        )


def noted(old: Samples, points: Array, values: Array, *, used: bool) -> Samples:
    """Each point takes the place of its least isolated rival, if it is an end or more isolated."""
    rows, dimension = points.shape
    across, within = squared_distances(points, old.points), squared_distances(points, points.T)

    def nearest(squares: Array, better: Array, axis: int) -> Array:
        return jnp.min(jnp.where(better, squares, dimension), axis=axis)

    beats = values[:, None] < old.values[None]
    new = jnp.minimum(
        nearest(across, ~beats, 1), nearest(within, values[None] < values[:, None], 1)
    )
    apart = jnp.minimum(old.apart, nearest(across, beats, 0))

    rivals = apart.reshape(-1, rows)
    weakest = jnp.arange(len(rivals))[:, None] == jnp.argmin(rivals, axis=0)[None]
    replaced = (weakest & (values < jnp.inf)[None] & (used | (rivals < new[None]))).ravel()
    return old._replace(
        points=jnp.where(replaced[None], jnp.tile(points.T, (1, len(rivals))), old.points),
        values=jnp.where(replaced, jnp.tile(values, len(rivals)), old.values),
        apart=jnp.where(replaced, jnp.tile(new, len(rivals)), apart),
        used=jnp.where(replaced, used, old.used),
    )
