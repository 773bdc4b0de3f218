"""Levenberg–Marquardt as a solver: a descent, and then a test that its residuals vanish."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rsjax._core.archive.table import heading_for
from rsjax._core.archive.uncertainty import unmeasured
from rsjax._core.evaluations import Evaluated
from rsjax._core.geometry import Box
from rsjax._core.lengths import RESOLVED
from rsjax._core.problem import ProblemSpec
from rsjax._core.solvers.interface import Context, Job, LocalResult, Reason, Request, Solver
from rsjax._core.solvers.local import AIM
from rsjax._core.solvers.marquardt import descent as descents
from rsjax._core.solvers.marquardt import vanishing
from rsjax._core.solvers.marquardt.descent import Descent
from rsjax._core.space import Kind
from rsjax._ops.control import Scalar, choose, row, when
from rsjax._ops.linalg import norm
from rsjax._ops.random import Draws

_LOOSE_AIM = 0.2  # as `AIM`, for each variable by itself
_LONGEST_AIM = 0.2  # a longer move is not trusted to end where it aims


class Search(NamedTuple):
    """A job in progress."""

    descent: Descent
    persistent: Scalar
    as_logs: Array  # as in its `Box`
    adrift: Scalar  # whether it has yet to begin anew from its end, as it does under a projection
    testing: Scalar  # whether the descent is over, and `test` has begun
    test: vanishing.Test
    entry: Scalar  # the archive row at which it is certain to end; -1 if none
    variation: Array  # (m,) of each equation, as far as all jobs have shown it; 0 at first


@dataclasses.dataclass(frozen=True)
class Marquardt(Solver[Search]):
    """A local search for a root from `job.point`, with the first trust radius `job.width`."""

    is_random = False

    problem: ProblemSpec[Box]

    def init(self, job: Job, last: Search | None) -> Search:
        descent = descents.init(self.problem, job.point, job.width)
        test, no, none = vanishing.init(self.problem), jnp.array(False), jnp.array(-1, int)
        variation = descent.sizes if last is None else last.variation
        as_logs = job.rules.logarithmic & self._begin_at_zero(job.point)
        adrift = jnp.array(self.problem.projected)
        return Search(descent, job.rules.persistent, as_logs, adrift, no, test, none, variation)

    def ask(self, context: Context, state: Search, draws: Draws) -> tuple[Search, Request]:
        problem = self._seen_by(state)
        tests = vanishing.ask(problem, state.test, state.descent)
        return state, Request(*choose(state.testing, tests, descents.ask(problem, state.descent)))

    def wants_derivatives(self, state: Search) -> Scalar:
        return ~state.testing & state.descent.wants_jacobian

    def tell(
        self, context: Context, state: Search, points: Array, told: Evaluated
    ) -> tuple[Search, Array]:
        problem = self._seen_by(state)
        if problem.projected:
            assert told.invariants is not None
            anew = ~state.adrift & (state.descent.iterations == 0) & told.charged[0]
            points = choose(anew, told.invariants[:, : problem.dimension], points)

        def descended(_: object) -> tuple[Search, Array]:
            descent = descents.tell(problem, state.descent, points, told)
            entry, aimed = _destination(problem, context, descent)
            merged = aimed & ~state.persistent
            over = descents.is_over(problem, descent)
            variation = vanishing.variation(state.variation, descent)
            testing = over & ~merged & vanishing.is_worthwhile(problem, descent, variation)
            if Kind.INTEGER in problem.geometry.space.kinds:
                onward = descents.released(problem, descent)
                held = jnp.any(onward.free & ~descent.free) & (descent.iterations > 0)
                goes_on = over & ~testing & held
                descent, over = choose(goes_on, onward, descent), over & ~goes_on
            new = state._replace(entry=choose(merged, entry, -1), variation=variation)
            if problem.projected:
                # Its points drift off the equalities, and a long way back costs a root its digits.
                anew = testing & state.adrift
                again = descents.init(problem, descent.point, jnp.array(RESOLVED, float))
                as_logs = context.stats.failed | _felt(problem, descent, variation)
                as_logs &= self._begin_at_zero(descent.point)
                settled = new._replace(adrift=jnp.array(False), as_logs=as_logs)
                descent, new = choose(anew, (again, settled), (descent, new))
                over, testing = over & ~anew, testing & ~anew
            new = new._replace(descent=descent, testing=testing)
            return new, merged | (over & ~testing)

        def tested(_: object) -> tuple[Search, Array]:
            test, over = vanishing.tell(problem, state.test, state.descent, told.values)
            return state._replace(test=test), over

        return when(state.testing, tested, when(~state.testing, descended, (state, state.testing)))

    def end(self, context: Context, state: Search, normal: Array) -> tuple[Search, LocalResult]:
        problem, descent = self._seen_by(state), state.descent
        passed = state.testing & vanishing.is_passed(problem, state.test, descent)
        level = state.testing & jnp.all(descent.residuals == 0)
        reason = choose(passed, Reason.CONVERGED, choose(level, Reason.PLATEAU, Reason.ABANDONED))
        return state, LocalResult.of(
            problem,
            uncertainty=unmeasured(),  # roots are not compared by value
            reason=choose(state.entry >= 0, Reason.MERGED, reason),
            point=descent.point,
            value=jnp.max(jnp.abs(descent.residuals)),
            width=descent.stride,
            entry=jnp.maximum(state.entry, 0),
            noise=state.test.allowed,
        )

    def _begin_at_zero(self, point: Array) -> Array:
        """(D,) the variables that can move by factors from this point."""
        space = self.problem.geometry.space
        return space.of_kind(Kind.PLAIN) & (space.low == 0) & (point > 0)

    def _seen_by(self, state: Search) -> ProblemSpec[Box]:
        geometry = self.problem.geometry._replace(as_logs=state.as_logs)
        return dataclasses.replace(self.problem, geometry=geometry)


def _felt(problem: ProblemSpec[Box], descent: Descent, variation: Array) -> Array:
    """(D,) the variables whose own size shows in some equation."""
    effects = jnp.abs(descent.jacobian) * problem.geometry.sizes(descent.point, 1)[:, None]
    return jnp.any(effects > problem.tolerance.rounding**0.5 * variation[None], axis=1)


def _destination(
    problem: ProblemSpec[Box], context: Context, descent: Descent
) -> tuple[Array, Array]:
    """The root nearest to where the descent moves, and whether it is certain to end there.

    Each variable must aim at it. One with generous bounds counts for nothing in a distance.
    """
    steps, move = context.archive.steps_from(problem.geometry, descent.point), descent.move
    entry, aimed = heading_for(steps, move, AIM)
    way = row(steps, entry)
    rounding = problem.tolerance.rounding**0.5 * problem.geometry.sizes(descent.point)
    aimed &= jnp.all(jnp.abs(way - move) <= _LOOSE_AIM * jnp.abs(way) + rounding)
    return entry, aimed & descent.is_aimed & (norm(move) < _LONGEST_AIM)
