"""A Levenberg–Marquardt descent on residuals, with finite differences and Broyden's updates.

Each equation is divided by the size of its own slope, so its units drop out. Points are held in the
user's box, and steps in units of its `spans`. From an infeasible point the descent first seeks a
zero of the violation, and overshoots it.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rsjax._core.evaluations import Evaluated
from rsjax._core.geometry import Box
from rsjax._core.lengths import WIDEST
from rsjax._core.problem import Problem
from rsjax._core.solvers.local import MOST_FAILURES, most_iterations
from rsjax._core.space import Kind
from rsjax._ops.control import Scalar, choose, when
from rsjax._ops.linalg import damped_least_squares, matmul, norm, squared_norm, total

BROYDEN = 0.5  # after a step that shrinks the residuals this much, the Jacobian is only updated
_DIFFERENCE = 1e-2  # as a share of the last step
_SLOW = 0.95  # a step that leaves more of the residuals, and does not gather speed


class Descent(NamedTuple):
    """Its next batch is the differences that are `pending`, or else one trial point."""

    point: Array  # (D,) the last one accepted
    residuals: Array  # (m,) there; inf before the first
    feasible: Scalar  # if not, `residuals` holds the violation
    jacobian: Array  # (D, m)
    pending: Array  # (D,) the variables whose differences are due
    flipped: Scalar  # whether those are a second try, on the other side
    fresh: Scalar  # whether the Jacobian has been measured since the last step
    scales: Array  # (m,) by which the residuals are divided
    sizes: Array  # (m,) the first of those: about how much each equation varies in the box
    move: Array  # (D,) to the trial point
    radius: Scalar  # of trust
    stride: Scalar  # the length of the last step
    rejections: Scalar  # of this step
    slow_steps: Scalar
    iterations: Scalar  # points accepted

    @property
    def is_aimed(self) -> Array:
        """Whether `move` is a step towards a root."""
        return self.feasible & (self.iterations > 0) & ~jnp.any(self.pending)


def init(problem: Problem[Box], point: Array, radius: Array) -> Descent:
    """A descent whose first batch is `point`."""
    zero, no, flat = jnp.zeros((), int), jnp.array(False), jnp.zeros(problem.equations)
    return Descent(
        point=point,
        residuals=flat + jnp.inf,
        feasible=no,
        jacobian=jnp.zeros((len(point), problem.equations)),
        pending=jnp.zeros(len(point), bool),
        flipped=no,
        fresh=no,
        scales=flat,
        sizes=flat,
        move=jnp.zeros_like(point),
        radius=radius,
        stride=radius,
        rejections=zero,
        slow_steps=zero,
        iterations=zero,
    )


def along_axes(problem: Problem[Box], point: Array, lengths: Array) -> Array:
    """A batch that moves one variable in each row, towards the middle of its range."""
    space = problem.geometry.space
    lengths = jnp.where(point - space.low > space.high - point, -lengths, lengths)
    return space.moved(point, jnp.eye(problem.rows, len(point)) * lengths[None])


def magnitudes(problem: Problem[Box], point: Array) -> Array:
    """Each variable's size over its span, which sets its rounding. Near 0 that of f takes over."""
    spans = problem.geometry.space.spans(point)
    return jnp.maximum(jnp.abs(point) / jnp.where(spans > 0, spans, 1), 1e-3)


def ask(problem: Problem[Box], descent: Descent) -> tuple[Array, Array]:
    """The next batch, and which of its rows are needed."""
    index, sloping = jnp.arange(problem.rows), jnp.any(descent.pending)
    pending = jnp.pad(descent.pending, (0, len(index) - len(descent.point)))
    trial = problem.geometry.space.moved(descent.point, descent.move[None])
    return (
        jnp.where(sloping, _differences(problem, descent), trial),
        jnp.where(sloping, pending, index == 0),
    )


def tell(problem: Problem[Box], descent: Descent, points: Array, told: Evaluated) -> Descent:
    """Take the residuals of what `ask` gave."""
    first = jnp.arange(problem.equations) == 0
    violations = jnp.where(first[None], told.violations[:, None], 0)
    sloped = _sloped(problem, descent, points, jnp.where(descent.feasible, told.values, violations))
    feasible = told.charged[0]
    residuals = jnp.where(feasible | descent.feasible, told.values[0], violations[0])
    stepped = _stepped(problem, descent, points[0], residuals, feasible)
    descent = choose(jnp.any(descent.pending), sloped, stepped)
    due = ~jnp.any(descent.pending) & (descent.rejections == 0)
    return when(due, partial(_aimed, problem), descent)


