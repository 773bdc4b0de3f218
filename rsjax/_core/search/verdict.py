"""The end of a restart: probing it against the archive, and entering the verdict there."""

import jax.numpy as jnp
from jax import Array

from rsjax._core.config import Config
from rsjax._core.niching import archive as archives
from rsjax._core.niching import hill_valley
from rsjax._core.niching.archive import ELSEWHERE, NOWHERE, Archive
from rsjax._core.niching.stopping import Stop
from rsjax._core.search.state import Phase, State, tolerance
from rsjax._ops.control import row, when
from rsjax._ops.random import draw

# Equally good minima this far apart in the unit cube, with no hill between, suggest a continuum.
_DISTANT = 2e-3


def propose_probe(config: Config, state: State) -> State:
    """Make the batch one point on the line from the minimum under test to the restart's best."""
    stream, _, uniform = draw(state.stream, ())
    fraction = jnp.where(
        state.phase == Phase.MERGE_TEST,
        hill_valley.merge_fraction(state.probe.passed),
        hill_valley.basin_fraction(uniform),
    )
    start = row(state.archive.points, state.probe.entry)
    point = start + fraction * (state.population.best_point - start)
    batch = state.batch._replace(
        points=jnp.broadcast_to(point, state.batch.points.shape),
        violations=jnp.zeros(config.slots),
        present=jnp.arange(config.slots) == 0,
    )
    return state._replace(stream=stream, batch=batch)


def read_probe(config: Config, state: State, value: Array) -> State:
    """After a hill, go on evolving or to the next neighbour. Ten probes without one: Case II."""
    hill = hill_valley.is_hill(
        value,
        row(state.archive.values, state.probe.entry),
        state.population.best_value,
        tolerance(config, state.seen) / 10,
    )
    passed = state.probe.passed + 1
    after_hill = jnp.where(state.phase == Phase.MERGE_TEST, Phase.EVOLVING, Phase.ENDED)
    after_valley = jnp.where(passed == hill_valley.PROBES, Phase.KNOWN, state.phase)
    return state._replace(
        phase=jnp.where(hill, after_hill, after_valley),
        probe=state.probe._replace(passed=passed),
        records=state.records._replace(streak=jnp.zeros((), int)),
    )


def judge(config: Config, state: State) -> State:
    """Drop the minima that this end beats. Then test it on a neighbour, or give Case I or III."""
    population, tol = state.population, tolerance(config, state.seen)
    best = jnp.minimum(state.seen.best_end, population.best_value)
    bar = best + tol + config.within
    archive = archives.drop(state.archive, state.archive.values >= bar, state.evaluations)
    good = population.best_value < jnp.where(_settled(state), bar, best + tol)
    probe, untested = hill_valley.next_neighbour(state.probe, archive, population.best_point)
    phase = jnp.where(good, jnp.where(untested, Phase.BASIN_TEST, Phase.NEW), Phase.LOCAL)
    return state._replace(
        archive=archive,
        probe=probe,
        phase=phase.astype(int),
        seen=state.seen._replace(best_end=best),
    )


def landing(state: State) -> Array:
    """The archive row that the restart just judged has landed on, or ELSEWHERE or NOWHERE."""
    unknown = jnp.where(state.phase == Phase.NEW, ELSEWHERE, NOWHERE)
    return jnp.where(state.phase == Phase.KNOWN, state.probe.entry, unknown)


def conclude(config: Config, state: State) -> State:
    """Adapt the taboo distances, and archive the end if it is new or improves on a minimum."""
    population, entry, now = state.population, state.probe.entry, state.evaluations
    known, tol = state.phase == Phase.KNOWN, tolerance(config, state.seen)
    gain = row(state.archive.values, entry) - population.best_value
    improves = known & (gain > tol / 10)

    def add(archive: Archive) -> Archive:
        default = archives.default_taboo_distance(archive, old=state.cohort is not None)
        distance = jnp.where(improves, row(archive.taboo_distances, entry), default)
        archive = archives.drop(archive, improves & (jnp.arange(len(archive.values)) == entry), now)
        return archives.append(archive, population.best_point, population.best_value, distance, now)

    distant = state.probe.squared_length > _DISTANT**2
    flat = known & distant & (jnp.abs(gain) < tol) & _settled(state, strictly=False)
    return state._replace(
        archive=when(improves | (state.phase == Phase.NEW), add, _adapted(config, state)),
        restarts=state.restarts + (state.phase != Phase.UNPLACED).astype(int),
        seen=state.seen._replace(flat=state.seen.flat | flat),
    )


def _adapted(config: Config, state: State) -> Archive:
    method, archive = config.method, state.archive
    if state.cohort is not None:
        return archive  # adapted once all the subpopulations have ended
    if not method.archive:
        landings = landing(state)[None]
        return archives.after_landings(archive, landings, state.evaluations, method.new_share)
    archive = when(
        state.repelled & (state.phase == Phase.KNOWN),
        lambda archive: archives.after_known(archive, state.probe.entry, method.new_share),
        archive,
    )
    return when(
        state.repelled & (state.phase == Phase.LOCAL),
        lambda archive: archives.after_local(archive, method.global_share),
        archive,
    )


def _settled(state: State, *, strictly: bool = True) -> Array:
    """Whether the restart converged. Strictly, it must have contracted, not merely begun tiny."""
    converged = (state.stop == Stop.CONVERGED.value) | (state.stop == Stop.COLLAPSED.value)
    return (
        converged & (state.population.spread < state.records.first_spread)
        if strictly
        else converged
    )
