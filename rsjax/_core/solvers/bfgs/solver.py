"""BFGS as a solver, and what its local quadratic model says about where it ends.

A descent can come to rest on a kink, in noise, or on the floor of a narrow valley. So its end is
CONVERGED only after a perturbation test, or other proof. Otherwise it is UNPROVEN.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rsjax._core.archive.table import heading_for
from rsjax._core.archive.uncertainty import Uncertainty, unmeasured
from rsjax._core.evaluations import Evaluated
from rsjax._core.geometry import Cube
from rsjax._core.lengths import LOCAL, RESOLVED
from rsjax._core.problem import Problem
from rsjax._core.solvers.bfgs import descent as descents
from rsjax._core.solvers.bfgs.descent import Descent
from rsjax._core.solvers.bfgs.fold import Fold
from rsjax._core.solvers.interface import Context, End, Job, Reason, Request, Solver, no_end
from rsjax._core.solvers.local import AIM, MOST_FAILURES, pushed, share_left
from rsjax._ops.control import Scalar, choose, row
from rsjax._ops.linalg import matmul, squared_norm
from rsjax._ops.random import Draws

_PROMISING = 1e-2  # an end may be above the bar by this share of its fall, and still go on


class Rest(NamedTuple):
    """A point at which a descent has come to rest."""

    point: Array  # (D,) before folding
    value: Scalar
    uncertainty: Uncertainty
    push: Scalar  # the length of the push that is testing it; 0 before the test


class Search(NamedTuple):
    """A job in progress."""

    descent: Descent
    origin: Array  # (D,) where it began
    place: Array  # (D,) the descent's point, folded
    persistent: Scalar
    rest: Rest
    returned: Scalar  # whether it has come back from the push
    entry: Scalar  # the archive row at which it is certain to end; -1 if none


@dataclasses.dataclass(frozen=True)
class Bfgs(Solver[Search]):
    """A local search from `job.point`, whose first step is `job.width` long."""

    is_random = False

    problem: Problem[Cube]
    fold: Fold

    def init(self, job: Job, last: Search | None) -> Search:
        geometry = self.problem.geometry
        place = geometry.space.snapped(job.point)
        factor = jnp.eye(len(place)) * geometry.scale(place)[None]
        descent = descents.init(self.problem, self.fold.inverse(place), factor, job.width)
        rest = Rest(descent.point, descent.value, unmeasured(), jnp.zeros(()))
        no, none = jnp.array(False), jnp.array(-1, int)
        return Search(descent, place, place, job.rules.persistent, rest, no, none)

    def ask(self, context: Context, state: Search, draws: Draws) -> tuple[Search, Request]:
        descent, points, mask = descents.ask(self.problem, state.descent)
        return state._replace(descent=descent), Request(self.fold(points), mask)

    def wants_derivatives(self, state: Search) -> Scalar:
        return state.descent.exact

    def tell(
        self, context: Context, state: Search, points: Array, told: Evaluated
    ) -> tuple[Search, Array]:
        problem, rest, testing = self.problem, state.rest, state.rest.push > 0
        tol = choose(testing, 0.0, problem.tolerance.given)
        scale = problem.geometry.scale(state.place)
        if told.derivatives is not None:
            chain = self.fold.slope(state.descent.trial_point) / problem.geometry.scale(points[0])
            told = told._replace(derivatives=jax.tree.map(chain.__mul__, told.derivatives))
        descent = descents.tell(problem, state.descent, told, scale, tol)
        bottom = descent.point - matmul(descent.slope, descent.factor)
        place, target = self.fold(jnp.stack([descent.point, bottom]))
        entry, certain = self._destination(context, descent, place, target)
        if problem.jac:
            certain &= ~_has_jac_failed(context)  # or else that minimum may be held a little off
        step_back = (rest.point - descent.point) / scale
        left = share_left(problem.geometry, place, step_back, rest.push)
        state = state._replace(
            descent=descent,
            place=place,
            returned=testing & (left < RESOLVED / math.sqrt(len(place))),
            entry=choose(certain & ~state.persistent, entry, -1),
        )
        return state, state.returned | (state.entry >= 0) | descents.is_over(
            problem, descent, scale, tol
        )

    def end(self, context: Context, state: Search, normal: Array) -> tuple[Search, End]:
        problem, descent, tested = self.problem, state.descent, state.rest.push > 0
        scale = problem.geometry.scale(state.place)
        rest = self._rest(state, scale)
        best = choose(tested & (state.rest.value <= rest.value), state.rest, rest)
        point = problem.geometry.space.snapped(self.fold(best.point[None])[0])

        near_bar = best.value - context.bar <= _PROMISING * descent.fall
        promising = (near_bar & (best.value < jnp.inf)) | state.persistent
        # With a `tol`, an end that is level with the best of the others needs no further proof.
        proven = jnp.abs(best.value - context.seen.best_end) < problem.tolerance.given / 10
        proven |= state.returned
        if descent.barrier is not None:
            proven |= promising & descent.barrier.is_holding
            promising |= best.value == jnp.inf  # another solver may reach the feasible region
        error, curvature = rest.uncertainty
        local = (rest.push < LOCAL) & (error < curvature * RESOLVED**2)
        testable = ~tested & local & (descent.fall > 0)

        reason = choose(
            promising, choose(testable, Reason.NOT_YET, Reason.UNPROVEN), Reason.ABANDONED
        )
        width = jnp.clip(descent.stride, jnp.finfo(point.dtype).eps ** 0.4, LOCAL / 2)
        end = no_end(problem)._replace(
            reason=choose(
                state.entry >= 0, Reason.MERGED, choose(proven, Reason.CONVERGED, reason)
            ),
            point=point,
            value=best.value,
            # At the edge of a region that is ruled out, a narrow population could only creep.
            width=choose(jnp.all(descent.trial < jnp.inf), width, LOCAL / 2),
            entry=jnp.maximum(state.entry, 0),
            uncertainty=choose(state.returned, state.rest.uncertainty, rest.uncertainty),
        )
        push = pushed(problem.geometry, point, rest.push, normal) * scale
        returning = descents.resumed(problem, descent, rest.point + push, rest.push)
        onward = state._replace(descent=returning, rest=rest)
        if not problem.jac:
            return onward, end
        # A gradient that is only a little wrong shows in nothing but steps that fail near the end.
        # Then differences finish the descent, as they do every one once it has failed a check.
        doubted = (descent.rejections >= MOST_FAILURES) | _has_jac_failed(context)
        unsettled = promising & ~(tested | proven) & (state.entry < 0) & (descent.iterations > 0)
        again = descents.resumed(problem, descent, descent.point, descent.stride)
        unfinished = state._replace(descent=again._replace(exact=False))
        return choose(
            descent.exact & doubted & unsettled,
            (unfinished, end._replace(reason=Reason.NOT_YET)),
            (onward, end),
        )

    def _rest(self, state: Search, scale: Array) -> Rest:
        """Where the descent is now, with a push that is far longer than the error in that place.

        The curvature is the model's least, or that of the whole way if that is less.
        """
        descent, eps = state.descent, jnp.finfo(scale.dtype).eps
        extent = jnp.sum((descent.factor / scale[None]) ** 2)  # the trace of the inverse Hessian
        way = squared_norm((state.place - state.origin) / scale)
        curvature = jnp.fmin(1 / (2 * extent), descent.fall / way)
        promise, rounding = descent.promise, descent.rounding
        error = jnp.maximum(eps**0.75 / (200 * extent), 100 * promise)
        if descent.barrier is not None:
            error = choose(descent.barrier.is_holding, 100 * descent.barrier.weight, error)
        blur = jnp.maximum(jnp.sqrt(8 * jnp.maximum(promise, rounding) * extent), 10 * eps**0.625)
        uncertainty = Uncertainty(jnp.maximum(error, 10 * rounding), curvature)
        return Rest(
            descent.point, descent.value, uncertainty, blur * (len(scale) ** 0.5 / RESOLVED)
        )

    def _destination(
        self, context: Context, descent: Descent, place: Array, target: Array
    ) -> tuple[Array, Array]:
        """The minimum nearest to the model's `target`, and whether that has its place and value.

        Minima that lie close together look like a single one from afar, but not like a quadratic.
        """
        geometry, archive, promise = self.problem.geometry, context.archive, descent.promise
        steps, scale = archive.steps_from(geometry, place), geometry.scale(place)
        move = (target - place) / scale
        entry, aimed = heading_for(steps, move, AIM)
        step, value = row((steps, archive.values), entry)
        apart, above = squared_norm(step), descent.value - value
        aimed &= (apart < LOCAL**2) & (jnp.abs(above - promise) < AIM * above)
        # In a narrow valley a near miss may be the next valley: it must be inside the contour.
        aimed &= jnp.all(
            ((step - move) * scale) ** 2 <= 2 * promise * jnp.sum(descent.factor**2, 0)
        )
        there = (apart < jnp.finfo(place.dtype).eps ** 0.75) & (above >= 0)
        return entry, (descent.iterations > 2) & (aimed | there)


def _has_jac_failed(context: Context) -> Array:
    """Whether the user's gradient has failed a check, in any descent."""
    assert context.seen.jac is not None
    return context.seen.jac.failures > 0
