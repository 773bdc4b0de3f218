"""What counts as a solution, and when two ends are the same one: for minima, and for roots."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rsjax._core.archive import table
from rsjax._core.archive.table import Archive
from rsjax._core.archive.uncertainty import (
    NOISE_MARGIN,
    Uncertainty,
    is_blurred,
    is_noisy,
)
from rsjax._core.evaluations import Statistics
from rsjax._core.geometry import Box, Cube
from rsjax._core.lengths import LOCAL, RESOLVED, TINY
from rsjax._core.problem import ProblemSpec
from rsjax._core.solvers.interface import Context, LocalResult, Reason, resolution
from rsjax._ops.control import Scalar, choose, row

# Equally good ends in one basin show a continuum if they are this far apart; or in noise, this far.
_CONTINUUM, _NOISY_CONTINUUM = 2e-3, 0.1
_SURELY = 10  # times its own resolution, by which an end on a boundary must beat a minimum
_MULTIPLE_ROOT = 16  # times the noise at an end, by which another end of that root may be off


class Neighbour(NamedTuple):
    """An archived solution that an end is compared with."""

    value: Scalar
    uncertainty: Uncertainty
    squared_distance: Scalar
    noise: Any = None  # as in the `Archive`


class Admission(NamedTuple):
    """How an end compares with the solutions that are held."""

    context: Context  # without those that it beats
    good: Scalar  # whether it is good enough to keep
    runner_up: Scalar | bool = False  # or else, whether it nearly ties with the best, and is new


@dataclasses.dataclass(frozen=True)
class Minima:
    """The paper's criteria, with each minimum's uncertainty in the place of a missing `tol`."""

    problem: ProblemSpec[Cube]
    neighbours: int = 5  # that an end is tested against
    probes: int = 10  # towards each

    def admit(self, context: Context, end: LocalResult) -> Admission:
        """Drop the minima that an end beats, and say whether it is good enough to keep."""
        problem, archive, stats = self.problem, context.archive, context.stats
        value = choose(_is_finished(end), end.value, jnp.inf)
        best = jnp.minimum(stats.best_end, value)
        stats = stats._replace(best_end=best, noise=_noise_at_the_best(stats, end, value))
        tolerance, adaptive = stats.equal_within(problem.tolerance), problem.tolerance.adaptive
        lowest = None if adaptive is None else _uncertainty_at_the_best(archive, end)

        def limit(uncertainty: Uncertainty, points: Array) -> Array:
            if lowest is None:
                return best + tolerance
            apart = problem.geometry.squared_gaps(stats.point, points)
            margin = uncertainty.beside(lowest).margin(apart)
            return best + tolerance + problem.tolerance.if_adaptive(margin)

        beaten = archive.values >= limit(archive.uncertainty, archive.points) + problem.within
        archive = table.drop(archive, beaten & (archive.values > best), context.evaluations)
        within = choose(end.reason == Reason.CONVERGED, problem.within, 0.0)
        good = jnp.all(value <= limit(end.uncertainty, end.point[None]) + within)
        good &= (value < jnp.inf) & ~problem.geometry.space.is_at_false_bound(end.point)
        # A plateau that is beaten is of no interest.
        stats = stats._replace(flat=stats.flat & jnp.any(archive.live))
        context = context._replace(archive=archive, stats=stats, tolerance=tolerance)
        if lowest is None:
            return Admission(context, good)
        gaps = problem.geometry.squared_gaps(end.point, archive.points)
        gap = jnp.min(jnp.where(archive.live | archive.runners_up, gaps, 1))
        near = end.value - best < end.uncertainty.beside(lowest).near_margin(gap)
        return Admission(context, good, adaptive & ~good & _is_at_rest(end) & near)

    def threshold(self, context: Context) -> Array:
        """The value above which an end would not be kept; inf while no minimum is held."""
        archive, problem = context.archive, self.problem
        values = archive.values + problem.tolerance.if_adaptive(archive.uncertainty.error)
        worst = jnp.max(jnp.where(archive.live, values, -jnp.inf))
        threshold = jnp.maximum(worst, context.stats.best_end + problem.within) + context.tolerance
        return choose(worst > -jnp.inf, threshold, jnp.inf)

    def hill(self, context: Context, end: LocalResult, other: Neighbour) -> Array:
        """The value above which a probe between the two is a hill."""
        noise = NOISE_MARGIN * jnp.maximum(end.noise, context.stats.noise)
        margin = resolution(
            self.problem, context, end.value, jnp.maximum(other.uncertainty.error, noise)
        )
        return jnp.maximum(end.value, other.value) + margin

    def is_one_place(
        self, context: Context, end: LocalResult, other: Neighbour, hill: Array
    ) -> Array | bool:
        """Whether the two are too near to tell apart, although a probe between had this value.

        The hill is then roughness, or the curved edge of a region that is ruled out. Or if one is
        clearly higher, it is the wall of a curved valley, on whose floor that one stopped short.
        """
        if self.problem.tolerance.adaptive is None:
            return False
        error = context.tolerance + jnp.maximum(end.uncertainty.error, other.uncertainty.error)
        curvature = jnp.minimum(end.uncertainty.curvature, other.uncertainty.curvature)
        blurred = is_blurred(other.squared_distance, curvature, error)
        tiny, small = other.squared_distance < TINY**2, other.squared_distance < LOCAL**2
        own = choose(end.value > other.value, end.uncertainty.error, other.uncertainty.error)
        unequal = jnp.abs(end.value - other.value) > context.tolerance + own + self.problem.within
        short = _is_finished(end) & unequal & (other.squared_distance < RESOLVED**2)
        return short | choose(hill < jnp.inf, tiny & blurred, tiny | (small & blurred))

    def improves(self, context: Context, end: LocalResult, same: Neighbour) -> Array:
        """Whether an end in the basin of a minimum should take its place."""
        gain = same.value - end.value
        better = gain > resolution(self.problem, context, end.value, same.uncertainty.error)
        if not self.problem.constrained:
            return better
        # The evolution strategy can stop well short of a minimum on a boundary, and not know it.
        own = resolution(self.problem, context, end.value, end.uncertainty.error)
        return better | ((end.reason == Reason.CONVERGED) & (gain > _SURELY * own))

    def is_continuum(self, context: Context, end: LocalResult, same: Neighbour) -> Array:
        """Whether an end in the basin of a minimum is as good as that, and yet far from it.

        It takes a longer distance if the error could hide the minimum's rise, or noise a hill.
        """
        tolerance, (error, curvature) = self.problem.tolerance, same.uncertainty
        error = context.tolerance + tolerance.if_adaptive(jnp.maximum(error, end.uncertainty.error))
        far = _CONTINUUM
        if tolerance.adaptive is not None:
            far = choose(is_blurred(same.squared_distance, curvature, error), LOCAL, far)
            far = choose(context.stats.noise > 0, _NOISY_CONTINUUM, far)
        level = jnp.abs(same.value - end.value) <= error
        return _is_finished(end) & level & (same.squared_distance > far**2)


@dataclasses.dataclass(frozen=True)
class Roots:
    """Every root is kept, and none beats another. The methods are those of `Minima`."""

    problem: ProblemSpec[Box]
    neighbours: int = 1
    probes: int = 2

    def admit(self, context: Context, end: LocalResult) -> Admission:
        stats = context.stats._replace(flat=context.stats.flat | (end.reason == Reason.PLATEAU))
        return Admission(context._replace(stats=stats), end.reason == Reason.CONVERGED)

    def threshold(self, context: Context) -> Array:
        return context.threshold

    def hill(self, context: Context, end: LocalResult, other: Neighbour) -> Array:
        noise = jnp.maximum(end.noise, other.noise)
        return jnp.maximum(_MULTIPLE_ROOT * noise, self.problem.tolerance.given)

    def is_one_place(
        self, context: Context, end: LocalResult, other: Neighbour, hill: Array
    ) -> bool:
        return False

    def improves(self, context: Context, end: LocalResult, same: Neighbour) -> bool:
        return False

    def is_continuum(self, context: Context, end: LocalResult, same: Neighbour) -> Array:
        return (end.reason == Reason.CONVERGED) & (same.squared_distance > LOCAL**2)


def _is_at_rest(end: LocalResult) -> Array:
    return (end.reason == Reason.CONVERGED) | (end.reason == Reason.PLATEAU)


def _is_finished(end: LocalResult) -> Array:
    """Whether the descent has gone as far as it could."""
    return _is_at_rest(end) | (end.reason == Reason.STALLED)


def _uncertainty_at_the_best(archive: Archive, end: LocalResult) -> Uncertainty:
    """That of the lowest minimum held, unless the end is clearly lower."""
    values = jnp.where(archive.live, archive.values, jnp.inf)
    lowest, uncertainty = row((values, archive.uncertainty), jnp.argmin(values))
    lower = _is_finished(end) & (end.value < lowest - uncertainty.beside(end.uncertainty).error)
    return choose(lower, end.uncertainty, uncertainty)


def _noise_at_the_best(stats: Statistics, end: LocalResult, value: Array) -> Array:
    """An end that shows no noise may not have looked. It counts if luck cannot explain its gain."""
    noise = choose(is_noisy(end.noise, end.uncertainty.curvature), end.noise, 0.0)
    luck = choose(noise > 0, 0.0, NOISE_MARGIN * stats.noise)
    return choose(value < stats.best_end - luck, noise, stats.noise)
