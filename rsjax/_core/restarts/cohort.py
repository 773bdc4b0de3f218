"""RS-CMSA-ES (2017): subpopulations that repel each other, with a λ that grows.

The subpopulations take turns, a generation each, in the place of the newer method's only one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._core.config import Config, most_elites
from rsjax._core.descent.population import Population, fresh_population
from rsjax._core.niching.archive import ELSEWHERE, NOWHERE, Archive, default_taboo_distance
from rsjax._core.niching.stopping import Records, no_records, rewound
from rsjax._core.niching.taboo import Taboos, joined
from rsjax._core.restarts.placing import place
from rsjax._ops.control import with_row
from rsjax._ops.random import Stream

_FIRST_STEP_SIZE = 0.25


class Cohort(NamedTuple):
    """The subpopulations of one restart."""

    populations: Population  # stacked, (N_s, ...)
    records: Records  # stacked likewise
    running: Array  # (N_s,) not yet ended
    landings: Array  # (N_s,) where each has landed, as `after_landings` reads it
    turn: Array  # () whose generation it is
    size: Array  # () how many began; 0 before the first restart
    offspring: Array  # () λ
    taboo_distance: Array  # () the default d̂, by which they repel each other
    began_at: Array  # () evaluations spent before this restart


def no_cohort(config: Config) -> Cohort:
    """The cohort of a search that has not begun."""
    count, zero = config.method.subpopulations, jnp.zeros((), int)
    populations, records = _fresh(config, jnp.zeros((count, config.dimension)), jnp.ones(()))
    return Cohort(
        populations=populations,
        records=records,
        running=jnp.zeros(count, bool),
        landings=jnp.full(count, NOWHERE, int),
        turn=zero,
        size=zero,
        offspring=jnp.array(config.first_offspring, int),
        taboo_distance=jnp.ones(()),
        began_at=zero,
    )


def superiors(cohort: Cohort, value: Array) -> Taboos:
    """The means of the running subpopulations whose best is better than `value`."""
    better = cohort.running & (cohort.populations.elites.values[:, 0] < value)
    return Taboos(cohort.populations.mean, jnp.full(len(better), cohort.taboo_distance), better)


def next_turn(cohort: Cohort) -> Array:
    """The running subpopulation that follows the current one, going round."""
    count = len(cohort.running)
    return jnp.argmin(
        jnp.where(cohort.running, (jnp.arange(count) - cohort.turn - 1) % count, count)
    )


def next_sizes(config: Config, cohort: Cohort, now: Array) -> tuple[Array, Array]:
    """N_s and λ for the next restart: λ doubles if the budget allows, and then N_s gives way.

    It does not grow while restarts find new minima, or too few would be left to adapt d̂.
    """
    most = config.method.subpopulations
    generations = (now - cohort.began_at) / jnp.maximum(cohort.size * cohort.offspring, 1)
    affordable = ((config.budget - now) / jnp.maximum(generations, 1)).astype(int)
    growth = jnp.where(jnp.any(cohort.landings == ELSEWHERE), 1, 2)
    doubled = jnp.minimum(growth * cohort.offspring, config.slots)
    offspring = jnp.clip(affordable // most, cohort.offspring, doubled)
    size = jnp.clip(affordable // offspring, 1, most)
    first = cohort.size == 0
    return jnp.where(first, most, size), jnp.where(first, cohort.offspring, offspring)


def renewed(
    config: Config, stream: Stream, cohort: Cohort, archive: Archive, now: Array
) -> tuple[Stream, Cohort]:
    """Place the subpopulations of a restart, away from the archive and from each other."""
    size, offspring = next_sizes(config, cohort, now)
    distance = default_taboo_distance(archive, old=True)
    minima = archive.taboos._replace(distances=2 * distance + archive.taboo_distances)
    members = jnp.arange(config.method.subpopulations)

    def add(index: Array, carry: tuple[Stream, Array, Array]) -> tuple[Stream, Array, Array]:
        stream, means, step_size = carry
        placed = Taboos(means, jnp.full(len(means), 3 * distance), members < index)
        stream, spot = place(stream, joined(minima, placed), step_size)
        return stream, with_row(means, index, spot.point), spot.radius

    stream, means, step_size = lax.fori_loop(
        0, size, add, (stream, cohort.populations.mean, jnp.array(_FIRST_STEP_SIZE, float))
    )
    populations, records = _fresh(config, means, step_size)
    return stream, no_cohort(config)._replace(
        populations=populations,
        records=records,
        running=members < size,
        size=size,
        offspring=offspring,
        taboo_distance=distance,
        began_at=now,
    )


def _fresh(config: Config, means: Array, step_size: Array) -> tuple[Population, Records]:
    def member(mean: Array) -> tuple[Population, Records]:
        population = fresh_population(mean, step_size, most_elites(config))
        return population, rewound(no_records(), population)

    return jax.vmap(member)(means)
