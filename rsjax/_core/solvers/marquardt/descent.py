"""A Levenberg–Marquardt descent on residuals, with finite differences and Broyden's updates.

If the user gives the Jacobian, that takes their place until it fails.

Each equation is divided by the size of its own slope, so its units drop out. A step is accepted if
the residuals fall, or if the correction that they call for does (Deuflhard's natural monotonicity),
which no mixing of the equations changes. From an infeasible point the descent first seeks a zero of
the violation, and overshoots it. Integers stay as they are until it is `released`.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rsjax._core.derivatives import CHECKED_ROWS, check_steps
from rsjax._core.evaluations import Evaluated
from rsjax._core.geometry import Box
from rsjax._core.lengths import WIDEST
from rsjax._core.problem import ProblemSpec
from rsjax._core.solvers.local import MOST_FAILURES, most_iterations
from rsjax._core.solvers.marquardt import steps
from rsjax._core.space import Kind
from rsjax._ops.control import Scalar, choose, when
from rsjax._ops.linalg import damped_least_squares, matmul, norm, squared_norm, total

BROYDEN = 0.5  # after a step that shrinks the residuals this much, the Jacobian is only updated
_DIFFERENCE = 1e-2  # as a share of the last step
_SLOW = 0.95  # a step that leaves more of the residuals, and does not gather speed
_STEADY = 0.7  # a step that leaves less of the residuals, and yet more of the correction
_SURE = 4  # such steps, after which the Jacobian is always measured and the steps are doubled
_RANGES = 100  # a range that is wider than so many times its variable is taken to be generous
_CLIMBS = 20  # steps that may count as progress by their correction alone
_GATHERING = 1.5  # a step that is this much longer than the last gathers speed
_BACKTRACK, _RETREAT = 0.3, 0.5  # what is kept of a step that fails; or that has no value


class Descent(NamedTuple):
    """Its next batch is the differences that are `pending`, or else one trial point."""

    point: Array  # (D,) the last one accepted
    residuals: Array  # (m,) there; inf before the first
    feasible: Scalar  # if not, `residuals` holds the violation
    free: Array  # (D,) the variables that it may move
    jacobian: Array  # (D, m)
    pending: Array  # (D,) the variables whose differences are due
    flipped: Scalar  # whether those are a second try, on the other side
    fresh: Scalar  # whether the Jacobian has been measured since the last step
    scales: Array  # (m,) by which the residuals are divided
    sizes: Array  # (m,) the first of those: about how much each equation varies in the box
    move: Array  # (D,) to the trial point
    correction: Scalar  # the length of the move that the linear model calls for
    steady_steps: Scalar  # since a measured Jacobian last called for a much shorter one
    radius: Scalar  # of trust
    stride: Scalar  # the length of the last step
    left: Scalar  # the share of the residuals that it left
    rejections: Scalar  # of this step
    slow_steps: Scalar
    climbs: Scalar
    iterations: Scalar  # points accepted
    exact: Scalar | None  # only with the user's Jacobian: whether that has not failed yet

    @property
    def is_aimed(self) -> Array:
        """Whether `move` is a step towards a root."""
        return self.feasible & (self.iterations > 0) & ~jnp.any(self.pending)

    @property
    def wants_jacobian(self) -> Array:
        """Whether the next batch needs the user's."""
        assert self.exact is not None
        return self.exact & ~jnp.any(self.pending)


def init(problem: ProblemSpec[Box], point: Array, radius: Array) -> Descent:
    """A descent whose first batch is `point`."""
    zero, no, flat = jnp.zeros((), int), jnp.array(False), jnp.zeros(problem.equations)
    return Descent(
        point=point,
        residuals=flat + jnp.inf,
        feasible=no,
        free=problem.geometry.movable(point),
        jacobian=jnp.zeros((len(point), problem.equations)),
        pending=jnp.zeros(len(point), bool),
        flipped=no,
        fresh=no,
        scales=flat,
        sizes=flat,
        move=jnp.zeros_like(point),
        correction=jnp.array(jnp.inf, float),
        steady_steps=zero,
        radius=radius,
        stride=radius,
        left=jnp.zeros(()),
        rejections=zero,
        slow_steps=zero,
        climbs=zero,
        iterations=zero,
        exact=jnp.array(True) if problem.jac else None,
    )


