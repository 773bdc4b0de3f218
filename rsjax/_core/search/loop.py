"""One step of the search, which takes the values of one batch and prepares the next."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._core.config import Config, most_elites
from rsjax._core.descent.population import fresh_population
from rsjax._core.niching.archive import ELSEWHERE, Archive, after_landings
from rsjax._core.niching.stopping import Stop, rewound
from rsjax._core.readings import Readings, split
from rsjax._core.restarts import cohort as cohorts
from rsjax._core.restarts import isolation, multistart, placing, scouting
from rsjax._core.restarts.cohort import Cohort
from rsjax._core.search import generation, noise, sliding, verdict
from rsjax._core.search.state import Batch, Phase, State, Status, seen_too, status
from rsjax._ops.control import choose, row, when, with_row
from rsjax._ops.random import Stream


def wanted(config: Config, state: State) -> Array:
    """Which rows of the batch need a value, whatever the budget."""
    batch = state.batch
    return batch.present if config.method.repair else batch.present & (batch.violations == 0)


def first(mask: Array, count: Array) -> Array:
    """The mask with only its first `count` rows left on."""
    index = jnp.arange(len(mask))
    return mask & (jnp.sum(mask[:, None] & (index[:, None] < index[None, :]), axis=0) < count)


def ask(config: Config, state: State) -> Batch:
    """The points to evaluate next, within the budget."""
    points, room = config.to_box(state.batch.points), config.budget - state.evaluations
    if config.constrained:
        return Batch(points, wanted(config, state), room=room)
    return Batch(points, first(wanted(config, state), room))


def tell(config: Config, state: State, values: Array) -> State:
    """Take the values of what `ask` gave."""
    _, mask, _, room = ask(config, state)
    if room is not None:
        refused = mask & (values[:, -2] > 0)
        mask = refused | first(mask & ~refused, room)
    return step(config, state, values, mask)


def step(config: Config, state: State, values: Array, mask: Array) -> State:
    """Charge the masked values, learn from them, and prepare the next batch."""
    readings = split(config, values, mask)
    state, values = _charge(config, state, readings), readings.values
    probing = (state.phase == Phase.MERGE_TEST) | (state.phase == Phase.BASIN_TEST)
    repeating, slid = state.phase == Phase.NOISE_TEST, state.phase <= Phase.SLIDING
    state = when(
        state.phase == Phase.EVOLVING, lambda s: generation.evolve(config, s, values), state
    )
    if noise.is_watched(config, state):
        state = when(repeating, lambda s: noise.read(config, s, values), state)
    if state.multistart is not None:
        state = when(slid, lambda s: sliding.read(config, s, readings), state)
        state = when(sliding.can_finish(config, state), partial(sliding.finish, config), state)
    state = when(probing, lambda s: verdict.read_probe(config, s, values[0]), state)
    state = when(state.phase == Phase.ENDED, partial(verdict.judge, config), state)
    if state.cohort is None:
        state = when(state.phase > Phase.ENDED, partial(_restart, config), state)
    else:
        state = when(state.phase > Phase.ENDED, partial(_retire, config), state)
        state = when(state.phase == Phase.EVOLVING, partial(_pass_turn, config), state)
    state = when(state.phase == Phase.EVOLVING, partial(generation.propose, config), state)
    if state.multistart is not None:
        state = when(state.phase <= Phase.SLIDING, partial(sliding.propose, config), state)
    probing = (state.phase != Phase.EVOLVING) & (state.phase > Phase.SLIDING)
    return when(probing, partial(verdict.propose_probe, config), state)


def run(
    config: Config,
    fun: Callable[[Array], Array],
    state: Any,
    until: Array | int,
    ask: Callable[[Config, Any], Batch] = ask,
    tell: Callable[[Config, Any, Array], Any] = tell,
) -> Any:
    """Step until the search is over or paused, or has spent `until` evaluations."""

    def going(state: State) -> Array:
        return (status(config, state) == Status.RUNNING.value) & (state.evaluations < until)

    def advance(state: State) -> State:
        return tell(config, state, jax.vmap(fun)(ask(config, state).points))

    return lax.while_loop(going, advance, state)


def _charge(config: Config, state: State, readings: Readings) -> State:
    batch = state.batch
    if config.constrained:
        batch = batch._replace(violations=batch.violations + readings.violations)
    return state._replace(
        evaluations=state.evaluations + jnp.sum(readings.charged),
        steps=state.steps + 1,
        seen=seen_too(state.seen, batch.points, readings.values, readings),
        batch=batch,
    )


def _restart(config: Config, state: State) -> State:
    """Enter the verdict on one restart, and begin the next."""
    landing, end, tested = verdict.landing(state), state.population, state.phase == Phase.TESTED
    state = verdict.conclude(config, state)
    guessed = state.is_guessed(config)
    planned = guessed if state.starts is None else jnp.any(state.starts.waiting)
    relative = end.stretched(1 / config.local_scale(end.mean))
    stalled = state.sliding & (state.stop != Stop.SLID.value)
    slid = stalled | (state.stop == Stop.SLID.value)
    aside, clock = tested | state.sliding, state.evaluations
    if state.seen.refusals is not None:  # or a kind of restart that stays infeasible keeps its turn
        clock += state.seen.refusals.total
    if state.multistart is not None:
        accounts = multistart.after_restart(state.multistart, landing, clock)
        accounts = accounts._replace(active=guessed | (accounts.active & ~planned))
        state, clock = state._replace(multistart=accounts), clock - accounts.spent
    if state.scouting is not None:
        plan = scouting.after_restart(
            config, state.scouting, relative, landing, state.seen.best_end, clock
        )
        plan = choose(aside, state.scouting, plan._replace(active=plan.active & ~planned))
        state = state._replace(scouting=plan)
    if state.isolation is not None:
        newest = jnp.sum(state.archive.found_at > 0) - 1
        suspect = isolation.is_suspect(newest, relative.condition, relative.spread, slid)
        test = isolation.after_new(newest, suspect | (stalled & config.adaptive_tol))
        doubted = (landing == ELSEWHERE) & ~planned & ~state.seen.flat & (state.seen.noise == 0)
        state = state._replace(isolation=choose(doubted, test, state.isolation))
        state = when(state.testing, partial(_begin_test, config), state)
    if state.multistart is not None:
        state = when(state.sliding, partial(sliding.begin, config), state)
    if state.scouting is not None:
        state = when(state.scouts, partial(_begin_scouting, config), state)
    if state.starts is not None:
        state = when(planned, partial(_begin_planned, config), state)
    elif config.guesses is not None and state.multistart is None:
        state = when(guessed, partial(_begin_guessed, config), state)
    return when(state.repelled & ~planned, partial(_begin_placed, config), state)


def _begin(
    config: Config, state: State, mean: Array, step_size: Array, *, local: bool = False
) -> State:
    """Begin a restart. A `local` one has its step size in units of the local scale."""
    population = fresh_population(mean, step_size, most_elites(config))
    if local:
        population = population.stretched(config.local_scale(mean))
    return state._replace(
        population=population,
        records=rewound(state.records, population),
        phase=jnp.array(Phase.EVOLVING, int),
    )


def _begin_placed(config: Config, state: State) -> State:
    stream, spot = placing.place(state.stream, state.archive.taboos, state.radius)
    state = state._replace(stream=stream, radius=placing.next_radius(spot.radius, config.dimension))
    return _begin(config, state, spot.point, placing.first_step_size(spot.radius))


def _begin_scouting(config: Config, state: State) -> State:
    assert state.scouting is not None
    stream, mean, step_size = scouting.start(
        config, state.stream, state.scouting.trail, state.archive
    )
    return _begin(config, state._replace(stream=stream), mean, step_size, local=True)


def _begin_test(config: Config, state: State) -> State:
    assert state.isolation is not None
    point = row(state.archive.points, state.isolation.entry)
    stream, mean, step_size = isolation.start(
        state.stream, state.isolation, point, config.local_scale(point)
    )
    return _begin(config, state._replace(stream=stream), mean, step_size, local=True)


def _begin_planned(config: Config, state: State) -> State:
    assert state.starts is not None
    starts, mean, step_size = placing.take(state.starts)
    return _begin(config, state._replace(starts=starts), mean, step_size, local=True)


def _begin_guessed(config: Config, state: State) -> State:
    mean, step_size = placing.guess(config, state.restarts), jnp.array(placing.GUESSED_STEP_SIZE)
    return _begin(config, state, mean, step_size, local=True)


def _retire(config: Config, state: State) -> State:
    """Enter the verdict on one subpopulation."""
    assert state.cohort is not None
    cohort = state.cohort
    cohort = cohort._replace(
        running=with_row(cohort.running, cohort.turn, jnp.array(False)),
        landings=with_row(cohort.landings, cohort.turn, verdict.landing(state)),
    )
    state = verdict.conclude(config, state)
    return state._replace(cohort=cohort, phase=jnp.array(Phase.EVOLVING, int))


def _pass_turn(config: Config, state: State) -> State:
    """Put the current subpopulation away and take out the next, restarting if all have ended."""
    assert state.cohort is not None
    cohort, current = state.cohort, (state.population, state.records)
    populations, records = with_row((cohort.populations, cohort.records), cohort.turn, current)
    cohort = cohort._replace(populations=populations, records=records)

    def renew(carry: tuple[Stream, Cohort, Archive]) -> tuple[Stream, Cohort, Archive]:
        stream, cohort, archive = carry
        archive = after_landings(archive, cohort.landings, cohort.began_at, config.method.new_share)
        return (*cohorts.renewed(config, stream, cohort, archive, state.evaluations), archive)

    stream, cohort, archive = when(
        ~jnp.any(cohort.running), renew, (state.stream, cohort, state.archive)
    )
    turn = cohorts.next_turn(cohort)
    population, records = row((cohort.populations, cohort.records), turn)
    return state._replace(
        stream=stream,
        archive=archive,
        cohort=cohort._replace(turn=turn),
        population=population,
        records=records,
    )
