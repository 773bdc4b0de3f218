"""BFGS as a solver, and what its local quadratic model says about where it ends.

A descent can come to rest on a kink, in noise, or on the floor of a narrow valley. So its end is
CONVERGED only after a perturbation test, or other proof. Otherwise it is UNPROVEN. In a flat
direction it passes that test by coming to rest at the same value.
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
from rsjax._core.lengths import LOCAL, RESOLVED, TINY
from rsjax._core.problem import ProblemSpec
from rsjax._core.solvers.bfgs import descent as descents
from rsjax._core.solvers.bfgs import ravine as ravines
from rsjax._core.solvers.bfgs.descent import Descent
from rsjax._core.solvers.bfgs.ravine import Ravine
from rsjax._core.solvers.bfgs.transform import BoundTransform
from rsjax._core.solvers.interface import Context, Job, LocalResult, Reason, Request, Solver
from rsjax._core.solvers.local import (
    AIM,
    MOST_FAILURES,
    PROMISE_MARGIN,
    ROUNDING_MARGIN,
    pushed,
    share_left,
)
from rsjax._core.tolerance import FINER
from rsjax._ops.control import Scalar, choose, row, when
from rsjax._ops.linalg import matmul, squared_norm
from rsjax._ops.random import Draws

_PROMISING = 1e-2  # an end may be above the threshold by this share of its fall, and still go on
_WIDEST_FALLBACK = 1e-2  # of a population that goes on from an end, which must stay in its basin
_DIFFERENCING = 200  # times below the curvature's share of eps^0.75 lies the differences' own error
_VANISHING = 1e4  # times what the rounding of a point does to a value of 0
_BLUR = 8  # times the promise, the rise within which the place of an end is unknown


class Rest(NamedTuple):
    """A point at which a descent has come to rest."""

    point: Array  # (D,) before the bound transform
    value: Scalar
    uncertainty: Uncertainty
    push: Scalar  # the length of the push that is testing it; 0 before the test


class Search(NamedTuple):
    """A job in progress."""

    descent: Descent
    ravine: Ravine
    origin: Array  # (D,) where it began
    place: Array  # (D,) the descent's point, in the cube
    persistent: Scalar
    thorough: Scalar
    continuing: Scalar  # whether it took over from another solver's best point
    rest: Rest
    returned: Scalar  # whether it has come back from the push
    retested: Scalar  # whether that push is a second one
    entry: Scalar  # the archive row at which it is certain to end; -1 if none


@dataclasses.dataclass(frozen=True)
class Bfgs(Solver[Search]):
    """A local search from `job.point`, whose first step is `job.width` long."""

    is_random = False

    problem: ProblemSpec[Cube]
    transform: BoundTransform

    def init(self, job: Job, last: Search | None) -> Search:
        geometry = self.problem.geometry
        place = geometry.space.snapped(job.point)
        factor = jnp.eye(len(place)) * (geometry.scale(place) * job.rules.scales)[None]
        descent = descents.init(self.problem, self.transform.inverse(place), factor, job.width)
        rest = Rest(descent.point, descent.value, unmeasured(), jnp.zeros(()))
        ravine, no, none = ravines.unknown(descent.point), jnp.array(False), jnp.array(-1, int)
        kind = job.rules.persistent, job.rules.persistent | job.rules.thorough, job.value < jnp.inf
        return Search(descent, ravine, place, place, *kind, rest, no, no, none)

    def ask(self, context: Context, state: Search, draws: Draws) -> tuple[Search, Request]:
        descent, points, mask = descents.ask(self.problem, state.descent)
        return state._replace(descent=descent), Request(self.transform(points), mask)

    def wants_derivatives(self, state: Search) -> Scalar | None:
        return state.descent.exact

    def tell(
        self, context: Context, state: Search, points: Array, told: Evaluated
    ) -> tuple[Search, Array]:
        problem, rest, testing = self.problem, state.rest, state.rest.push > 0
        tol = choose(testing, 0.0, problem.tolerance.given)
        scale = problem.geometry.scale(state.place)
        if told.derivatives is not None:
            slope = self.transform.slope(state.descent.trial_point)
            chain = slope / problem.geometry.scale(points[0])
            told = told._replace(derivatives=jax.tree.map(chain.__mul__, told.derivatives))
        descent = descents.tell(problem, state.descent, told, scale, tol)
        stepped = descent.iterations > state.descent.iterations
        ravine, descent = when(
            stepped & ravines.is_due(problem, descent) & ~testing,
            lambda pair: ravines.after_stretch(problem, scale, *pair),
            (state.ravine, descent),
        )
        bottom = descent.point - matmul(descent.slope, descent.factor)
        place, target = self.transform(jnp.stack([descent.point, bottom]))
        entry, certain = self._destination(context, descent, place, target)
        if problem.jac:
            certain &= ~_has_jac_failed(context)  # or else that minimum may be held a little off
        step_back = (rest.point - descent.point) / scale
        left = share_left(problem.geometry, place, step_back, rest.push)
        state = state._replace(
            descent=descent,
            ravine=ravine,
            place=place,
            returned=testing & (left < RESOLVED / math.sqrt(len(place))),
            entry=choose(certain & ~state.persistent, entry, -1),
        )
        over = descents.is_over(problem, descent, scale, tol)
        return state, state.returned | (state.entry >= 0) | over

    def end(self, context: Context, state: Search, normal: Array) -> tuple[Search, LocalResult]:
        problem, descent, tested = self.problem, state.descent, state.rest.push > 0
        scale, eps = problem.geometry.scale(state.place), jnp.finfo(normal.dtype).eps
        rest = self._rest(state, scale)
        best = choose(tested & (state.rest.value <= rest.value), state.rest, rest)
        point = problem.geometry.space.snapped(self.transform(best.point[None])[0])
        # An end that is hard to prove may be among ripples, where a population does better. So it
        # gets a closer look only once one has had its turn, and none is waiting to go on.
        trusted = state.thorough | ((context.threshold < jnp.inf) & ~state.continuing)
        trusted |= (state.ravine.leaps > 0) | (problem.invariants > 0)  # which are no ripples

        near_threshold = best.value - context.threshold <= _PROMISING * descent.fall
        promising = (near_threshold & (best.value < jnp.inf)) | state.persistent
        # With a `tol`, an end that is level with the best of the others needs no further proof.
        proven = jnp.abs(best.value - context.stats.best_end) < problem.tolerance.given / FINER
        flat = tested & ~state.returned & _is_as_low(descent, state.rest) & (trusted | problem.jac)
        # One push in a thousand goes straight up a valley's wall, so a new best end gets a second.
        record = best.value + best.uncertainty.error + context.tolerance < context.stats.best_end
        retests = state.returned & record & ~state.retested
        proven |= (state.returned & ~retests) | flat
        if descent.barrier is not None:
            proven |= promising & descent.barrier.is_holding
            promising |= best.value == jnp.inf  # another solver may reach the feasible region
        error, curvature = rest.uncertainty
        local = (rest.push < LOCAL) & (error < curvature * RESOLVED**2)
        testable = retests | (~tested & (local | _is_level(descent)) & (descent.fall > 0))

        reason = choose(
            promising, choose(testable, Reason.NOT_YET, Reason.UNPROVEN), Reason.ABANDONED
        )
        # A valley that it could not follow at all is too narrow for a population too.
        followed = (state.ravine.leaps > 0) | (state.thorough & (state.ravine.value < jnp.inf))
        width = jnp.clip(descent.stride, eps**0.4, _WIDEST_FALLBACK)
        end = LocalResult.of(
            problem,
            reason=choose(
                state.entry >= 0, Reason.MERGED, choose(proven, Reason.CONVERGED, reason)
            ),
            point=point,
            value=best.value,
            # At the edge of a region that is ruled out, a narrow population could only creep.
            width=choose(jnp.all(descent.trial < jnp.inf), width, _WIDEST_FALLBACK),
            entry=jnp.maximum(state.entry, 0),
            uncertainty=choose(state.returned, state.rest.uncertainty, rest.uncertainty),
            in_valley=choose(proven, flat, followed),
        )
        rest = choose(retests, state.rest, rest)
        push = pushed(problem.geometry, point, rest.push, normal) * scale
        returning = descents.resumed(problem, descent, rest.point + push, rest.push)
        onward = state._replace(descent=returning, rest=rest, retested=retests)

        # The error of forward differences can hide the slope of a narrow valley's floor.
        retries = (end.reason == Reason.UNPROVEN) & trusted & ~descent.central & (descent.fall > 0)
        again = descents.resumed(problem, descent, best.point, jnp.maximum(descent.stride, TINY))
        again = again._replace(central=jnp.array(True))
        if descent.exact is not None:
            # A gradient that is only a little wrong shows in nothing but steps that fail near the
            # end. Then differences finish the descent, as they do every one after a failed check.
            doubted = (descent.rejections >= MOST_FAILURES) | _has_jac_failed(context)
            doubted &= promising & ~(tested | proven) & (state.entry < 0) & (descent.iterations > 0)
            forward = again._replace(exact=jnp.array(False), central=descent.central)
            retries, again = choose(descent.exact, (doubted, forward), (retries, again))
        unfinished = state._replace(descent=again, rest=best._replace(push=jnp.zeros(())))
        going_on = end._replace(reason=jnp.array(Reason.NOT_YET))
        ravine, before = ravines.retreat(problem, scale, state.ravine, descent)
        strayed = ravines.has_strayed(state.ravine, descent) & ~tested & (state.entry < 0)
        unfinished = choose(strayed, state._replace(ravine=ravine, descent=before), unfinished)
        return choose(retries | strayed, (unfinished, going_on), (onward, end))

    def _rest(self, state: Search, scale: Array) -> Rest:
        """Where the descent is now, with a push that is far longer than the error in that place.

        The curvature is the model's least, or that of the whole way if that is less.
        """
        descent, eps = state.descent, jnp.finfo(scale.dtype).eps
        extent = jnp.sum((descent.factor / scale[None]) ** 2)  # the trace of the inverse Hessian
        way = squared_norm((state.place - state.origin) / scale)
        curvature = jnp.fmin(1 / (2 * extent), descent.fall / way)
        promise, rounding = descent.promise, descent.rounding
        error = jnp.maximum(eps**0.75 / (_DIFFERENCING * extent), PROMISE_MARGIN * promise)
        if descent.barrier is not None:
            held = PROMISE_MARGIN * descent.barrier.weight
            error = choose(descent.barrier.is_holding, held, error)
        blur = jnp.maximum(
            jnp.sqrt(_BLUR * jnp.maximum(promise, rounding) * extent), ROUNDING_MARGIN * eps**0.625
        )
        uncertainty = Uncertainty(jnp.maximum(error, ROUNDING_MARGIN * rounding), curvature)
        push = jnp.minimum(blur * (len(scale) ** 0.5 / RESOLVED), LOCAL)
        return Rest(descent.point, descent.value, uncertainty, push)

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


def _is_level(descent: Descent) -> Array:
    """Whether its slope is no more than rounding leaves. On a plateau there is none at all."""
    floor = PROMISE_MARGIN * len(descent.point) * descent.rounding
    return (descent.promise > 0) & (descent.promise < floor)


def _is_as_low(descent: Descent, earlier: Rest) -> Array:
    """Whether it has come to a smooth rest at the same value, as it does in a flat direction."""
    accurate = descent.central if descent.exact is None else descent.central | descent.exact
    slack = ROUNDING_MARGIN * descent.rounding + accurate * PROMISE_MARGIN * descent.promise
    values, eps = jnp.stack([descent.value, earlier.value]), jnp.finfo(slack.dtype).eps
    vanishes = jnp.all(jnp.abs(values) < _VANISHING * eps**2 * descent.fall)
    return vanishes | ((jnp.abs(descent.value - earlier.value) <= slack) & _is_level(descent))


def _has_jac_failed(context: Context) -> Array:
    """Whether the user's gradient has failed a check, in any descent."""
    assert context.stats.jac is not None
    return context.stats.jac.failures > 0
