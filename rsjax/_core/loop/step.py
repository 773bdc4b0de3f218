"""One step of a search, which takes the values of one batch and prepares the next.

It has three stages. The solver at work `learn`s from the values. If it stops, the outer loop
`decide`s who goes on. Then that solver proposes points until the next batch is `prepare`d.
"""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._core import derivatives
from rsjax._core.archive import table
from rsjax._core.config import Config
from rsjax._core.evaluations import Batch, Evaluated, first, keys_for, margins_in, noted, split
from rsjax._core.loop import outer, parallel
from rsjax._core.loop.portfolio import Portfolio
from rsjax._core.loop.state import NOBODY, Stage, State, blank_state, context_of
from rsjax._core.problem import VIOLATION, ProblemSpec
from rsjax._core.solvers.interface import Asker, Request
from rsjax._core.zoom import Zoom
from rsjax._ops.control import choose, row, switch, typed_like, when
from rsjax._ops.random import draw
from rsjax._ops.xla import apart


def ask(config: Config, state: State) -> Batch:
    """The points to evaluate next, within the budget."""
    (points, wanted), room = parallel.joined(state), config.budget - state.evaluations
    mask = wanted if config.constrained else first(wanted, room)
    in_box, zoom, zoomed = config.in_box(points), state.stats.zoom, config.seen_by(state.stats)
    if zoom is not None:  # it is seldom on, and too costly to compute for nothing
        mapped = apart(lambda: zoomed.to_box(points), jnp.any(zoom.on))
        in_box = jnp.where(zoom.on[None], mapped, in_box)
    return Batch(
        in_box,
        mask,
        room=room if config.constrained else None,
        jac=None if state.jac is None else state.jac.ravel() & mask[:: config.rows],
        keys=keys_for(config, state.stream, state.evaluations, len(mask)),
    )


def learn(portfolio: Portfolio, state: State, rows: Array, mask: Array | None = None) -> State:
    """Charge the feasible points that were asked for, or those of `mask`, and tell the solvers."""
    problem, (points, wanted) = portfolio.problem, parallel.joined(state)
    rows, slopes = rows[: len(points)], rows[len(points) :]
    if mask is None:
        free = wanted & (problem.constrained and margins_in(problem, rows)[:, VIOLATION] > 0)
        mask = free | first(wanted & ~free, problem.budget - state.evaluations)
    told = split(problem, rows, mask)
    state = state._replace(
        evaluations=state.evaluations + jnp.sum(told.charged),
        steps=state.steps + 1,
        stats=noted(state.stats, points, told),
    )
    told = parallel.divided(state, told)
    if problem.jac:
        state, told = _with_derivatives(problem, state, told, slopes)
    if any(strategy.watches for strategy in portfolio.strategies.values()):
        state = parallel.in_turn(Stage.READY, partial(_show_strategy, portfolio), state, told)
    return parallel.each(Stage.READY, partial(_tell_solver, portfolio), state, told)


def decide(portfolio: Portfolio, state: State) -> State:
    """Set a solver to work in the place of each that has stopped.

    Several descents may fill the archive. The rest then stay stopped until it has been enlarged.
    """
    follow = partial(outer.follow, portfolio)

    def if_room(state: State) -> State:
        return when(~state.archive.lacks_room(1), follow, state)

    decided = parallel.in_turn(Stage.STOPPED, if_room if jnp.ndim(state.stage) else follow, state)
    old, new = state.stats.zoom, decided.stats.zoom
    if old is None or new is None:
        return decided
    return when(jnp.any(new.lengths != old.lengths), partial(_after_zoom, portfolio, old), decided)


def prepare(portfolio: Portfolio, state: State) -> State:
    """Ask the solvers at work for the next batch, if that is all that the search needs."""

    def propose(state: State) -> State:
        state = parallel.narrowed(portfolio.problem, state)
        return parallel.each(Stage.ASKING, partial(_ask_solver, portfolio), state)

    return when(state.highest_stage == Stage.ASKING, propose, state)


