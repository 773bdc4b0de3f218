"""Line scans over the decades, which show whether the bounds are generous, and by how much.

Along each axis through a point, the probes close in on a centre by a constant factor. In generous
bounds the outer decades have no feature: the objective follows a power law there, or a plateau.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.archive.uncertainty import NOISE_MARGIN, unmeasured
from rsjax._core.evaluations import Evaluated
from rsjax._core.geometry import Cube
from rsjax._core.problem import ProblemSpec
from rsjax._core.solvers.interface import Context, Job, LocalResult, Reason, Request, Solver
from rsjax._core.space import Space
from rsjax._ops.control import Scalar, choose
from rsjax._ops.random import Draws

PROBES = 20  # along each axis
_BEND = 0.5  # a change in the power that counts as a feature
_DRIFT = 1.0  # likewise, if it comes about gradually
_FEATURELESS = 200  # bounds are generous if they reach so many times as far as any feature
_FELT = 0.1  # a variable matters from where it changes the value by this share of a feature
_CLEAR = 100  # times `tol`, which a feature around a minimum must exceed
_VAST = 1e-3  # features are expected within the last probe if that is farther than this from zero


class Scanning(NamedTuple):
    """A job in progress."""

    job: Job
    values: Array  # (D × PROBES,) axis by axis, from the outside in
    taken: Scalar  # probes so far


@dataclasses.dataclass(frozen=True)
class Scan(Solver[Scanning]):
    """The axes go through `job.point`. If `job.entry` is a minimum there, that is the centre too.

    Otherwise the centre is the origin, or the nearest point of the box. Each coordinate of the end
    is where its variable begins to matter; or on the far bound, if that is not generous.
    """

    is_random = False

    problem: ProblemSpec[Cube]

    def init(self, job: Job, last: Scanning | None) -> Scanning:
        return Scanning(job, jnp.zeros(self.problem.dimension * PROBES), jnp.zeros((), int))

    def ask(self, context: Context, state: Scanning, draws: Draws) -> tuple[Scanning, Request]:
        space = context.stats.zoomed(self.problem)
        index = state.taken + np.arange(self.problem.rows)
        centre, reach, depth = self._line(space, state.job)
        offsets = reach[None] * depth[None] ** (index % PROBES / (PROBES - 1))[:, None]
        probes = space.to_cube(centre[None] + offsets)
        # An error in the place of a minimum at the centre would show as a feature on other axes.
        middle, point = space.to_cube(centre[None]), state.job.point[None]
        point = jnp.where(jnp.abs(point - middle) < _resolved(point), middle, point)
        axes = (index // PROBES)[:, None] == np.arange(self.problem.dimension)[None]
        return state, Request(jnp.where(axes, probes, point), jnp.any(axes, axis=1))

    def tell(
        self, context: Context, state: Scanning, points: Array, told: Evaluated
    ) -> tuple[Scanning, Array]:
        rows = np.arange(len(state.values)) - state.taken
        fresh = told.values.at[rows.clip(0, len(points) - 1)].get(mode="promise_in_bounds")
        values = jnp.where(rows >= 0, fresh, state.values)
        state = Scanning(state.job, values, state.taken + len(points))
        return state, state.taken >= self.problem.dimension * PROBES

    def end(self, context: Context, state: Scanning, normal: Array) -> tuple[Scanning, LocalResult]:
        space, job = context.stats.zoomed(self.problem), state.job
        centre, reach, depth = self._line(space, job)
        decades = -jnp.log10(space.freed(depth)) / (PROBES - 1)  # between two probes
        values = state.values.reshape(-1, PROBES)
        noise = self.problem.tolerance.rounding_error(values) + NOISE_MARGIN * context.stats.noise
        # With a `tol` the place of a minimum is a little off, which bends the values close to it.
        noise += choose(job.entry >= 0, _CLEAR * self.problem.tolerance.given, 0.0)
        features, sizes = _features(values, noise, decades, job.entry >= 0)

        places = np.arange(PROBES - 1)[None]
        outermost = jnp.min(jnp.where(features, places, PROBES), axis=1)
        height = jnp.max(jnp.where(places == outermost[:, None], sizes, 0))
        felt = sizes > _FELT * jnp.minimum(height, jnp.max(sizes, axis=1))[:, None]
        vast = space.freed(jnp.abs(reach) * depth > _VAST) & (job.entry < 0)
        generous = (10 ** (decades * outermost) > _FEATURELESS) & ((height > 0) | vast)
        shares = jnp.where(generous, 10 ** (-decades * jnp.max(felt * places, axis=1)), 1)
        # A line along the edge of a region that is ruled out says nothing of its variable's size.
        own = space.freed(jnp.abs((space.to_box(job.point[None])[0] - centre) / reach))
        shares = jnp.maximum(shares, jnp.any(values == jnp.inf, axis=1) * jnp.max(own))
        point = space.to_cube((centre + reach * space.filled(shares))[None])[0]
        return state, LocalResult.of(self.problem, Reason.NO_DESCENT, point, np.inf, unmeasured())

    def _line(self, space: Space, job: Job) -> tuple[Array, Array, Array]:
        """In the box: the centre, the way to its far bound, and the last probe's share of that."""
        centre = centre_of(space, job)
        reach = jnp.where(space.high - centre < centre - space.low, space.low, space.high) - centre
        assert space.zoom is not None
        spans = space.zoom.stretches(centre, space.high - space.low) + jnp.abs(centre)
        least = choose(job.entry >= 0, _resolved(centre), jnp.finfo(centre.dtype).eps ** 0.85)
        return centre, reach, jnp.where(reach == 0, 1, least * spans / jnp.abs(reach))


def centre_of(space: Space, job: Job) -> Array:
    """(D,) the point of the box on which the probes of this job close in."""
    return choose(job.entry >= 0, space.to_box(job.point[None])[0], space.origin)


def _features(
    values: Array, noise: Array, decades: Array, at_minimum: Scalar
) -> tuple[Array, Array]:
    """For each step between two probes, whether it shows a feature, and by how much it changes f.

    A feature is a rise towards the centre, a change of the power law, or the end of a plateau.
    Around a minimum so is a plateau itself, or a region that is ruled out. They may hide others.
    """

    def after(steps: int, marks: Array) -> Array:
        return jnp.pad(marks, ((0, 0), (steps, 0)))

    falls = values[:, :-1] - values[:, 1:]
    seen = (jnp.abs(falls) > noise[:, 1:]) & jnp.isfinite(falls)
    sizes = jnp.where(seen, jnp.abs(falls), jnp.nan)
    powers = jnp.log10(sizes[:, :-1] / sizes[:, 1:]) / decades[:, None]
    sudden = jnp.abs(powers[:, 1:] - powers[:, :-1]) > _BEND
    bends = after(2, sudden | (jnp.abs(powers[:, 1:] - powers[:, :1]) > _DRIFT))
    features = seen & (bends | (falls < 0) | after(1, falls[:, :-1] == 0))
    level = after(1, powers < _BEND) | (falls == 0) | (values[:, :-1] == jnp.inf)
    return features | (level & at_minimum), jnp.where(seen, sizes, 0)


def _resolved(like: Array) -> float:
    """The length in the cube to which a descent finds its minimum, at worst."""
    return float(jnp.finfo(like.dtype).eps) ** 0.4
