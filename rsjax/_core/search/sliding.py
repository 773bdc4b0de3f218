"""A quasi-Newton descent within the search: its batches, and what follows its end.

It is either a restart of its own, or a try at finishing one of the paper's restarts. Its end counts
as a minimum only if it is the bottom of a `bowl`. Otherwise the evolution strategy goes on, if the
end is promising.
"""

import jax.numpy as jnp
from jax import Array

from rsjax._core.config import Config, most_elites
from rsjax._core.descent import newton
from rsjax._core.descent.newton import Newton
from rsjax._core.descent.population import population_around
from rsjax._core.niching import bowl
from rsjax._core.niching.hill_valley import no_probe
from rsjax._core.niching.stopping import Stop, rewound
from rsjax._core.readings import Readings
from rsjax._core.restarts import multistart, placing
from rsjax._core.restarts.multistart import Multistart
from rsjax._core.search.generation import gap_to_archive
from rsjax._core.search.state import Phase, State, given_tolerance
from rsjax._ops.control import choose, when
from rsjax._ops.random import draw

CONTRACTED = 0.1  # a restart of the paper's kind is finished from this share of its first width
_GUESSED_STRIDE = 1e-6
_PROMISING = 1e-2  # an end that is short of the archive by less than this share of its fall


def begin(config: Config, state: State) -> State:
    """Begin a quasi-Newton restart."""
    stream, point, stride = multistart.start(config, state.stream, state.archive)
    if config.guesses is not None:
        guess = newton.unfolded(config, placing.guess(config, state.restarts))
        point, stride = choose(
            state.is_guessed(config), (guess, jnp.array(_GUESSED_STRIDE)), (point, stride)
        )
    return begin_at(config, state._replace(stream=stream), point, stride)


def begin_at(config: Config, state: State, point: Array, stride: Array) -> State:
    """Begin one at a point, before folding."""
    factor = jnp.eye(config.dimension) * config.local_scale(point)[None]
    return _begun(state, newton.begin(config, point, factor, stride))


def can_finish(config: Config, state: State) -> Array:
    """Whether one of the paper's restarts has contracted, away from all taboo regions.

    The evolution strategy is slow along the boundary of a constraint, so there scouts count too.
    It also leads a quasi-Newton restart that is infeasible to its first feasible point.
    """
    narrow = state.population.spread < CONTRACTED * jnp.minimum(state.records.first_spread, 1)
    eligible = state.repelled
    if config.constrained:
        eligible = ~state.testing & (state.population.best_value < jnp.inf)
        narrow |= state.sliding
    free = (state.phase == Phase.EVOLVING) & eligible & (state.records.calm > 0)
    return free & narrow & ~_own(state).tried


def finish(config: Config, state: State) -> State:
    """Try to finish such a restart, from its best point and with the shape that it has learned."""
    population = state.population
    width = population.spread / config.dimension**0.5
    factor = population.factor * population.step_size / width
    return _begun(
        state, newton.begin(config, config.space.snapped(population.best_point), factor, width)
    )


def propose(config: Config, state: State) -> State:
    """Make the batch the descent's next points."""
    points, present = newton.wanted(config, _own(state).descent)
    batch = state.batch._replace(
        points=newton.folded(config, points), violations=jnp.zeros(config.slots), present=present
    )
    return state._replace(batch=batch)


def read(config: Config, state: State, readings: Readings) -> State:
    """Take the readings of what was proposed."""
    own, tested = _own(state), state.phase == Phase.END_TEST
    tol = jnp.where(tested, 0, given_tolerance(config, state.seen.value))
    descent = newton.told(config, own.descent, readings, tol)
    entry, known = bowl.destination(config, descent, state.archive)
    back = tested & bowl.is_back(config, descent, own.bottom)
    over = back | known | newton.is_over(config, descent, tol)
    return state._replace(
        multistart=own._replace(descent=descent),
        phase=jnp.where(over, jnp.where(tested, Phase.SLID_BACK, Phase.SLID), state.phase),
        stop=jnp.where(over, jnp.where(known, Stop.MERGED.value, Stop.SLID.value), state.stop),
        probe=choose(over, no_probe()._replace(entry=entry), state.probe),
    )


def conclude(config: Config, state: State) -> State:
    """Give the end of a descent its verdict, or test it, or evolve."""
    own, tested = _own(state), state.phase == Phase.SLID_BACK
    known = state.stop == Stop.MERGED.value
    back = tested & bowl.is_back(config, own.descent, own.bottom)
    descent = own.descent
    undone = descent._replace(point=own.bottom.point, value=own.bottom.value)
    descent = choose(tested & (own.bottom.value <= descent.value), undone, descent)
    point = newton.place(config, descent)
    width = jnp.clip(descent.stride, jnp.finfo(point.dtype).eps ** 0.4, 1e-2)
    # At the edge of a region that is ruled out, a narrow population could only creep along it.
    width = jnp.where(jnp.all(descent.trial < jnp.inf), width, 1e-2)
    end = population_around(point, descent.value, width, most_elites(config))
    end = end.stretched(config.local_scale(point))

    gap = gap_to_archive(config, state._replace(population=end))
    allowed = jnp.where(state.sliding, _PROMISING * descent.fall, 0)
    promising = ((gap <= allowed) & (descent.value < jnp.inf)) | state.is_guessed(config)
    astray = state.sliding & (descent.value == jnp.inf) & config.constrained
    # With a `tol`, an end that is level with the best of the others needs no further proof.
    proven = (
        jnp.abs(descent.value - state.seen.best_end)
        < given_tolerance(config, state.seen.value) / 10
    )
    proven |= back | (promising & descent.is_held)
    bottom, level = bowl.bottom(config, descent), bowl.level(config, descent)
    due = ~tested & bowl.is_testable(config, descent, bottom, level)
    phase = jnp.where(state.sliding & ~astray, Phase.LOCAL, Phase.EVOLVING)
    phase = jnp.where(promising, jnp.where(due, Phase.END_TEST, Phase.EVOLVING), phase)
    phase = jnp.where(known, Phase.KNOWN, jnp.where(proven, Phase.ENDED, phase))

    stream, normal, _ = draw(state.stream, point.shape)
    state = state._replace(
        stream=stream,
        multistart=own._replace(
            descent=bowl.pushed(config, descent, bottom, normal), bottom=bottom, tried=~astray
        ),
        phase=phase.astype(int),
        level=choose(back, state.level, level),
    )
    # A restart of the paper's kind that is not finished goes on as if nothing had been tried.
    return when(
        state.sliding | known | proven,
        lambda state: state._replace(population=end, records=rewound(state.records, end)),
        state,
    )


def _begun(state: State, descent: Newton) -> State:
    own = _own(state)._replace(tried=jnp.array(True), descent=descent)
    return state._replace(multistart=own, phase=jnp.array(Phase.SLIDING, int))


def _own(state: State) -> Multistart:
    assert state.multistart is not None
    return state.multistart