def _after_zoom(portfolio: Portfolio, old: Zoom, state: State) -> State:
    """All descents begin anew. The minima were measured too coarsely, so they are dropped."""
    space, stats = portfolio.problem.geometry.space, state.stats
    blank = parallel.widened(portfolio.problem, blank_state(portfolio, jnp.zeros(2, jnp.uint32)))
    points = space._replace(zoom=old).to_box(jnp.vstack([stats.point, state.archive.points]))
    points = space._replace(zoom=stats.zoom).to_cube(points)
    archive = table.drop(state.archive, state.archive.live, state.evaluations)
    kept = ("stream", "evaluations", "steps", "restarts", "solvers", "strategies")
    return blank._replace(
        archive=archive._replace(points=points[1:]),
        stats=stats._replace(point=points[0], best_end=blank.stats.best_end, flat=blank.stats.flat),
        **{name: getattr(state, name) for name in kept},
    )


def _with_derivatives(
    problem: ProblemSpec, state: State, told: Evaluated, rows: Array
) -> tuple[State, Evaluated]:
    assert state.jac is not None
    space = state.stats.zoomed(problem)
    problem = dataclasses.replace(problem, geometry=problem.geometry._replace(space=space))
    check = partial(derivatives.checked, problem)
    if problem.parallel > 1:
        check, rows = jax.vmap(check), rows.reshape(problem.parallel, -1, *rows.shape[1:])
    values = told.values if told.residuals is None else told.residuals
    slopes, tally = check(state.points, values, told.charged[..., 0] & state.jac, rows)
    tally = jax.tree.map(lambda old, new: old + jnp.sum(new), state.stats.jac, tally)
    return state._replace(stats=state.stats._replace(jac=tally)), told._replace(derivatives=slopes)


def _show_strategy(portfolio: Portfolio, state: State, told: Evaluated) -> State:
    restart, strategies = state.restart, state.all_strategies
    for index, (name, strategy) in enumerate(portfolio.strategies.items()):
        if strategy.watches:
            solver = choose(restart.strategy == index, restart.solver, NOBODY)
            strategies[name] = strategy.watch(strategies[name], solver, state.points, told.values)
    return state.with_strategies(strategies)


def _tell_solver(portfolio: Portfolio, state: State, told: Evaluated) -> State:
    context = context_of(portfolio, state)
    solvers, stopped = switch(
        state.restart.solver,
        portfolio.solvers,
        lambda solver, own: solver.tell(context, own, state.points, told),
        state.solvers,
        jnp.array(True),
    )
    tried = told.charged | (told.violations > 0) if portfolio.problem.constrained else told.charged
    return state._replace(
        solvers=solvers,
        stage=typed_like(state.stage, choose(stopped, Stage.STOPPED, Stage.ASKING)),
        restart=state.restart._replace(cost=state.restart.cost + jnp.sum(tried)),
    )


def _ask_solver(portfolio: Portfolio, state: State) -> State:
    context = context_of(portfolio, state)
    askers = {
        name: solver.asker(context, state.solvers[name], state.restart.solver == index)
        for index, (name, solver) in enumerate(portfolio.solvers.items())
    }
    one_round = partial(_one_round, portfolio, askers)
    return lax.while_loop(lambda state: state.stage == Stage.ASKING, one_round, state)


def _one_round(portfolio: Portfolio, askers: dict[str, Asker], state: State) -> State:
    problem, random = portfolio.problem, [each.is_random for each in portfolio.solvers.values()]
    needed = row(jnp.array(random), state.restart.solver)
    stream, draws = draw(state.stream, (problem.rows, problem.dimension + 1), needed)
    solvers, request = switch(
        state.restart.solver,
        askers,
        lambda ask, own: ask(own, draws),
        state.solvers,
        Request(state.points, state.wanted, jnp.array(True)),
    )
    stage = typed_like(state.stage, choose(request.ready, Stage.READY, Stage.ASKING))
    if problem.jac:
        wishes = [each.wants_derivatives(solvers[name]) for name, each in portfolio.solvers.items()]
        state = state._replace(jac=row(jnp.array(wishes), state.restart.solver))
    return state._replace(
        stream=stream, solvers=solvers, points=request.points, wanted=request.mask, stage=stage
    )