def released(problem: ProblemSpec[Box], old: Descent) -> Descent:
    """A descent that goes on from the end of this one, and may move the integers too."""
    return _begun(
        problem, old._replace(free=old.free | (steps.cells(problem) > 0), radius=jnp.array(WIDEST))
    )


def ask(problem: ProblemSpec[Box], descent: Descent) -> tuple[Array, Array]:
    """The next batch, and which of its rows are needed."""
    index, sloping, point = jnp.arange(problem.rows), jnp.any(descent.pending), descent.point
    pending = jnp.pad(descent.pending, (0, len(index) - len(point)))
    trial = steps.moved(problem, point, descent.move[None])[0]
    # A variable that cancels to within the error of the Jacobian is tried at exactly 0.
    space, error = problem.geometry.space, jnp.finfo(point.dtype).eps ** 0.4
    reach = norm(descent.move) * problem.geometry.spans(point)
    before = jnp.where(point == 0, reach, jnp.abs(point))
    cancels = (jnp.abs(trial) < error * before) & (space.low <= 0) & (space.high >= 0)
    if problem.geometry.as_logs is not None:
        cancels &= ~problem.geometry.as_logs
    trial, count = jnp.where(cancels, 0, trial), 1
    trials = trial[None]
    if descent.exact is not None:  # it is checked at the first feasible point
        axes = jnp.eye(len(point)) * problem.geometry.movable(point)[None]
        trials = problem.geometry.moved(trial, check_steps(problem, axes, descent.stride))
        count = choose(descent.exact & ~descent.feasible, CHECKED_ROWS, 1)
    return (
        jnp.where(sloping, _differences(problem, descent), trials),
        jnp.where(sloping, pending, index < count),
    )


def tell(problem: ProblemSpec[Box], descent: Descent, points: Array, told: Evaluated) -> Descent:
    """Take the residuals of what `ask` gave."""
    first, sloping = jnp.arange(problem.equations) == 0, jnp.any(descent.pending)
    violations, feasible = jnp.where(first[None], told.violations[:, None], 0), told.charged[0]
    rows = jnp.where(descent.feasible, told.values, violations)
    residuals = jnp.where(feasible, told.values[0], rows[0])
    descent = when(sloping, lambda old: _sloped(problem, old, points, rows), descent)
    descent = when(
        ~sloping, lambda old: _stepped(problem, old, points[0], residuals, feasible), descent
    )
    if descent.exact is not None and told.derivatives is not None:
        taken = descent.exact & ~sloping & feasible & jnp.all(descent.point == points[0])
        descent = choose(taken, _with_jacobian(problem, descent, told.derivatives.values), descent)
    due = ~jnp.any(descent.pending) & (descent.rejections == 0)
    return when(due, partial(_aimed, problem), descent)


def is_over(problem: ProblemSpec[Box], descent: Descent) -> Array:
    """Whether the descent has come to rest, or is getting nowhere."""
    rounding = jnp.finfo(descent.point.dtype).eps * problem.geometry.sizes(descent.point)
    rounding = jnp.where(steps.cells(problem) > 0, steps.cells(problem) / 2, rounding)
    still = ~jnp.any(descent.pending) & ~jnp.any(jnp.abs(descent.move) > rounding)
    stuck = jnp.maximum(descent.rejections, descent.slow_steps) >= MOST_FAILURES
    return (
        still
        | stuck
        | jnp.all(descent.residuals == 0)
        | (descent.iterations > most_iterations(problem))
    )


def blocked(problem: ProblemSpec[Box], descent: Descent) -> Array:
    """(D,) which variables a bound keeps from going downhill."""
    space, point = problem.geometry.space, descent.point
    outward = jnp.where(_uphill(descent) > 0, point <= space.low, point >= space.high)
    return outward & ~space.of_kind(Kind.PERIODIC)


