"""The loop in a form for many runs under one `vmap`, made of the same stages as `loop.run`.

On a GPU every branch makes the host wait, and under `vmap` some run takes each branch at nearly
every step. So this form has none. It does the common work at every step, and the rare work at
fixed intervals, while the runs that need it wait masked. A run that waits draws no random number
and spends no evaluation, so its path does not depend on the schedule.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._core.config import Config
from rsjax._core.niching.sampling import Rounds
from rsjax._core.search import generation, loop
from rsjax._core.search.state import Phase, State
from rsjax._ops.control import branchless, choose, when

# A pass of the loop has so many decisions, each after so many steps. It ends with the placements.
DECISIONS, STEPS = 4, 8


class Lane(NamedTuple):
    """A run within the loop."""

    state: Any  # a search, or something that holds one
    ready: Array  # () whether its batch awaits values
    rounds: Rounds  # of a generation that is being drawn; none are `drawn` otherwise


class Stages(NamedTuple):
    """What the loop needs to know of a kind of state."""

    is_going: Callable[[Any], Array]
    learn: Callable[[Any], tuple[Any, Array]]  # evaluates, and says whether the batch is used up
    search: Callable[[Any], State] = lambda state: state
    with_search: Callable[[Any, State], Any] = lambda _, search: search
    respond: Callable[[Any], Any] | None = None  # to a change; this leaves a batch ready


def run(config: Config, fun: Callable[[Array], Array], state: State, until: Array | int) -> State:
    """As `loop.run`. Subpopulations that take turns have no lockstep form."""
    if state.cohort is not None:
        return loop.run(config, fun, state, until)

    def learn(state: State) -> tuple[State, Array]:
        values = jax.vmap(fun)(loop.ask(config, state).points)
        return loop.learn(config, state, values), jnp.array(True)

    return advance(config, Stages(partial(loop.is_going, config, until), learn), state)


def advance(config: Config, stages: Stages, state: Any) -> Any:
    """Step for as long as the state is going. It ends with a batch ready, as it began."""

    def on_search(stage: Callable[[Config, State], State], lane: Lane) -> Lane:
        search = when(~lane.ready, partial(stage, config), stages.search(lane.state))
        return lane._replace(state=stages.with_search(lane.state, search))

    def step(_: Array, lane: Lane) -> Lane:
        search, ready, rounds = _proposed(config, lane._replace(state=stages.search(lane.state)))
        state = stages.with_search(lane.state, search)
        due = ready & stages.is_going(state)
        state, told = when(due, lambda _: stages.learn(state), (state, jnp.array(False)))
        return Lane(state, ready & ~told, rounds)

    def steps(_: Array, lane: Lane) -> Lane:
        return on_search(loop.decide, lax.fori_loop(0, STEPS, step, lane))

    def one_pass(lane: Lane) -> Lane:
        lane = on_search(loop.place, lax.fori_loop(0, DECISIONS, steps, lane))
        if stages.respond is None:
            return lane
        changed = stages.search(lane.state).phase == Phase.CHANGED
        state = when(changed, stages.respond, lane.state)
        return lane._replace(state=state, ready=lane.ready | changed)

    lane = Lane(state, jnp.array(True), generation.first_rounds(config, stages.search(state)))
    with branchless():
        return lax.while_loop(
            lambda lane: ~lane.ready | stages.is_going(lane.state), one_pass, lane
        ).state


def _proposed(config: Config, lane: Lane) -> Lane:
    """Make a search's next batch, or draw some more of it, unless a decision has to come first."""
    search, due = lane.state, ~lane.ready & (lane.state.phase < Phase.ENDED)
    rounds = choose(lane.rounds.drawn > 0, lane.rounds, generation.first_rounds(config, search))
    drawn, rounds = generation.propose_further(config, search, rounds)
    evolving = search.phase == Phase.EVOLVING
    done = due & ~(evolving & rounds.unfinished)
    proposed = choose(evolving, drawn, loop.propose_others(config, search))
    return Lane(
        choose(done, proposed, search)._replace(stream=choose(due, proposed.stream, search.stream)),
        lane.ready | done,
        rounds._replace(drawn=jnp.where(due & ~done, rounds.drawn, 0)),
    )
