"""Several descents at once, on one archive and one budget.

The fields that are a descent's `OWN` then have a leading axis, and all others are shared. Each
stage of a step is written for a search with one descent, and is applied here to one after
another. With one descent there is no such axis, and these functions add nothing.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._core.loop.state import Stage, State
from rsjax._core.problem import ProblemSpec
from rsjax._ops.control import row, when, with_row
from rsjax._ops.order import beyond_limit
from rsjax._ops.random import branches
from rsjax._ops.xla import apart

OWN = ("stream", "points", "wanted", "jac", "stage", "restart", "solvers", "serial_strategies")

# A descent is expected to need this many times what it has spent, and at least LEAST_NEED
# evaluations for each variable.
NEED, LEAST_NEED = 2, 50


def widened(problem: ProblemSpec, state: State) -> State:
    """From a search with one descent, one with as many as the problem has. The others are empty."""
    if (count := problem.parallel) == 1:
        return state
    own = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), _own(state))
    wanted = own["wanted"] & (np.arange(count) == 0)[:, None]
    return state._replace(**own | {"stream": branches(state.stream, count), "wanted": wanted})


def joined(state: State) -> tuple[Array, Array]:
    """The points of all the descents as one batch, and which of them are wanted."""
    if jnp.ndim(state.stage) == 0:
        return state.points, state.wanted
    wanted = state.wanted & (state.stage == Stage.READY)[:, None]
    return state.points.reshape(-1, state.points.shape[-1]), wanted.ravel()


def divided(state: State, batch: Any) -> Any:
    """Arrays with a row for each point of the batch, laid out as the descents are."""
    return jax.tree.map(lambda leaf: leaf.reshape(*state.wanted.shape, *leaf.shape[1:]), batch)


def each(stage: int, act: Callable[..., State], state: State, *data: Any) -> State:
    """As `in_turn`, for a stage at which a lone descent is known to be."""
    if jnp.ndim(state.stage) == 0:
        return act(state, *data)
    return in_turn(stage, act, state, *data)


def in_turn(stage: int, act: Callable[..., State], state: State, *data: Any) -> State:
    """Call `act(state, *data)` for each descent at this stage, which sees what others changed."""
    if jnp.ndim(state.stage) == 0:
        return when(state.stage == stage, lambda state: act(state, *data), state)

    # For each descent, the first that is due from there on. To seek it at each turn would cost K².
    count = len(state.stage)
    due = jnp.append(jnp.where(state.stage == stage, np.arange(count), count), count)
    following = lax.associative_scan(jnp.minimum, due, reverse=True)

    def turn(carry: tuple[Array, State]) -> tuple[Array, State]:
        index, state = carry
        # Unless the rows are read apart, XLA copies every descent's records to write one back.
        own = apart(lambda: row(_own(state), index), index < count)
        acted = act(state._replace(**own), *row(data, index))
        return row(following, index + 1), acted._replace(
            **with_row(_own(state), index, _own(acted))
        )

    return lax.while_loop(lambda carry: carry[0] < count, turn, (following[0], state))[1]


def narrowed(problem: ProblemSpec, state: State) -> State:
    """Hold back the descents that what is left of the budget could not finish.

    Those that have spent the most go first, and the others wait for them to end.
    """
    if problem.parallel == 1:
        return state
    spent = state.restart.cost
    needs = jnp.maximum(NEED * spent, LEAST_NEED * problem.dimension)
    # Tracking goes beyond the budget of a time step if there was no change to notice.
    left = problem.budget - state.evaluations % problem.budget
    waits = beyond_limit(spent, needs, left) & (np.arange(len(spent)) != jnp.argmax(spent))
    stage = jnp.where(state.stage == Stage.WAITING, Stage.ASKING, state.stage)
    return state._replace(
        stage=jnp.where(waits, Stage.WAITING, stage), wanted=state.wanted & ~waits[:, None]
    )


def _own(state: State) -> dict[str, Any]:
    return {name: getattr(state, name) for name in OWN}