def _uphill(descent: Descent) -> Array:
    return total(descent.jacobian * (descent.residuals / descent.scales / descent.scales)[None])


def _begun(problem: ProblemSpec[Box], old: Descent) -> Descent:
    """A descent that knows only the residuals at its point."""
    return init(problem, old.point, jnp.asarray(old.radius, float))._replace(
        residuals=old.residuals,
        feasible=old.feasible,
        free=old.free,
        pending=old.free,
        iterations=jnp.ones((), int),
        exact=old.exact,
    )


def _with_jacobian(problem: ProblemSpec[Box], old: Descent, jacobian: Array) -> Descent:
    """Enter the user's Jacobian at the descent's point. Integers still need their differences."""
    exact = jnp.all(jnp.isfinite(jacobian))
    known = exact & problem.geometry.movable(old.point)
    return old._replace(
        jacobian=jnp.where(known[:, None], jacobian, old.jacobian),
        pending=old.pending & ~known,
        fresh=old.fresh | ~jnp.any(old.free & ~known),
        exact=exact,
    )


def _differences(problem: ProblemSpec[Box], descent: Descent) -> Array:
    """Each is short beside the last step, and beside its variable's own size."""
    sizes, cells = problem.geometry.sizes(descent.point), steps.cells(problem)
    # Residuals that do not vanish multiply the rounding in a difference.
    least = (
        problem.tolerance.rounding**0.5 if problem.squares else jnp.finfo(sizes.dtype).eps ** 0.75
    )
    least *= sizes
    own = jnp.maximum(sizes, steps.sizes_of_terms(problem, descent.point))
    most = problem.tolerance.rounding ** (1 / 3) * jnp.minimum(_RANGES * own, 1)
    lengths = jnp.maximum(jnp.minimum(_DIFFERENCE * descent.stride, most), least)
    lengths = jnp.where(cells > 0, cells, lengths)
    return steps.along_axes(problem, descent.point, jnp.where(descent.flipped, -lengths, lengths))


def _sloped(problem: ProblemSpec[Box], old: Descent, points: Array, residuals: Array) -> Descent:
    """Enter the differences. One that met no finite value is tried once more."""
    count = len(old.point)
    lengths = total(steps.steps_to(problem, old.point, points[:count]))
    slopes = (residuals[:count] - old.residuals[None]) / lengths[:, None]
    sound = jnp.all(jnp.isfinite(slopes), axis=1)
    pending = old.pending & ~sound & ~old.flipped
    slopes = jnp.where(sound[:, None], slopes, 0)
    return old._replace(
        jacobian=jnp.where(old.pending[:, None], slopes, old.jacobian),
        pending=pending,
        flipped=jnp.any(pending),
        fresh=jnp.array(True),
    )


def _stepped(
    problem: ProblemSpec[Box], old: Descent, point: Array, residuals: Array, feasible: Array
) -> Descent:
    """Accept the trial point, or else measure the Jacobian or shorten the step."""
    finite = jnp.all(jnp.isfinite(residuals))
    left = norm(residuals / old.scales) / norm(old.residuals / old.scales)
    natural = when(
        (left > _SLOW) & finite & (old.climbs < _CLIMBS) & (problem.dimension > 1),
        lambda _: norm(_solved(old, old.free, residuals)) / old.correction,
        jnp.array(jnp.inf, float),
    )
    step = steps.steps_to(problem, old.point, point[None])[0]
    surprise, stride = residuals - old.residuals - matmul(step, old.jacobian), norm(step)
    # Towards a pole the steps get shorter, and yet each gains more.
    slow = (
        (left > _SLOW)
        & ~(natural < _SLOW)
        & (stride < _GATHERING * old.stride)
        & (left >= old.left)
    )
    # Residuals that stay large keep the damping high, unless the radius can outgrow the steps.
    widest = jnp.inf if problem.squares else _widest(problem)
    accepted = old._replace(
        point=point,
        residuals=residuals,
        jacobian=old.jacobian + (step / squared_norm(step))[:, None] * surprise[None],
        pending=old.free & ((left > BROYDEN) | (old.steady_steps >= _SURE)),
        fresh=jnp.array(False),
        radius=jnp.where(old.rejections > 0, stride, jnp.minimum(2 * old.radius, widest)),
        stride=stride,
        left=left,
        rejections=jnp.zeros((), int),
        slow_steps=old.slow_steps + (slow & old.fresh).astype(int),
        climbs=old.climbs + ((left > _SLOW) & (natural < _SLOW)).astype(int),
        iterations=old.iterations + 1,
    )
    rejected = old._replace(
        move=old.move * jnp.where(finite, _BACKTRACK, _RETREAT),
        pending=old.free & ~old.fresh & (old.iterations > 0),
        rejections=old.rejections + (old.fresh | (old.iterations == 0)).astype(int),
    )
    begun = _begun(problem, old._replace(point=point, residuals=residuals, feasible=feasible))
    anew = finite & ((old.iterations == 0) | (feasible & ~old.feasible))
    return choose(anew, begun, choose((left < 1) | (natural < _SLOW), accepted, rejected))


