"""Measuring the user's invariant at the end of a descent, so that copies are known as one."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.archive.uncertainty import unmeasured
from rsjax._core.evaluations import Evaluated
from rsjax._core.lengths import LOCAL, RESOLVED, TINY
from rsjax._core.problem import ProblemSpec
from rsjax._core.solvers.interface import Context, Job, LocalResult, Reason, Request, Solver
from rsjax._ops.random import Draws

_NUDGES = 5  # at most
_SOFT = 30  # a place may be so many times farther off than the least rise of the nudges shows


class Imaging(NamedTuple):
    """A job in progress."""

    job: Job
    image: Array  # (2, invariants) the invariant at the point, and its error


@dataclasses.dataclass(frozen=True)
class Image(Solver[Imaging]):
    """The invariant's error is how far it moves within the error of `job.point`.

    So it may be any function, with parts in any units. `job.width` is the error of the value there.
    """

    problem: ProblemSpec

    def init(self, job: Job, last: Imaging | None) -> Imaging:
        return Imaging(job, jnp.zeros((2, self.problem.invariants)))

    def ask(self, context: Context, state: Imaging, draws: Draws) -> tuple[Imaging, Request]:
        problem, point, index = self.problem, state.job.point, np.arange(self.problem.rows)
        lengths = RESOLVED * problem.geometry.movable(point)
        if problem.equations:  # a root is exact, however small it is
            lengths = problem.tolerance.rounding ** (1 / 3) * problem.geometry.sizes(point, 0.5)
        steps = (index > 0)[:, None] * draws.normal[:, 1:] * lengths[None]
        points = jax.vmap(problem.geometry.moved, (None, 0))(point, steps)
        return state, Request(points, index <= _NUDGES)

    def tell(
        self, context: Context, state: Imaging, points: Array, told: Evaluated
    ) -> tuple[Imaging, bool]:
        assert told.invariants is not None
        own, nudged = told.invariants[0], told.invariants[1 : _NUDGES + 1]
        error = jnp.nanmax(jnp.abs(nudged - own[None]), axis=0, initial=0)
        if not self.problem.equations:
            rise = jnp.min(jnp.abs(told.values[1 : _NUDGES + 1] - told.values[0]))
            share = _SOFT * jnp.sqrt((state.job.width + context.tolerance) / rise)
            error *= jnp.fmin(jnp.maximum(share, TINY / RESOLVED), LOCAL / RESOLVED)
        error += self.problem.tolerance.rounding_error(own)
        if self.problem.projected and len(own) > (count := len(self.problem.geometry.space.low)):
            error = jnp.where(np.arange(len(own)) < count, jnp.inf, error)  # the user's own decides
        return state._replace(image=jnp.stack([own, error])), True

    def end(self, context: Context, state: Imaging, normal: Array) -> tuple[Imaging, LocalResult]:
        report = Reason.NO_DESCENT, state.job.point, np.inf, unmeasured()
        return state, LocalResult.of(self.problem, *report, image=state.image)
