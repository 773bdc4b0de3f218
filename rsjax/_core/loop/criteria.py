"""What counts as a solution, and when two ends are the same one: for minima, and for roots."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rsjax._core.archive import table
from rsjax._core.archive.uncertainty import NOISE_MARGIN, Uncertainty, is_blurred, is_noisy
from rsjax._core.geometry import Box, Cube
from rsjax._core.lengths import LOCAL, RESOLVED, TINY
from rsjax._core.problem import Problem
from rsjax._core.solvers.interface import Context, End, Reason, resolution
from rsjax._ops.control import Scalar, choose
from rsjax._ops.linalg import squared_norm


class Neighbour(NamedTuple):
    """An archived solution that an end is compared with."""

    value: Scalar
    uncertainty: Uncertainty
    squared_distance: Scalar


@dataclasses.dataclass(frozen=True)
class Minima:
    """The paper's criteria, with each minimum's uncertainty in the place of a missing `tol`."""

    problem: Problem[Cube]
    neighbours: int = 5  # that an end is tested against
    probes: int = 10  # towards each

    def admit(self, context: Context, end: End) -> tuple[Context, Array]:
        """Drop the minima that an end beats, and say whether it is good enough to keep."""
        problem, archive, seen = self.problem, context.archive, context.seen
        value = choose(_is_at_rest(end) | (end.reason == Reason.STALLED), end.value, jnp.inf)
        best = jnp.minimum(seen.best_end, value)

        def limit(uncertainty: Uncertainty, points: Array) -> Array:
            if problem.tolerance.adaptive is None:
                return best + context.tolerance
            apart = jnp.minimum(squared_norm(problem.geometry.steps_to(seen.point, points)), 1)
            margin = problem.tolerance.if_adaptive(uncertainty.margin(apart))
            return best + context.tolerance + margin

        beaten = archive.values >= limit(archive.uncertainty, archive.points) + problem.within
        archive = table.drop(archive, beaten & (archive.values > best), context.evaluations)
        within = choose(end.reason == Reason.CONVERGED, problem.within, 0.0)
        good = jnp.all(value <= limit(end.uncertainty, end.point[None]) + within)
        good &= (value < jnp.inf) & ~problem.geometry.space.is_at_false_bound(end.point)
        noisy = good & is_noisy(end.noise, end.uncertainty.curvature)
        seen = seen._replace(
            best_end=best,
            noise=choose(noisy, end.noise, seen.noise),
            flat=seen.flat & jnp.any(archive.live),  # a plateau that is beaten is of no interest
        )
        return context._replace(archive=archive, seen=seen), good

    def bar(self, context: Context) -> Array:
        """The value above which an end would not be kept; inf while no minimum is held."""
        archive, problem = context.archive, self.problem
        values = archive.values + problem.tolerance.if_adaptive(archive.uncertainty.error)
        worst = jnp.max(jnp.where(archive.live, values, -jnp.inf))
        bar = jnp.maximum(worst, context.seen.best_end + problem.within) + context.tolerance
        return choose(worst > -jnp.inf, bar, jnp.inf)

    def hill(self, context: Context, end: End, other: Neighbour) -> Array:
        """The value above which a probe between the two is a hill."""
        return jnp.maximum(end.value, other.value) + self._resolution(
            context, end, other.uncertainty
        )

    def is_one_place(
        self, context: Context, end: End, other: Neighbour, hill: Array
    ) -> Array | bool:
        """Whether the two are too near to tell apart, although a probe between had this value.

        The hill is then roughness, or the curved edge of a region that is ruled out.
        """
        if self.problem.tolerance.adaptive is None:
            return False
        error = context.tolerance + jnp.maximum(end.uncertainty.error, other.uncertainty.error)
        curvature = jnp.minimum(end.uncertainty.curvature, other.uncertainty.curvature)
        blurred = is_blurred(other.squared_distance, curvature, error)
        tiny, small = other.squared_distance < TINY**2, other.squared_distance < LOCAL**2
        return choose(hill < jnp.inf, tiny & blurred, tiny | (small & blurred))

    def improves(self, context: Context, end: End, same: Neighbour) -> Array:
        """Whether an end in the basin of a minimum should take its place."""
        gain = same.value - end.value
        better = gain > self._resolution(context, end, same.uncertainty)
        if not self.problem.constrained:
            return better
        # The evolution strategy can stop well short of a minimum on a boundary, and not know it.
        surely = gain > 10 * self._resolution(context, end, end.uncertainty)
        return better | ((end.reason == Reason.CONVERGED) & surely)

    def is_continuum(self, context: Context, end: End, same: Neighbour) -> Array:
        """Whether an end in the basin of a minimum is as good as that, and yet far from it.

        It takes a longer distance if the error could hide the minimum's rise, or noise a hill.
        """
        tolerance, (error, curvature) = self.problem.tolerance, same.uncertainty
        error = context.tolerance + tolerance.if_adaptive(error)
        far = 2 * RESOLVED
        if tolerance.adaptive is not None:
            far = choose(is_blurred(same.squared_distance, curvature, error), LOCAL, far)
            far = choose(context.seen.noise > 0, 100 * RESOLVED, far)
        at_rest = _is_at_rest(end)
        if self.problem.constrained:
            at_rest |= end.reason == Reason.STALLED
        return (
            at_rest & (jnp.abs(same.value - end.value) <= error) & (same.squared_distance > far**2)
        )

    def _resolution(self, context: Context, end: End, uncertainty: Uncertainty) -> Array:
        return resolution(self.problem, context, end.value, end.noise, uncertainty.error)


@dataclasses.dataclass(frozen=True)
class Roots:
    """Every root is kept, and none beats another. The methods are those of `Minima`."""

    problem: Problem[Box]
    neighbours: int = 1
    probes: int = 2

    def admit(self, context: Context, end: End) -> tuple[Context, Array]:
        return context, end.reason == Reason.CONVERGED

    def bar(self, context: Context) -> Array:
        return context.bar

    def hill(self, context: Context, end: End, other: Neighbour) -> Array:
        return jnp.maximum(NOISE_MARGIN * end.noise, self.problem.tolerance.given)

    def is_one_place(self, context: Context, end: End, other: Neighbour, hill: Array) -> bool:
        return False

    def improves(self, context: Context, end: End, same: Neighbour) -> bool:
        return False

    def is_continuum(self, context: Context, end: End, same: Neighbour) -> Array:
        return (end.reason == Reason.CONVERGED) & (same.squared_distance > LOCAL**2)


def _is_at_rest(end: End) -> Array:
    return (end.reason == Reason.CONVERGED) | (end.reason == Reason.PLATEAU)
