"""Zooming in on the part of generous bounds where the objective has its features.

Every length of the search is a share of the box. So in bounds of ±1e6 two minima that are 1 apart
look like one, and a rate of 1e-4 in (0, 1000) is never tried. A scan shows where to zoom in.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rsjax._core.geometry import Cube
from rsjax._core.lengths import TINY
from rsjax._core.problem import ProblemSpec
from rsjax._core.restarts.interface import Outcome, Progress, Strategy
from rsjax._core.solvers.interface import Job
from rsjax._core.solvers.local import pushed
from rsjax._core.solvers.scan import PROBES, centre_of
from rsjax._core.space import SPAN, Kind
from rsjax._core.zoom import Zoom
from rsjax._ops.control import Scalar, choose, row, when
from rsjax._ops.random import Draws

DELAY = 15  # before the first scan, the others spend so many times what it costs
_FIRST_GAIN = 500  # a zoom is worth it only if its length is so many times below the range
_GAIN = 30  # and if it enlarges its centre this much more than the last one did
_SPREAD = 1.3  # of the starts around its centre, as the inverse sinh of so many lengths


class Plan(NamedTuple):
    """What comes next."""

    scan: Job  # the latest
    due_at: Scalar  # evaluations, before which there is no other; inf during a scan
    value: Scalar  # the best value when the latest scan of the origin began
    descents: Scalar  # that are due from the best point


@dataclasses.dataclass(frozen=True)
class Zooming(Strategy[Plan]):
    """Scans around the origin, and then around the best minimum; and again if that is beaten.

    The pauses double. The second half of the budget has no scan, since a zoom drops all minima.
    After a scan, a descent goes on from the best point unless one has ended there.
    """

    problem: ProblemSpec[Cube]
    scan: Job
    descent: Job

    def init(self) -> Plan:
        due_at, value = jnp.array([self.delay, jnp.inf], float)
        zero = jnp.zeros((), int)
        return Plan(self.scan._replace(entry=zero), due_at, value, zero)

    def is_ready(self, progress: Progress, state: Plan) -> Scalar:
        spent, first = progress.evaluations, self._beats(progress, state.value)
        wanted = first | ((state.scan.entry < 0) & (progress.held > 0))
        timely = (spent >= state.due_at) & (2 * spent < self.problem.budget)
        return (state.descents > 0) | (wanted & timely)

    def propose(self, progress: Progress, state: Plan, draws: Draws) -> tuple[Plan, Job]:
        geometry, archive, stats = self.problem.geometry, progress.archive, progress.stats
        entry, second = archive.lowest, (state.scan.entry < 0) & (progress.held > 0)
        point, entry, value = choose(
            second, (row(archive.points, entry), entry, state.value), (stats.point, -1, stats.value)
        )
        scan = self.scan._replace(point=point, entry=entry)
        scanning = state._replace(scan=scan, due_at=jnp.array(jnp.inf), value=value)
        step = pushed(geometry, stats.point, TINY, draws.normal[0])
        beside = geometry.moved(stats.point, step)  # to learn the shape on the way
        descent = self.descent._replace(point=beside, width=jnp.array(TINY))
        descending = state._replace(descents=state.descents - 1)
        return choose(state.descents > 0, (descending, descent), (scanning, scan))

    def observe(
        self, progress: Progress, state: Plan, outcome: Outcome, own: Array
    ) -> tuple[Progress, Plan]:
        def after_scan(pair: tuple[Zoom, Plan]) -> tuple[Zoom, Plan]:
            new = self._zoom(progress, old := pair[0], state.scan, outcome.end.point)
            descents = self._beats(progress, stats.best_end).astype(int)
            due_at = spent * choose(state.scan.entry < 0, 1, 2)
            onward = state._replace(due_at=due_at, descents=descents)
            # A zoom also ends the restart that begins with it, so one descent is lost.
            anew = self.init()._replace(due_at=spent + self.delay, descents=jnp.array(2))
            return new, choose(jnp.any(new.lengths != old.lengths), anew, onward)

        stats, spent = progress.stats, progress.evaluations.astype(float)
        assert stats.zoom is not None
        zoom, plan = when(own & (state.due_at == jnp.inf), after_scan, (stats.zoom, state))
        return progress._replace(stats=stats._replace(zoom=zoom)), plan

    def _zoom(self, progress: Progress, old: Zoom, scan: Job, end: Array) -> Zoom:
        """The length reaches to the `end` of the scan, and to every minimum that is held."""
        space, archive = progress.stats.zoomed(self.problem), progress.archive
        centres, best = centre_of(space, scan), space.to_box(progress.stats.point[None])[0]
        lengths = jnp.abs(space.to_box(end[None])[0] - centres)
        apart = jnp.abs(space.to_box(archive.points) - centres[None]) * archive.live[:, None]
        telling = (scan.entry >= 0) | ~progress.stats.flat  # which samples of a plateau are not
        lengths = jnp.maximum(lengths, telling * jnp.max(apart, axis=0))
        new, widths = Zoom.of(space.low, space.high, centres, lengths), space.high - space.low
        worth = (lengths > 0) & (lengths < widths / _FIRST_GAIN) & space.of_kind(Kind.PLAIN)
        worth &= _GAIN * new.stretches(centres, widths) < old.stretches(centres, widths)
        worth &= new.stretches(best, widths) < _GAIN * old.stretches(best, widths)  # or it is lost
        return jax.tree.map(partial(jnp.where, worth), new, old)

    def _beats(self, progress: Progress, value: Scalar) -> Scalar:
        """Whether the best point is lower than this, by more than any minimum's leeway."""
        stats, archive = progress.stats, progress.archive
        leeway = jnp.max(jnp.where(archive.live, archive.uncertainty.margin(1.0), 0))
        return stats.value < value - leeway - stats.equal_within(self.problem.tolerance)

    @property
    def delay(self) -> int:
        """The evaluations before the first scan, and after a zoom."""
        return DELAY * PROBES * self.problem.dimension


