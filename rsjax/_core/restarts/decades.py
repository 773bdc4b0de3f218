"""Restarts that are spread over the decades of their distance from zero, a corner or a known root.

Bounds are often far wider than they need be. Solutions may then be tiny beside them, or lie close
to them or to each other, where starts that are spread evenly over the box never come.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from rsjax._core.geometry import Box, Cube
from rsjax._core.problem import ProblemSpec
from rsjax._core.restarts.interface import Progress, Strategy, any_minimum
from rsjax._core.solvers.interface import Job
from rsjax._core.space import SPAN, Kind
from rsjax._ops.control import Scalar, choose
from rsjax._ops.random import Draws

_BESIDE_A_ROOT = 2 / 3  # the share of the starts, once there is one
_REDRAWN = 2  # variables of the best point, on average
_VAST = 500  # a range around zero that is wider than this is seldom meant to be tight


@dataclasses.dataclass(frozen=True)
class Decades(Strategy[None]):
    """A uniform point is pulled towards an anchor, by one factor or by one for each variable."""

    problem: ProblemSpec[Box]
    job: Job

    def propose(self, progress: Progress, state: None, draws: Draws) -> tuple[None, Job]:
        geometry, archive = self.problem.geometry, progress.archive
        space, (chance, pick) = geometry.space, draws.uniform[2:5:2, 0]
        point = geometry.from_uniform(draws.uniform[0], jnp.array(False))
        corner = jnp.where(draws.normal[0] < 0, space.low, space.high)
        anchor = choose(pick < 1 / 2, corner, space.origin)
        entry, root, live = any_minimum(archive, pick)
        anchor, entry = choose(live & (chance < _BESIDE_A_ROOT), (root, entry), (anchor, -1))

        shares = _shares(space.high - space.low, draws)
        sides = jnp.where((entry >= 0) & (draws.normal[1] < 0), -1, 1)  # a root has two
        pulled = jnp.clip(anchor + sides * shares * (point - anchor), space.low, space.high)
        pulled = jnp.where(geometry.movable(point), pulled, point)
        # A value that is not finite may come from a logarithm, which only steps by factors suit.
        rules = self.job.rules._replace(logarithmic=progress.stats.failed)
        width = self.job.width * choose(rules.logarithmic, 1.0, jnp.max(shares))
        return state, self.job._replace(point=pulled, width=width, entry=entry, rules=rules)


@dataclasses.dataclass(frozen=True)
class TowardsZero(Strategy[None]):
    """The same for minima, with zero as the anchor of each variable whose bounds look generous.

    One term of a model may be right while another is on a plateau. So half of the restarts keep
    the best point, but for a few variables.
    """

    problem: ProblemSpec[Cube]
    job: Job

    def is_ready(self, progress: Progress, state: None) -> Scalar:
        return jnp.any(self._looks_generous())

    def propose(self, progress: Progress, state: None, draws: Draws) -> tuple[None, Job]:
        plain, zoomed = self.problem.geometry.space, progress.stats.zoomed(self.problem)
        shares = _shares(plain.freed(plain.high - plain.low), draws) ** self._looks_generous()
        point = plain.to_box(draws.uniform[:1]) * plain.filled(shares)[None]
        point, origin = zoomed.to_cube(jnp.vstack([point, plain.origin]))
        lots, few = draws.uniform[4], _REDRAWN / len(point)
        kept = (draws.uniform[2, 0] < 1 / 2) & (lots > jnp.maximum(jnp.min(lots), few))
        point = jnp.where(kept, progress.stats.point, point)
        scales = jnp.where(
            self._looks_generous(), jnp.minimum(SPAN * jnp.abs(point - origin), 1), 1
        )
        entry = choose(jnp.any(kept) & (progress.held > 0), progress.archive.lowest, -1)
        rules = self.job.rules._replace(scales=scales)
        return state, self.job._replace(point=point, entry=entry, rules=rules)

    def _looks_generous(self) -> Array:
        """People who know only a sign give a bound of 0, and those who know less a vast range."""
        space = self.problem.geometry.space
        ends, holds = (space.low == 0) | (space.high == 0), (space.low <= 0) & (space.high >= 0)
        vast = holds & (space.high - space.low > _VAST)
        return space.freed((ends | vast) & space.of_kind(Kind.PLAIN))


def _shares(widths: Array, draws: Draws) -> Array:
    """Down to the rounding of the range or, if that is less, of 1. Few decades are likelier."""
    least = jnp.finfo(draws.uniform.dtype).eps / jnp.maximum(widths, 1)
    depths = jnp.where(draws.uniform[3, 0] < 1 / 2, draws.uniform[1], draws.uniform[1, 0])
    return least ** (depths**2)
