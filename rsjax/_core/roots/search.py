"""The search for all roots: descents from evenly spread starts, cut short at the known roots."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.config import Config
from rsjax._core.niching import archive as archives
from rsjax._core.niching.archive import Archive
from rsjax._core.niching.levels import unknown_level
from rsjax._core.readings import split
from rsjax._core.restarts import isolation, scouting
from rsjax._core.restarts.isolation import Isolation
from rsjax._core.roots import marquardt, vanishing
from rsjax._core.roots.marquardt import Marquardt
from rsjax._core.search.loop import first
from rsjax._core.search.state import Batch, Seen, nothing_seen, seen_too
from rsjax._ops.control import choose, row, when
from rsjax._ops.linalg import norm, squared_norm
from rsjax._ops.random import Stream, draw

_AIM, _NEAR = 0.1, 0.2  # a step no longer than _NEAR, aimed this well at a root, ends there
_BETWEEN = (0.382, 0.707)  # where the way to the nearest root is probed
_DISTANT = 2e-2  # roots this far apart, with only zeros between, are a continuum
_GUESSED_RADIUS = 1e-4
_CLOSE_SHARE, _CLOSE_DISTANCES = 0.15, (1e-6, 1e-1)


class Phase:
    """What the pending batch is for. Those from NEW on are passed through within one `tell`."""

    DESCENDING = 0
    ZERO_TEST = 1
    BASIN_TEST = 2
    NEW = 3
    KNOWN = 4  # the descent has ended on a root of the archive
    AIMED = 5  # it is heading for one
    MISSED = 6
    UNPLACED = 7


class Roots(NamedTuple):
    """A search between two steps. Its points are in the box, and its values are max |residual|."""

    stream: Stream
    evaluations: Array  # () spent so far
    restarts: Array  # () ended so far
    phase: Array  # () a `Phase`
    points: Array  # (rows, D) awaiting values
    present: Array  # (rows,) which of them are needed
    lattice: Array  # (free,) the last of the evenly spread starts, in the unit cube
    descent: Marquardt
    test: vanishing.Test
    entry: Array  # () the archive row nearest to where the descent is heading
    isolation: Isolation
    archive: Archive
    seen: Seen


def blank(config: Config, key: Array) -> Roots:
    """A search with an empty batch, whose first step places the first descent."""
    zero, point = jnp.zeros((), int), jnp.asarray(config.low, float)
    stream, _, lattice = draw(Stream(key, jnp.zeros((), np.uint32)), (config.dimension,))
    return Roots(
        stream=stream,
        evaluations=zero,
        restarts=zero,
        phase=jnp.array(Phase.UNPLACED, int),
        points=jnp.tile(point, (marquardt.rows(config), 1)),
        present=jnp.zeros(marquardt.rows(config), bool),
        lattice=lattice,
        descent=marquardt.begin(config, point, jnp.ones(())),
        test=vanishing.begin(config),
        entry=zero,
        isolation=isolation.no_test(),
        archive=archives.empty_archive(config.capacity, len(point)),
        seen=nothing_seen(config, point),
    )


def ask(config: Config, state: Roots) -> Batch:
    """The points to evaluate next, within the budget."""
    return Batch(state.points, first(state.present, config.budget - state.evaluations))


def tell(config: Config, state: Roots, rows: Array) -> Roots:
    """Take the readings of what `ask` gave."""
    readings, phase = split(config, rows, ask(config, state).mask), state.phase
    values = jnp.max(jnp.abs(readings.values), axis=1)
    state = state._replace(
        evaluations=state.evaluations + jnp.sum(readings.charged),
        seen=seen_too(state.seen, state.points, values, readings),
    )

    def descend(state: Roots) -> Roots:
        return _descended(
            config, state, marquardt.told(config, state.descent, state.points, readings)
        )

    state = when(phase == Phase.DESCENDING, descend, state)
    state = when(phase == Phase.ZERO_TEST, partial(_tested, config, readings.values), state)
    state = when(phase == Phase.BASIN_TEST, partial(_probed, config, readings.values), state)
    state = when(state.phase >= Phase.NEW, partial(_restart, config), state)
    points, present = choose(
        state.phase == Phase.DESCENDING,
        marquardt.wanted(config, state.descent),
        choose(
            state.phase == Phase.ZERO_TEST,
            vanishing.wanted(config, state.test, state.descent),
            _between(config, state),
        ),
    )
    return state._replace(points=points, present=present)


def _descended(config: Config, state: Roots, descent: Marquardt) -> Roots:
    steps = _steps_to_roots(config, state.archive, descent.point)
    misses = squared_norm(steps - descent.move[None])
    length, over = squared_norm(descent.move), marquardt.is_over(config, descent)
    aimed = descent.is_aimed & (jnp.min(misses) < _AIM**2 * length) & (length < _NEAR**2)
    ending = jnp.where(vanishing.is_worthwhile(config, descent), Phase.ZERO_TEST, Phase.MISSED)
    return state._replace(
        descent=descent,
        test=vanishing.begin(config),
        entry=jnp.argmin(misses),
        phase=jnp.where(aimed, Phase.AIMED, jnp.where(over, ending, state.phase)),
    )


def _tested(config: Config, residuals: Array, state: Roots) -> Roots:
    test, over = vanishing.told(config, state.test, state.descent, residuals)
    distances = squared_norm(_steps_to_roots(config, state.archive, state.descent.point))
    passed = jnp.where(jnp.min(distances) < jnp.inf, Phase.BASIN_TEST, Phase.NEW)
    verdict = jnp.where(vanishing.is_passed(config, test, state.descent), passed, Phase.MISSED)
    return state._replace(
        test=test, entry=jnp.argmin(distances), phase=jnp.where(over, verdict, state.phase)
    )


def _between(config: Config, state: Roots) -> tuple[Array, Array]:
    shares = np.zeros(marquardt.rows(config))
    shares[: len(_BETWEEN)] = _BETWEEN
    way = _way_to(config, state, state.entry)
    return config.space.moved(state.descent.point, way[None] * shares[:, None]), jnp.array(
        shares > 0
    )


def _probed(config: Config, residuals: Array, state: Roots) -> Roots:
    hill = vanishing.is_hill(config, state.test, residuals[: len(_BETWEEN)])
    flat = ~hill & (norm(_way_to(config, state, state.entry)) > _DISTANT)
    # Probes that the budget has cut off show nothing.
    new = jnp.where(state.evaluations < config.budget, Phase.NEW, Phase.MISSED)
    return state._replace(
        phase=jnp.where(hill, new, Phase.KNOWN).astype(int),
        seen=state.seen._replace(flat=state.seen.flat | flat),
    )


def _restart(config: Config, state: Roots) -> Roots:
    """Enter the verdict on one descent, and begin the next."""
    end, test, archive = state.descent, state.isolation, state.archive
    new = ~test.active & (state.phase == Phase.NEW)
    known = ~test.active & ((state.phase == Phase.KNOWN) | (state.phase == Phase.AIMED))
    newest, restarts = (
        jnp.sum(archive.found_at > 0),
        state.restarts + (state.phase != Phase.UNPLACED),
    )

    def add(archive: Archive) -> Archive:
        value, one = jnp.max(jnp.abs(end.residuals)), jnp.ones((), int)
        now = state.evaluations
        return archives.append(archive, end.point, value, one, now, unknown_level(), one)

    archive = when(new, add, archives.landed(archive, jnp.where(known, state.entry, -1)))
    apart = squared_norm(_way_to(config, state, test.entry))
    rest, flat = isolation.after_descent(test, test.active & (state.phase <= Phase.KNOWN), apart)
    doubted = new & ~state.seen.flat & ~config.is_guessed(restarts)
    state = state._replace(
        archive=archive,
        restarts=restarts,
        isolation=choose(doubted, isolation.after_new(newest, newest >= 4), rest),
        seen=state.seen._replace(flat=state.seen.flat | flat),
    )
    return _begin(config, state)


def _begin(config: Config, state: Roots) -> Roots:
    """Begin at a guess, beside a root or between two, or at the next point of a lattice."""
    stream, normal, uniform = draw(state.stream, (4, len(config.low)))
    chance, pick, position, decades = uniform[:, 0]
    lattice = (state.lattice + _lattice_step(config.dimension)) % 1
    place = jnp.where(decades < 0.5, scouting.by_decades(config, lattice), lattice)
    start = config.to_box(place[None])[0], jnp.array(marquardt.WIDEST, float)

    test, used = state.isolation, jnp.sum(state.archive.found_at > 0, dtype=float)
    anchor = row(
        state.archive.points, jnp.where(test.active, test.entry, (pick * used).astype(int))
    )
    distance = scouting.log_uniform(_CLOSE_DISTANCES, position)
    distance = jnp.where(test.active, test.reach, distance)
    direction = jnp.where(config.space.spans(anchor) > 0, normal[0], 0)
    step = distance * direction / jnp.maximum(norm(direction), 1e-30)
    # Between two stable states there is often an unstable one, with a narrow basin.
    steps = _steps_to_roots(config, state.archive, anchor)
    gaps = jnp.where(squared_norm(steps) > 0, squared_norm(steps), jnp.inf)
    halfway = row(steps, jnp.argmin(gaps)) * (0.25 + position / 2)
    step = jnp.where(~test.active & (decades < 0.5) & (jnp.min(gaps) < jnp.inf), halfway, step)
    close = test.active | ((used > 0) & (chance < _CLOSE_SHARE))
    start = choose(
        close, (config.space.moved(anchor, step[None])[0], jnp.maximum(norm(step), 1e-6)), start
    )
    if config.guesses is not None:
        guess = row(jnp.asarray(config.guesses, float), state.restarts), jnp.array(_GUESSED_RADIUS)
        start = choose(config.is_guessed(state.restarts), guess, start)
    return state._replace(
        stream=stream,
        lattice=jnp.where(close, state.lattice, lattice),
        descent=marquardt.begin(config, *start),
        phase=jnp.array(Phase.DESCENDING, int),
    )


def _lattice_step(dimension: int) -> np.ndarray:
    """Powers of the root of x^(D+1) = x + 1, whose multiples spread evenly (Roberts, 2018)."""
    root = 2.0
    for _ in range(50):
        root = (1 + root) ** (1 / (dimension + 1))
    return root ** -np.arange(1.0, dimension + 1)


def _way_to(config: Config, state: Roots, entry: Array) -> Array:
    return config.space.steps_to(state.descent.point, row(state.archive.points, entry)[None])[0]


def _steps_to_roots(config: Config, archive: Archive, point: Array) -> Array:
    """inf to a free row, and to a root with other integers."""
    steps = config.space.steps_to(point, archive.points)
    other = jnp.any((config.space.spans(point) == 0)[None] & (steps != 0), axis=1)
    return jnp.where((archive.live & ~other)[:, None], steps, jnp.inf)