@dataclasses.dataclass(frozen=True)
class Central(Strategy[None]):
    """Restarts around the centre of a zoom. Those from farther out reach only the outer minima.

    In a variable in which the minima that are held differ, their range takes the zoom's place.
    """

    problem: ProblemSpec[Cube]
    job: Job

    def is_ready(self, progress: Progress, state: None) -> Scalar:
        assert progress.stats.zoom is not None
        return jnp.any(progress.stats.zoom.on)

    def propose(self, progress: Progress, state: None, draws: Draws) -> tuple[None, Job]:
        space, archive = progress.stats.zoomed(self.problem), progress.archive
        assert space.zoom is not None
        first = jnp.min(jnp.where(archive.live[:, None], archive.points, 1), axis=0)
        last = jnp.max(jnp.where(archive.live[:, None], archive.points, 0), axis=0)
        differ = space.filled(last - first > TINY) & space.of_kind(Kind.PLAIN)
        low, high = space.to_box(jnp.stack([first, last]))
        centres = jnp.where(differ, (low + high) / 2, space.zoom.centres)
        lengths = jnp.where(differ, (high - low) / 2, space.zoom.lengths)

        offsets = lengths * jnp.sinh(_SPREAD * space.filled(draws.normal[0]))
        inside = (centres + offsets > space.low) & (centres + offsets < space.high)
        point = space.to_cube(jnp.where(inside, centres + offsets, centres - offsets)[None])[0]
        point = jnp.where(space.freed(lengths < jnp.inf), point, draws.uniform[0])
        scales = jnp.minimum(SPAN * space.freed(lengths) / space.stretches(point), 1)
        return state, self.job._replace(point=point, rules=self.job.rules._replace(scales=scales))
