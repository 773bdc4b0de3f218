"""The outer loop: what follows when a solver stops. It spends no evaluation."""

import jax.numpy as jnp
from jax import Array

from rsjax._core.archive.taboo import CANDIDATES
from rsjax._core.loop.classification import archived, classify
from rsjax._core.loop.handover import hand_over
from rsjax._core.loop.recipe import Recipe
from rsjax._core.loop.state import NOBODY, Stage, State, context_of
from rsjax._core.restarts import scheduler
from rsjax._core.restarts.interface import Case, Progress
from rsjax._core.solvers.interface import Context, Job, no_end
from rsjax._ops.control import choose, switch, when
from rsjax._ops.random import Draws, draw


def decide(recipe: Recipe, state: State) -> State:
    """Take the report of the solver that has stopped, and set the next one to work."""
    stream, draws = draw(state.stream, (CANDIDATES, recipe.problem.dimension))
    context, stopped = context_of(recipe, state), state.restart.solver
    solvers, report = switch(
        stopped,
        recipe.solvers,
        lambda solver, own: solver.end(context, own, draws.normal[-1]),
        state.solvers,
        no_end(recipe.problem),
    )
    context, record, case, probes = classify(recipe, context, state.restart, report)
    handover = hand_over(recipe, state.restart, report)
    previous = choose(handover.resumed == stopped, record.previous, stopped)
    state = state._replace(
        stream=stream, solvers=solvers, restart=record._replace(previous=previous)
    )
    state, job = when(
        ~handover.due & (case != Case.UNDECIDED),
        lambda pair: restart(recipe, pair[0], context, case, draws),
        (state, choose(handover.due, handover.job, probes)),
    )
    return _at_work(recipe, state, job, handover.resumed)


def restart(
    recipe: Recipe, state: State, context: Context, case: Array, draws: Draws
) -> tuple[State, Job]:
    """End one restart and begin the next: the outer loop of the paper."""
    ended, sources = state.restart, dict(state.sources)
    context, outcome = archived(recipe, context, ended, case)

    restarts = state.restarts + (case != Case.NO_DESCENT)
    progress = Progress(context.archive, context.seen, state.evaluations, restarts, state.forecast)
    for index, (name, source) in enumerate(recipe.sources.items()):  # eq. 5 and 6 are among these
        progress, sources[name] = source.observe(
            progress, sources[name], outcome, ended.source == index
        )

    gained = jnp.sum(progress.archive.live) > jnp.sum(state.archive.live)
    costs = scheduler.charged(state.costs, ended.source, state.effort - ended.began_at, gained)
    ready = [source.is_ready(progress, sources[name]) for name, source in recipe.sources.items()]
    chosen = scheduler.next_source(costs, recipe.limits, ready)
    sources, job = switch(
        chosen,
        recipe.sources,
        lambda source, own: source.propose(progress, own, draws),
        sources,
        recipe.job("segment"),
    )
    begun = ended._replace(
        source=chosen,
        repelled=job.rules.repelled,
        beside=job.entry,
        began_at=state.effort,
        previous=NOBODY,
    )
    state = state._replace(archive=progress.archive, seen=progress.seen, restarts=restarts)
    return state._replace(
        bar=_bar(recipe, state, context), restart=begun, sources=sources, costs=costs
    ), job


def _bar(recipe: Recipe, state: State, context: Context) -> Array:
    """Until a minimum is held, the forecast's bound on the value stands in, for a while."""
    bar, forecast = recipe.criteria.bar(context), state.forecast
    if forecast is None:
        return bar
    expected = forecast.bound + recipe.problem.within + context.tolerance
    return choose((bar == jnp.inf) & (state.evaluations <= forecast.patience), expected, bar)


def _at_work(recipe: Recipe, state: State, job: Job, resumed: Array) -> State:
    """The state with a solver at work: the one that is `resumed`, or else the one of the job."""
    begins = resumed == NOBODY
    solvers, _ = switch(
        choose(begins, job.solver, NOBODY),
        recipe.solvers,
        lambda solver, last: (solver.init(job, last), None),
        state.solvers,
        None,
    )
    record = state.restart._replace(solver=choose(begins, job.solver, resumed))
    return state._replace(solvers=solvers, restart=record, stage=Stage.ASKING)