def _aimed(problem: ProblemSpec[Box], descent: Descent) -> Descent:
    """Solve for the move, and again without each variable that a bound or a lattice holds."""
    scales = jnp.maximum(jnp.max(jnp.abs(descent.jacobian), axis=0), jnp.abs(descent.residuals))
    if problem.squares:
        scales = jnp.full_like(scales, jnp.max(scales))
    sizes = jnp.where(descent.sizes > 0, descent.sizes, scales)
    descent = descent._replace(scales=jnp.where(scales > 0, scales, jnp.inf), sizes=sizes)
    space, cells, point = problem.geometry.space, steps.cells(problem), descent.point
    uphill, at_bound = _uphill(descent), blocked(problem, descent)

    def solve(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        def again(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            held = jnp.where(carry[1], 0, carry[2])
            residuals = descent.residuals + matmul(held, descent.jacobian)
            move = held + _solved(descent, carry[1], residuals)
            move *= jnp.where(descent.feasible | ~carry[1], 1, 2)
            outward = at_bound & (move * uphill < 0)
            whole = steps.in_cells(problem, move[None])[0] * cells if space.kinds else 0 * move
            move = jnp.where(outward, 0, jnp.where(cells > 0, whole, move))
            stopped = carry[1] & (outward | (cells > 0))
            return jnp.any(stopped), carry[1] & ~stopped, move

        return when(carry[0], again, carry)

    move = lax.fori_loop(0, 3, solve, (jnp.array(True), descent.free, 0 * point))[2]
    # Down an exponential the steps stay alike for hundreds of iterations, so they are doubled.
    steady = (descent.left < _STEADY) & (norm(move) > _STEADY * descent.correction)
    count = jnp.where(steady, descent.steady_steps + 1, descent.steady_steps * ~descent.fresh)
    factor = jnp.exp2(jnp.maximum(count - _SURE, 0).astype(float))
    if problem.squares:
        factor = jnp.minimum(factor, _widest(problem) / norm(move))
    return descent._replace(move=factor * move, correction=norm(move), steady_steps=count)


def _widest(problem: ProblemSpec[Box]) -> float:
    return WIDEST * max(1, problem.dimension**0.5 / 2)


def _solved(descent: Descent, free: Array, residuals: Array) -> Array:
    """The move of the `free` variables that undoes these residuals, with the descent's damping.

    That follows its own residuals (Fan and Yuan, 2005), which copes with singular roots. Where they
    hardly change it follows their gradient, so that the move still reaches the radius.
    """
    scales, eps = descent.scales, jnp.finfo(residuals.dtype).eps
    jacobian = jnp.where(free[:, None], descent.jacobian / scales[None], 0)
    own = descent.residuals / scales
    gradient = norm(total(jacobian * own[None]))
    damping = jnp.minimum(norm(own) / (2 * descent.radius), jnp.sqrt(gradient / descent.radius))
    return damped_least_squares(jacobian, -residuals / scales, jnp.maximum(damping, eps))
