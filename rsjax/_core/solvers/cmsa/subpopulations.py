"""RS-CMSA-ES (2017): subpopulations that repel each other, with a λ that grows."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._core.archive.table import default_taboo_distance
from rsjax._core.archive.taboo import Taboos, candidates, joined, placed
from rsjax._core.evaluations import Evaluated
from rsjax._core.solvers.cmsa.rates import rates
from rsjax._core.solvers.cmsa.solver import Cmsa, Evolution
from rsjax._core.solvers.interface import Context, Job, LocalResult, Request, Solver, job_for
from rsjax._ops.control import Scalar, choose, row, when, with_row
from rsjax._ops.random import Draws, Stream

PERCENTILE = 25  # of the archive's d̂, which is that of a new minimum and of a subpopulation
_FIRST_STEP_SIZE = 0.25


class Members(NamedTuple):
    """The subpopulations of one restart."""

    current: Evolution  # the one whose turn it is
    waiting: Evolution  # all of them, stacked, as they were when their last turn ended
    running: Array  # (N_s,) not yet ended
    turn: Scalar
    over: Scalar  # whether the outer loop has been told that all have ended
    size: Scalar  # how many began
    offspring: Scalar  # λ
    taboo_distance: Scalar  # d̂, by which they repel each other
    began_at: Scalar  # evaluations spent before this restart


@dataclasses.dataclass(frozen=True)
class Subpopulations(Solver[Members]):
    """Descents of `member` that take turns, a generation each.

    A job lasts until one of them ends, and the next job goes on with the others. When none is
    left the solver reports NO_DESCENT. The job after that places new ones.
    """

    member: Cmsa
    count: int  # N_s at most
    first_offspring: int

    def init(self, job: Job, last: Members | None) -> Members:
        if last is not None:
            return last._replace(running=with_row(last.running, last.turn, jnp.array(False)))
        zero, one = jnp.zeros((), int), self.member.init(job, None)
        return Members(
            current=one,
            waiting=jax.tree.map(lambda a: jnp.broadcast_to(a, (self.count, *a.shape)), one),
            running=jnp.zeros(self.count, bool),
            turn=zero,
            over=jnp.array(True),
            size=jnp.array(self.count, int),
            offspring=jnp.array(self.first_offspring, int),
            taboo_distance=jnp.ones(()),
            began_at=zero,
        )

    def ask(self, context: Context, state: Members, draws: Draws) -> tuple[Members, Request]:
        state = when(state.over, lambda state: self._renewed(context, state, draws), state)
        between = state.current.generation.rounds == 0
        state = when(between | ~row(state.running, state.turn), _with_next_turn, state)
        populations = state.waiting.descent.population
        better = populations.elites.values[:, 0] < state.current.descent.population.best_value
        distances = jnp.full(self.count, state.taboo_distance)
        rivals = Taboos(populations.mean, distances, state.running & better)
        current, request = self._sized(state).ask(context, state.current, draws, rivals)
        request = request._replace(mask=request.mask & jnp.any(state.running))
        return state._replace(current=current), request

    def tell(
        self, context: Context, state: Members, points: Array, told: Evaluated
    ) -> tuple[Members, Array]:
        current, stopped = self._sized(state).tell(context, state.current, points, told)
        over = ~jnp.any(state.running)
        return state._replace(current=current, over=over), stopped | over

    def end(self, context: Context, state: Members, normal: Array) -> tuple[Members, LocalResult]:
        current, end = self._sized(state).end(context, state.current, normal)
        return state._replace(current=current), choose(
            state.over, LocalResult.none(self.member.problem), end
        )

    def next_sizes(self, state: Members, now: Array, found_new: Array) -> tuple[Array, Array]:
        """N_s and λ for the next restart: λ doubles if the budget allows, and then N_s gives way.

        It does not grow while restarts find new minima, or too few would be left to adapt d̂.
        """
        problem = self.member.problem
        generations = (now - state.began_at) / (state.size * state.offspring)
        affordable = ((problem.budget - now) / jnp.maximum(generations, 1)).astype(int)
        doubled = jnp.minimum(jnp.where(found_new, 1, 2) * state.offspring, problem.rows)
        offspring = jnp.clip(affordable // self.count, state.offspring, doubled)
        size = jnp.clip(affordable // offspring, 1, self.count)
        return choose(now == 0, (self.count, state.offspring), (size, offspring))

    def _sized(self, state: Members) -> Cmsa:
        """The member's solver, with the constants of the current λ."""
        problem, sizes = self.member.problem, range(1, self.member.problem.rows + 1)
        each = [rates(problem.dimension, size, problem.rows, of_2017=True) for size in sizes]
        table = jax.tree.map(lambda *rows: jnp.asarray(np.stack(rows)), *each)
        return dataclasses.replace(self.member, rates=row(table, state.offspring - 1))

    def _renewed(self, context: Context, state: Members, draws: Draws) -> Members:
        """Place the subpopulations of a restart, away from the archive and from each other."""
        problem, archive, now = self.member.problem, context.archive, context.evaluations
        # A minimum that was only improved on has a new row too, but its old one was dropped then.
        added, dropped = (
            jnp.sum(at > state.began_at) for at in (archive.found_at, archive.dropped_at)
        )
        size, offspring = self.next_sizes(state, now, added > dropped)
        distance = default_taboo_distance(archive, PERCENTILE)
        minima = archive.taboos._replace(distances=2 * distance + archive.taboo_distances)
        members = jnp.arange(self.count)

        def add(index: Array, carry: tuple[Stream, Array, Array]) -> tuple[Stream, Array, Array]:
            stream, means, radius = carry
            stream, points = candidates(stream, problem.dimension)
            others = Taboos(means, jnp.full(self.count, 3 * distance), members < index)
            mean, radius = placed(problem.geometry.space, points, joined(minima, others), radius)
            return stream, with_row(means, index, mean), radius

        first = draws.branched(), state.waiting.descent.origin, jnp.array(_FIRST_STEP_SIZE, float)
        _, means, step_size = lax.fori_loop(0, size, add, first)
        job = job_for(problem, 0, repelled=True)._replace(width=step_size)
        waiting = jax.vmap(lambda mean: self.member.init(job._replace(point=mean), None))(means)
        return Members(
            row(waiting, 0),
            waiting,
            members < size,
            jnp.array(0),
            jnp.array(False),
            size,
            offspring,
            distance,
            now,
        )


def _with_next_turn(state: Members) -> Members:
    """Put the current subpopulation away, and take out the next one that is running."""
    count, waiting = len(state.running), with_row(state.waiting, state.turn, state.current)
    turn = jnp.argmin(jnp.where(state.running, (jnp.arange(count) - state.turn - 1) % count, count))
    return state._replace(current=row(waiting, turn), waiting=waiting, turn=turn)
