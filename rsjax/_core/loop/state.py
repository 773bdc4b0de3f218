"""The state of a search, and whether it goes on."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.archive.table import Archive, empty_archive
from rsjax._core.config import Config
from rsjax._core.evaluations import Seen, is_hopeless, nothing_seen
from rsjax._core.loop.recipe import Recipe
from rsjax._core.restarts.interface import Forecast
from rsjax._core.restarts.scheduler import Costs, no_costs
from rsjax._core.solvers.interface import Context, End, Job, job_for, no_end
from rsjax._ops.control import Scalar, typed_like
from rsjax._ops.random import Stream

NOBODY = -1  # in place of the index of a solver or a source


class Stage:
    """What a descent needs next. Between two steps it is READY or WAITING.

    The stage of a search is the highest of its descents'.
    """

    WAITING = -1  # its turn, since the budget cannot finish all the descents
    READY = 0  # the values of its batch
    ASKING = 1  # a batch from its solver
    STOPPED = 2  # a decision, because its solver has stopped
    CHANGED = 3  # tracking: a response, because the landscape has changed


class Status(enum.IntEnum):
    """Whether a search goes on, and if not, why."""

    RUNNING = 0
    BUDGET_SPENT = 1
    ENOUGH_MINIMA = 2
    ARCHIVE_FULL = 3  # a pause: nothing is lost, and the search goes on after `enlarge`
    UNBOUNDED = 4  # the objective returned -inf
    INFEASIBLE = 5  # no feasible point turns up


class Restart(NamedTuple):
    """The restart in progress, from its first job until its end has been classified."""

    source: Scalar  # that proposed it
    repelled: Scalar  # whether it keeps out of taboo regions
    persistent: Scalar  # whether it is meant to stay in the basin in which it began
    beside: Scalar  # the archive row beside which it began; -1 if none
    cost: Scalar  # the points that it has tried, infeasible ones included
    solver: Scalar  # that is at work
    previous: Scalar  # the one that was at work before, within this restart
    end: End  # of its latest descent
    neighbour: Scalar  # the archive row towards which that end is being probed
    squared_distance: Scalar  # to that minimum; -1 before the first
    neighbours: Scalar  # tested so far
    rows_used: Scalar  # in the archive, when the latest of those was chosen


class State(NamedTuple):
    """A search between two steps: a pytree of arrays whose shapes never change.

    The shapes are those for one descent. For several, see `parallel`.
    """

    stream: Stream
    evaluations: Scalar  # spent so far
    steps: Scalar  # batches told so far
    restarts: Scalar  # ended so far
    points: Array  # (rows, D) the batch, in the search's geometry
    wanted: Array  # (rows,) which of them need a value, whatever the budget
    jac: Scalar | None  # whether the first needs derivatives too; None if the user gives none
    archive: Archive
    seen: Seen
    forecast: Forecast | None  # only while tracking
    stage: Scalar  # a `Stage`
    bar: Scalar  # as in `Context`
    restart: Restart
    solvers: dict[str, Any]  # the state of each, by name
    sources: dict[str, Any]  # likewise, for those that all descents share
    serial_sources: dict[str, Any]  # and for the others
    costs: Costs

    @property
    def highest_stage(self) -> Array:
        """The `Stage` of the whole search."""
        return jnp.max(self.stage) if jnp.ndim(self.stage) else self.stage

    @property
    def all_sources(self) -> dict[str, Any]:
        """The state of every source, by name."""
        return self.sources | self.serial_sources

    def with_sources(self, states: dict[str, Any]) -> "State":
        """This state, with others in the place of `all_sources`."""
        return self._replace(
            sources={name: states[name] for name in self.sources},
            serial_sources={name: states[name] for name in self.serial_sources},
        )


def blank_state(recipe: Recipe, key: Array) -> State:
    """A search with one descent, an empty batch and no restart. Its first step begins one."""
    problem, sources, zero = recipe.problem, recipe.sources.items(), jnp.zeros((), int)
    job = jax.tree.map(jnp.asarray, job_for(problem, NOBODY))
    return State(
        stream=Stream(key, jnp.zeros((), np.uint32)),
        evaluations=zero,
        steps=zero,
        restarts=zero,
        points=jnp.zeros((problem.rows, problem.dimension)),
        wanted=jnp.zeros(problem.rows, bool),
        jac=jnp.array(False) if problem.jac else None,
        archive=empty_archive(recipe.capacity, problem.dimension),
        seen=nothing_seen(problem),
        forecast=None,
        stage=jnp.array(Stage.READY, int),
        bar=jnp.array(jnp.inf, float),
        restart=jax.tree.map(jnp.asarray, begun(recipe, NOBODY, job)),
        solvers={name: solver.init(job, None) for name, solver in recipe.solvers.items()},
        sources={name: each.init() for name, each in sources if not each.is_serial},
        serial_sources={name: each.init() for name, each in sources if each.is_serial},
        costs=no_costs(len(sources), problem.parallel),
    )


def begun(recipe: Recipe, source: Scalar, job: Job) -> Restart:
    """The record of a restart that begins with this job."""
    restart = Restart(
        source=source,
        repelled=job.rules.repelled,
        persistent=job.rules.persistent,
        beside=job.entry,
        cost=0,
        solver=job.solver,
        previous=NOBODY,
        end=no_end(recipe.problem),
        neighbour=0,
        squared_distance=-1.0,
        neighbours=0,
        rows_used=0,
    )
    return typed_like(restart, restart)


def context_of(recipe: Recipe, state: State) -> Context:
    """What a solver may read."""
    tolerance = state.seen.equal_within(recipe.problem.tolerance)
    return Context(state.archive, state.seen, state.evaluations, tolerance, state.bar)


def status(config: Config, state: State) -> Array:
    """A `Status`, as an integer array. The state may have NumPy leaves, with an axis of runs."""
    xp = state.evaluations.__array_namespace__()
    spent = state.evaluations >= config.budget
    if not config.method.repair:  # a step may then evaluate nothing, so the steps are bounded too
        spent |= state.steps // 2 > config.budget
    enough = xp.sum(state.archive.live, axis=-1) >= config.max_minima
    full = state.archive.lacks_room(config.parallel)
    code = xp.where(full, Status.ARCHIVE_FULL.value, Status.RUNNING.value)
    if state.seen.infeasible is not None:
        code = xp.where(is_hopeless(config, state.seen.infeasible), Status.INFEASIBLE.value, code)
    code = xp.where(spent, Status.BUDGET_SPENT.value, code)
    code = xp.where(enough, Status.ENOUGH_MINIMA.value, code)
    return xp.where(state.seen.value == -np.inf, Status.UNBOUNDED.value, code)
