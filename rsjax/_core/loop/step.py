"""One step of a search, which takes the values of one batch and prepares the next.

It has three stages. The solver at work `learn`s from the values. If it stops, the outer loop
`decide`s who goes on. Then that solver proposes points until the next batch is `prepare`d.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._core import derivatives
from rsjax._core.config import Config
from rsjax._core.evaluations import Batch, Evaluated, first, noted, split
from rsjax._core.loop import outer, parallel
from rsjax._core.loop.recipe import Recipe
from rsjax._core.loop.state import NOBODY, Stage, State, context_of
from rsjax._core.problem import Problem
from rsjax._core.solvers.interface import Asker, Request
from rsjax._ops.control import choose, is_branchless, row, switch, typed_like, when
from rsjax._ops.random import draw


def ask(config: Config, state: State) -> Batch:
    """The points to evaluate next, within the budget."""
    (points, wanted), room = parallel.joined(state), config.budget - state.evaluations
    mask = wanted if config.constrained else first(wanted, room)
    return Batch(
        config.in_box(points),
        mask,
        room=room if config.constrained else None,
        jac=None if state.jac is None else state.jac.ravel() & mask[:: config.rows],
    )


def learn(recipe: Recipe, state: State, rows: Array, mask: Array | None = None) -> State:
    """Charge the values that were asked for, or those of `mask`, and pass them to the solvers."""
    problem, (points, wanted) = recipe.problem, parallel.joined(state)
    rows, slopes = rows[: len(points)], rows[len(points) :]
    if mask is None:
        free = wanted & (problem.constrained and rows[:, -2] > 0)  # infeasible
        mask = free | first(wanted & ~free, problem.budget - state.evaluations)
    told = split(problem, rows, mask)
    state = state._replace(
        evaluations=state.evaluations + jnp.sum(told.charged),
        steps=state.steps + 1,
        seen=noted(state.seen, points, told),
    )
    told = parallel.divided(state, told)
    if problem.jac:
        state, told = _with_derivatives(problem, state, told, slopes)
    if any(source.watches for source in recipe.sources.values()):
        state = parallel.in_turn(Stage.READY, partial(_show_source, recipe), state, told)
    return parallel.each(Stage.READY, partial(_tell_solver, recipe), state, told)


def decide(recipe: Recipe, state: State) -> State:
    """Set a solver to work in the place of each that has stopped."""
    return parallel.in_turn(Stage.STOPPED, partial(outer.follow, recipe), state)


def prepare(recipe: Recipe, state: State) -> State:
    """Ask the solvers at work for the next batch, if that is all that the search needs.

    They get as many rounds as they need. Where there must be no branch it is one round, and some
    may need to be asked again.
    """

    def propose(state: State) -> State:
        state = parallel.narrowed(recipe.problem, state)
        return parallel.each(Stage.ASKING, partial(_ask_solver, recipe), state)

    return when(state.highest_stage == Stage.ASKING, propose, state)


def _with_derivatives(
    problem: Problem, state: State, told: Evaluated, rows: Array
) -> tuple[State, Evaluated]:
    assert state.jac is not None
    check = partial(derivatives.checked, problem)
    if problem.parallel > 1:
        check, rows = jax.vmap(check), rows.reshape(problem.parallel, -1, *rows.shape[1:])
    slopes, tally = check(state.points, told.values, told.charged[..., 0] & state.jac, rows)
    tally = jax.tree.map(lambda old, new: old + jnp.sum(new), state.seen.jac, tally)
    return state._replace(seen=state.seen._replace(jac=tally)), told._replace(derivatives=slopes)


def _show_source(recipe: Recipe, state: State, told: Evaluated) -> State:
    restart, sources = state.restart, state.all_sources
    for index, (name, source) in enumerate(recipe.sources.items()):
        if source.watches:
            solver = choose(restart.source == index, restart.solver, NOBODY)
            sources[name] = source.watch(sources[name], solver, state.points, told.values)
    return state.with_sources(sources)


def _tell_solver(recipe: Recipe, state: State, told: Evaluated) -> State:
    context = context_of(recipe, state)
    solvers, stopped = switch(
        state.restart.solver,
        recipe.solvers,
        lambda solver, own: solver.tell(context, own, state.points, told),
        state.solvers,
        jnp.array(True),
    )
    tried = told.charged | (told.violations > 0) if recipe.problem.constrained else told.charged
    return state._replace(
        solvers=solvers,
        stage=typed_like(state.stage, choose(stopped, Stage.STOPPED, Stage.ASKING)),
        restart=state.restart._replace(cost=state.restart.cost + jnp.sum(tried)),
    )


def _ask_solver(recipe: Recipe, state: State) -> State:
    context = context_of(recipe, state)
    askers = {
        name: solver.asker(context, state.solvers[name], state.restart.solver == index)
        for index, (name, solver) in enumerate(recipe.solvers.items())
    }
    one_round = partial(_one_round, recipe, askers)
    if is_branchless():
        return one_round(state)
    return lax.while_loop(lambda state: state.stage == Stage.ASKING, one_round, state)


def _one_round(recipe: Recipe, askers: dict[str, Asker], state: State) -> State:
    random = row(
        jnp.array([each.is_random for each in recipe.solvers.values()]), state.restart.solver
    )
    stream, draws = draw(state.stream, (recipe.problem.rows, recipe.problem.dimension + 1), random)
    solvers, request = switch(
        state.restart.solver,
        askers,
        lambda ask, own: ask(own, draws),
        state.solvers,
        Request(state.points, state.wanted, jnp.array(True)),
    )
    stage = typed_like(state.stage, choose(request.ready, Stage.READY, Stage.ASKING))
    if recipe.problem.jac:
        wishes = [each.wants_derivatives(solvers[name]) for name, each in recipe.solvers.items()]
        state = state._replace(jac=row(jnp.stack(wishes), state.restart.solver))
    return state._replace(
        stream=stream, solvers=solvers, points=request.points, wanted=request.mask, stage=stage
    )
