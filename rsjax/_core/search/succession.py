"""What follows the end of a restart: the accounts of each kind, and the start of the next."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.config import Config, most_elites
from rsjax._core.descent import newton
from rsjax._core.descent.population import Population, fresh_population, population_around
from rsjax._core.niching.archive import ELSEWHERE, Archive, after_landings
from rsjax._core.niching.stopping import Stop, rewound
from rsjax._core.restarts import cohort as cohorts
from rsjax._core.restarts import isolation, multistart, placing, plan, scouting, survey
from rsjax._core.restarts.cohort import Cohort
from rsjax._core.search import sliding, verdict
from rsjax._core.search.state import Phase, State
from rsjax._ops.control import choose, row, when, with_row
from rsjax._ops.random import Stream


def restart(config: Config, state: State) -> State:
    """Enter the verdict on one restart, and begin the next unless it is left to `place`."""
    landing, end = verdict.landing(state), state.population
    relative = end.stretched(1 / config.local_scale(end.mean))
    ended = verdict.conclude(config, state)
    if ended.pursuit is not None:
        ended = _pursued(config, ended, landing)
    planned = ended.is_guessed(config) if ended.starts is None else plan.is_next(ended.starts)
    state = _accounted(config, ended, relative, landing, planned)
    if state.isolation is not None:
        doubted = (landing == ELSEWHERE) & ~planned
        doubted &= ~state.seen.flat & (state.seen.noise == 0)
        test = _test_of_newest(config, ended, relative)
        state = state._replace(isolation=choose(doubted, test, state.isolation))
    return _begin_next(config, state, planned)


def place(config: Config, state: State) -> State:
    """Begin one of the paper's restarts, away from the minima that are known or from a survey."""
    if state.survey is None:
        return _begin_placed(config, state, placing.LARGEST_STEP_SIZE)
    surveyed = state.survey.lasts
    state = when(~surveyed, lambda s: _begin_placed(config, s, survey.WIDEST), state)
    return when(surveyed, partial(_begin_surveyed, config), state)


def retire(config: Config, state: State) -> State:
    """Enter the verdict on one subpopulation."""
    assert state.cohort is not None
    cohort = state.cohort
    cohort = cohort._replace(
        running=with_row(cohort.running, cohort.turn, jnp.array(False)),
        landings=with_row(cohort.landings, cohort.turn, verdict.landing(state)),
    )
    state = verdict.conclude(config, state)
    return state._replace(cohort=cohort, phase=jnp.array(Phase.EVOLVING, int))


def pass_turn(config: Config, state: State) -> State:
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


def _pursued(config: Config, state: State, landing: Array) -> State:
    """Enter the end of a restart in the plan and in the survey."""
    assert state.starts is not None
    assert state.survey is not None
    point, value = state.population.best_point, state.population.best_value
    new, held = landing == ELSEWHERE, jnp.any(state.archive.live)
    noted = partial(survey.with_end, config, point=point, value=value, turn=state.restarts)
    return state._replace(
        starts=plan.after_restart(
            config, state.starts, point, new=new, held=held, now=state.evaluations
        ),
        survey=when(state.survey.lasts, noted, state.survey),
    )


def _accounted(
    config: Config, state: State, end: Population, landing: Array, planned: Array
) -> State:
    """Charge the restart that has ended to its kind, which decides the kind of the next."""
    aside, clock = (state.phase == Phase.TESTED) | state.sliding, state.evaluations
    if state.seen.refusals is not None:  # or a kind of restart that stays infeasible keeps its turn
        clock += state.seen.refusals.total
    if state.multistart is not None:
        accounts = multistart.after_restart(state.multistart, landing, clock)
        due = planned if state.starts is None else plan.slides_next(state.starts)
        accounts = accounts._replace(active=due | (accounts.active & ~planned))
        state, clock = state._replace(multistart=accounts), clock - accounts.spent
    if state.scouting is not None:
        best = state.seen.best_end
        trail = scouting.after_restart(config, state.scouting, end, landing, best, clock)
        trail = choose(aside, state.scouting, trail)
        state = state._replace(scouting=trail._replace(active=trail.active & ~planned))
    return state


