"""One step of a search, which takes the values of one batch and prepares the next.

It has three stages. The solver at work `learn`s from the values. If it stops, the outer loop
`decide`s who goes on. Then that solver `propose`s the next batch.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from rsjax._core.config import Config
from rsjax._core.evaluations import Batch, first, noted, split
from rsjax._core.loop.outer import decide
from rsjax._core.loop.recipe import Recipe
from rsjax._core.loop.state import Stage, State, context_of
from rsjax._core.solvers.interface import Request
from rsjax._ops.control import choose, row, switch, typed_like, when
from rsjax._ops.random import draw


def ask(config: Config, state: State) -> Batch:
    """The points to evaluate next, within the budget."""
    points, room = config.in_box(state.points), config.budget - state.evaluations
    if config.constrained:
        return Batch(points, state.wanted, room=room)
    return Batch(points, first(state.wanted, room))


def tell(recipe: Recipe, state: State, rows: Array) -> State:
    """Take the values of what `ask` gave, and prepare the next batch."""
    return prepare(recipe, learn(recipe, state, rows))


def learn(recipe: Recipe, state: State, rows: Array, mask: Array | None = None) -> State:
    """Charge the values that were asked for, or those of `mask`, and pass them to the solver."""
    problem = recipe.problem
    if mask is None:
        free = state.wanted & (problem.constrained and rows[:, -2] > 0)  # infeasible
        mask = free | first(state.wanted & ~free, problem.budget - state.evaluations)
    told, points = split(problem, rows, mask), state.points
    state = state._replace(
        evaluations=state.evaluations + jnp.sum(told.charged),
        steps=state.steps + 1,
        seen=noted(state.seen, points, told),
        sources={
            name: source.watch(state.sources[name], points, told.values)
            for name, source in recipe.sources.items()
        },
    )
    context = context_of(recipe, state)
    solvers, stopped = switch(
        state.restart.solver,
        recipe.solvers,
        lambda solver, own: solver.tell(context, own, points, told),
        state.solvers,
        jnp.array(True),
    )
    stage = typed_like(state.stage, choose(stopped, Stage.STOPPED, Stage.ASKING))
    return state._replace(solvers=solvers, stage=stage)


def prepare(recipe: Recipe, state: State) -> State:
    """Go from a state that has learned to one with its next batch."""
    state = when(state.stage == Stage.STOPPED, partial(decide, recipe), state)
    return lax.while_loop(
        lambda state: state.stage == Stage.ASKING, partial(propose, recipe), state
    )


def propose(recipe: Recipe, state: State) -> State:
    """Ask the solver at work for its next batch. It may need to be asked again."""
    random = row(
        jnp.array([each.is_random for each in recipe.solvers.values()]), state.restart.solver
    )
    stream, draws = draw(state.stream, (recipe.problem.rows, recipe.problem.dimension + 1), random)
    context = context_of(recipe, state)
    solvers, request = switch(
        state.restart.solver,
        recipe.solvers,
        lambda solver, own: solver.ask(context, own, draws),
        state.solvers,
        Request(state.points, state.wanted, jnp.array(True)),
    )
    stage = typed_like(state.stage, choose(request.ready, Stage.READY, Stage.ASKING))
    return state._replace(
        stream=stream, solvers=solvers, points=request.points, wanted=request.mask, stage=stage
    )
