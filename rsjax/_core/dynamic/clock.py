"""A landscape that changes after every `budget` evaluations, and a record of each time step.

The clock stands outside the tracking search, which sees only values. A batch that straddles a
change is evaluated in two parts, each at its own time; or, if the search does not detect changes
and has to be told, it is dropped.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rsjax._core.archive.table import Archive
from rsjax._core.config import Config
from rsjax._core.dynamic import tracking
from rsjax._core.dynamic.tracking import ChangeDetector
from rsjax._core.evaluations import Batch, Statistics, first, keys_for, row_shape, split
from rsjax._core.loop.portfolio import Portfolio
from rsjax._core.loop.state import Stage, State, Status
from rsjax._ops.control import Scalar, when, with_row


class Snapshot(NamedTuple):
    """What a tracking search holds at the moment when the landscape changes."""

    archive: Archive
    stats: Statistics
    restarts: Scalar  # since the last change that was noticed


class _Present(NamedTuple):
    detector: ChangeDetector
    values: Array  # (rows, ...) what was told of the pending batch
    known: Array  # (rows,) which of them have been evaluated
    evaluations: Scalar  # in all, those included


class Timeline(NamedTuple):
    """A tracking search under the clock."""

    present: _Present
    time: Scalar  # t
    snapshots: Snapshot  # stacked, (steps, ...); filled before t

    @property
    def evaluations(self) -> Array:
        """Spent so far."""
        return self.present.evaluations

    @property
    def archive(self) -> Archive:
        """The minima held now."""
        return self.present.detector.archive


def snapshot(detector: ChangeDetector) -> Snapshot:
    """What the search holds now."""
    return Snapshot(detector.archive, detector.search.stats, detector.search.restarts)


def blank(config: Config, key: Array) -> Timeline:
    """A timeline at t = 0."""
    detector, zero = tracking.blank(config, key), jnp.zeros((), int)
    mask = tracking.ask(config, detector).mask
    snapshots = jax.tree.map(
        lambda a: jnp.broadcast_to(a, (config.steps, *a.shape)), snapshot(detector)
    )
    values = jnp.zeros((len(mask), *row_shape(config)))
    return Timeline(_Present(detector, values, jnp.zeros_like(mask), zero), zero, snapshots)


def ask(config: Config, timeline: Timeline) -> Batch:
    """The rows of the search's batch that fall into this time step, with t as their extra."""
    present, time = timeline.present, timeline.time
    points, wanted, *_ = tracking.ask(config, present.detector)
    left = (time + 1) * config.budget - present.evaluations
    keys = keys_for(config, present.detector.search.stream, present.evaluations, len(points))
    return Batch(points, first(wanted & ~present.known, left), (time,), keys=keys)


def search_of(timeline: Timeline) -> State:
    """The search since the last change."""
    return timeline.present.detector.search


def with_search(timeline: Timeline, search: State) -> Timeline:
    """With another in its place."""
    detector = tracking.with_search(timeline.present.detector, search)
    return timeline._replace(present=timeline.present._replace(detector=detector))


def learn(config: Config, portfolio: Portfolio, timeline: Timeline, values: Array) -> Timeline:
    """Note the values of what `ask` gave, and pass them on if they complete the batch."""
    present, mask = timeline.present, ask(config, timeline).mask
    spent = jnp.sum(split(portfolio.problem, values, mask).charged)
    fresh = mask[:, None] if row_shape(config) else mask
    values, known = jnp.where(fresh, values.astype(float), present.values), present.known | mask
    complete = jnp.all(known | ~tracking.ask(config, present.detector).mask)
    detector = when(
        complete,
        lambda detector: tracking.learn(config, portfolio, detector, values),
        present.detector,
    )
    present = _Present(detector, values, known & ~complete, present.evaluations + spent)
    return timeline._replace(present=present)


def prepare(config: Config, portfolio: Portfolio, timeline: Timeline) -> Timeline:
    """Get the next batch ready, and then close the time step if its budget is spent."""
    detector = tracking.prepare(config, portfolio, timeline.present.detector)
    return _tick(config, timeline._replace(present=timeline.present._replace(detector=detector)))


def status(config: Config, timeline: Timeline) -> Array:
    """A `Status`, as an integer array."""
    xp = timeline.time.__array_namespace__()
    going = tracking.status(config, timeline.present.detector)
    return xp.where(timeline.time >= config.steps, Status.BUDGET_SPENT.value, going)


def _after_change(config: Config, present: _Present) -> _Present:
    detector = tracking.after_change(config, present.detector)
    return present._replace(detector=detector, known=jnp.zeros_like(present.known))


def _tick(config: Config, timeline: Timeline) -> Timeline:
    def close(timeline: Timeline) -> Timeline:
        held = snapshot(timeline.present.detector)
        snapshots = with_row(timeline.snapshots, timeline.time, held)
        timeline = timeline._replace(time=timeline.time + 1, snapshots=snapshots)
        if config.detect:
            return timeline
        present = when(
            timeline.time < config.steps, partial(_after_change, config), timeline.present
        )
        return timeline._replace(present=present)

    spent = timeline.evaluations >= (timeline.time + 1) * config.budget
    return when(spent & (search_of(timeline).highest_stage == Stage.READY), close, timeline)
