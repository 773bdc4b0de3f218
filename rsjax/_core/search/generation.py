"""A generation: proposing its points, and learning from their values."""

import jax.numpy as jnp
from jax import Array

from rsjax._core.config import Config, Rates, longest_history, rates
from rsjax._core.descent.recombination import recombine
from rsjax._core.niching import stopping
from rsjax._core.niching.hill_valley import no_probe
from rsjax._core.niching.sampling import sample
from rsjax._core.niching.stopping import Stop
from rsjax._core.niching.taboo import joined, regions
from rsjax._core.restarts.cohort import superiors
from rsjax._core.restarts.scouting import local_threshold_factor
from rsjax._core.search.state import Phase, State, tolerance
from rsjax._ops.control import row


def propose(config: Config, state: State) -> State:
    """Draw the next generation, outside the taboo regions of whatever is better than it."""
    population, archive = state.population, state.archive
    better = archive.values < population.best_value
    taboos = archive.taboos._replace(active=archive.live & better & state.repelled)
    if state.cohort is not None:
        taboos = joined(taboos, superiors(state.cohort, population.best_value))
    threshold = config.method.criticality_threshold
    critical = regions(population, taboos, threshold, coarse=state.cohort is not None)
    stream, batch, elites = sample(
        config, state.stream, population, critical, _rates(config, state)
    )
    return state._replace(
        stream=stream,
        batch=batch,
        population=population._replace(elites=elites),
        records=state.records._replace(calm=jnp.where(critical.any, 0, state.records.calm + 1)),
    )


def evolve(config: Config, state: State, values: Array) -> State:
    """Update the population from the values of its offspring, then apply the stopping rules."""
    method, constants = config.method, _rates(config, state)
    offspring = state.batch._replace(values=values)
    population = recombine(
        state.population, offspring, constants, renew=method.elite, repaired=method.repair
    )
    records = stopping.record(state.records, values, constants.offspring)
    if method.merge:
        minima = state.archive.taboos
        minima = minima._replace(distances=jnp.where(state.repelled, minima.distances, 0))
        records = stopping.watch_merge(records, population, minima, method.merge_threshold)

    rise = stopping.recall(records, jnp.array(0))[1] - state.seen.value
    spread = jnp.where(jnp.isfinite(rise), jnp.maximum(state.seen.spread, rise), state.seen.spread)
    state = state._replace(
        population=population, records=records, seen=state.seen._replace(spread=spread)
    )
    stop = _first_rule_to_fire(config, state, constants.history)
    ending = jnp.where(stop == Stop.MERGED.value, Phase.MERGE_TEST, Phase.ENDED)
    return state._replace(
        stop=stop,
        phase=jnp.where(stop == Stop.NOT_YET.value, state.phase, ending),
        probe=no_probe()._replace(entry=records.candidate),
    )


def gap_to_archive(config: Config, state: State) -> Array:
    """How far the restart's best is from being good enough to keep; 0 with an empty archive."""
    archive = state.archive
    worst = jnp.max(jnp.where(archive.live, archive.values, -jnp.inf))
    bar = jnp.maximum(worst, state.seen.best_end + config.within) + tolerance(config, state.seen)
    return jnp.where(worst > -jnp.inf, state.population.best_value - bar, 0)


def _first_rule_to_fire(config: Config, state: State, history: Array) -> Array:
    method, population, records = config.method, state.population, state.records
    resolution = tolerance(config, state.seen) / 10
    recent = stopping.recall(records, jnp.arange(longest_history(config)))[:, 0]
    rules = {
        Stop.ILL_CONDITIONED: stopping.ill_conditioned(population),
        Stop.STAGNANT: stopping.stagnant(records, history),
        Stop.CONVERGED: stopping.converged(records, recent, history, resolution),
        Stop.COLLAPSED: stopping.collapsed(population),
    }
    if _hurried(config, state):
        gap = population.best_value - state.seen.best_end
        rules[Stop.CONVERGED] |= stopping.arrived(records, recent, gap, resolution)
    if method.merge:
        # A restart that already beats the minimum is worth finishing. And no probe can be above
        # an infinite best, so that would merge with anything.
        floor = row(state.archive.values, records.candidate) - resolution
        testable = (population.best_value >= floor) & (population.best_value < jnp.inf)
        rules[Stop.MERGED] = stopping.merge_due(records, history) & testable
    if method.local:
        factor = local_threshold_factor(config.dimension) if method.scouting else 1
        rules[Stop.LOCAL] = stopping.heading_for_local(
            records, recent, history, gap_to_archive(config, state), factor * method.local_threshold
        )
    stop = jnp.zeros((), int)
    for reason, fires in reversed(rules.items()):
        stop = jnp.where(fires, reason.value, stop)
    return stop


def _hurried(config: Config, state: State) -> bool:
    """While tracking, every minimum has to be found again at each step, so speed counts most."""
    return config.method.hurry and state.starts is not None


def _rates(config: Config, state: State) -> Rates:
    usual = rates(config, config.slots if state.cohort is None else state.cohort.offspring)
    return usual._replace(step_rate=1.5 * usual.step_rate) if _hurried(config, state) else usual