def _test_of_newest(config: Config, state: State, end: Population) -> isolation.Isolation:
    """The test that the newest minimum is due, for how the restart that found it has ended."""
    newest, slid = jnp.sum(state.archive.found_at > 0) - 1, state.stop == Stop.SLID.value
    stalled = state.sliding & ~slid
    suspect = isolation.is_suspect(newest, end.condition, end.spread, slid | stalled)
    return isolation.after_new(newest, suspect | (stalled & config.adaptive_tol))


def _begin_next(config: Config, state: State, planned: Array) -> State:
    """Begin the restart that is `planned` in advance, or else one of the kind that is due."""
    surveyed = state.survey is not None and state.survey.lasts
    state = state._replace(phase=jnp.where(surveyed, Phase.SURVEYING, Phase.PLACING).astype(int))
    if state.isolation is not None:
        state = when(state.testing, partial(_begin_test, config), state)
    if state.multistart is not None:
        unplanned = True if state.starts is None else ~planned
        state = when(state.sliding & unplanned, partial(sliding.begin, config), state)
    if state.scouting is not None:
        state = when(state.scouts, partial(_begin_scouting, config), state)
    if state.starts is not None:
        state = when(planned, partial(_begin_planned, config), state)
    elif config.guesses is not None and state.multistart is None:
        state = when(planned, partial(_begin_guessed, config), state)
    return state


def _begin(
    config: Config, state: State, mean: Array, step_size: Array, *, local: bool = False
) -> State:
    """Begin a restart. A `local` one has its step size in units of the local scale."""
    population = fresh_population(mean, step_size, most_elites(config))
    if local:
        population = population.stretched(config.local_scale(mean))
    return _begun(state, population)


def _begun(state: State, population: Population) -> State:
    if state.starts is not None and state.pursuit is not None:
        pursuit = state.pursuit._replace(origin=population.mean)
        state = state._replace(starts=state.starts._replace(pursuit=pursuit))
    return state._replace(
        population=population,
        records=rewound(state.records, population),
        phase=jnp.array(Phase.EVOLVING, int),
    )


def _begin_placed(config: Config, state: State, widest: float) -> State:
    stream, spot = placing.place(state.stream, state.archive.taboos, state.radius)
    state = state._replace(stream=stream, radius=placing.next_radius(spot.radius, config.dimension))
    return _begin(config, state, spot.point, placing.first_step_size(spot.radius, widest))


def _begin_surveyed(config: Config, state: State) -> State:
    assert state.survey is not None
    rest, point, value, step_size = survey.take(state.survey, state.batch.points[0])
    population = population_around(point, value, step_size, most_elites(config))
    return _begun(state._replace(survey=rest), population)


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
    starts, start = plan.take(state.starts)
    state = _begin(config, state._replace(starts=starts), start.mean, start.step_size, local=True)
    if state.pursuit is None:
        return state
    state = state._replace(phase=jnp.where(start.stage >= plan.SWEEP, Phase.SWEEPING, state.phase))
    if state.multistart is None:
        return state
    point = newton.unfolded(config, config.space.snapped(start.mean))
    # A descent that begins right on a minimum learns nothing of its bowl.
    point += np.where(config.space.continuous, placing.GUESSED_STEP_SIZE, 0) * config.local_scale(
        point
    )
    stride = start.step_size * config.dimension**0.5
    return when(state.sliding, lambda s: sliding.begin_at(config, s, point, stride), state)


def _begin_guessed(config: Config, state: State) -> State:
    mean, step_size = placing.guess(config, state.restarts), jnp.array(placing.GUESSED_STEP_SIZE)
    return _begin(config, state, mean, step_size, local=True)