def is_over(problem: Problem[Box], descent: Descent) -> Array:
    """Whether the descent has come to rest, or is getting nowhere."""
    rounding = jnp.finfo(descent.point.dtype).eps * magnitudes(problem, descent.point)
    still = ~jnp.any(descent.pending) & ~jnp.any(jnp.abs(descent.move) > rounding)
    stuck = jnp.maximum(descent.rejections, descent.slow_steps) >= MOST_FAILURES
    return (
        still
        | stuck
        | jnp.all(descent.residuals == 0)
        | (descent.iterations > most_iterations(problem))
    )


def _differences(problem: Problem[Box], descent: Descent) -> Array:
    least = jnp.finfo(descent.point.dtype).eps ** 0.75 * magnitudes(problem, descent.point)
    most = problem.tolerance.rounding ** (1 / 3)
    lengths = jnp.maximum(jnp.minimum(_DIFFERENCE * descent.stride, most), least)
    return along_axes(problem, descent.point, jnp.where(descent.flipped, -lengths, lengths))


def _sloped(problem: Problem[Box], old: Descent, points: Array, residuals: Array) -> Descent:
    """Enter the differences. One that met no finite value is tried once more."""
    count = len(old.point)
    lengths = total(problem.geometry.steps_to(old.point, points[:count]))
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
    problem: Problem[Box], old: Descent, point: Array, residuals: Array, feasible: Array
) -> Descent:
    """Accept the trial point, or else measure the Jacobian or shorten the step."""
    movable, finite = problem.geometry.movable(point), jnp.all(jnp.isfinite(residuals))
    left = norm(residuals / old.scales) / norm(old.residuals / old.scales)
    step = problem.geometry.steps_to(old.point, point[None])[0]
    surprise = residuals - old.residuals - matmul(step, old.jacobian)
    slow = (left > _SLOW) & (norm(step) < 1.5 * old.stride) & old.fresh
    accepted = old._replace(
        point=point,
        residuals=residuals,
        jacobian=old.jacobian + (step / squared_norm(step))[:, None] * surprise[None],
        pending=movable & (left > BROYDEN),
        fresh=jnp.array(False),
        radius=jnp.where(old.rejections > 0, norm(step), jnp.minimum(2 * old.radius, WIDEST)),
        stride=norm(step),
        rejections=jnp.zeros((), int),
        slow_steps=old.slow_steps + slow.astype(int),
        iterations=old.iterations + 1,
    )
    rejected = old._replace(
        move=old.move * jnp.where(finite, 0.3, 0.5),
        pending=movable & ~old.fresh & (old.iterations > 0),
        rejections=old.rejections + (old.fresh | (old.iterations == 0)).astype(int),
    )
    begun = init(problem, point, old.radius)._replace(
        residuals=residuals, feasible=feasible, pending=movable, iterations=jnp.ones((), int)
    )
    anew = finite & ((old.iterations == 0) | (feasible & ~old.feasible))
    return choose(anew, begun, choose(left < 1, accepted, rejected))


def _aimed(problem: Problem[Box], descent: Descent) -> Descent:
    """The damping follows the residuals (Fan and Yuan, 2005), which copes with singular roots."""
    scales = jnp.maximum(jnp.max(jnp.abs(descent.jacobian), axis=0), jnp.abs(descent.residuals))
    sizes = jnp.where(descent.sizes > 0, descent.sizes, scales)
    scales = jnp.where(scales > 0, scales, jnp.inf)
    jacobian, residuals = descent.jacobian / scales[None], descent.residuals / scales

    space, uphill = problem.geometry.space, total(jacobian * residuals[None])
    held = jnp.where(uphill > 0, descent.point <= space.low, descent.point >= space.high)
    jacobian = jnp.where((held & ~space.of_kind(Kind.PERIODIC))[:, None], 0, jacobian)
    damping = jnp.maximum(norm(residuals) / (2 * descent.radius), jnp.finfo(scales.dtype).eps)
    move = damped_least_squares(jacobian, -residuals, damping)
    return descent._replace(
        scales=scales, sizes=sizes, move=jnp.where(descent.feasible, 1, 2) * move
    )
