"""Whether the residuals at a point are zero, as far as arithmetic can tell and in any units.

Each variable is moved by a tiny δ and by 2.6δ. The first differences show what rounding the point
can do to an equation. The second show its own noise, and the flatness of a multiple root. A
residual that neither explains is a near miss.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rsjax._core.geometry import Box
from rsjax._core.lengths import RESOLVED
from rsjax._core.problem import Problem
from rsjax._core.solvers.marquardt.descent import Descent, along_axes, magnitudes
from rsjax._ops.control import Scalar

# A residual above this share of its equation's size is no root, even beside a jump.
_LARGEST = 1e-4
# An equation that shows no change is computed coarsely, so δ grows by this factor.
_WIDENING = 100
_FARTHER = 2.618  # far from any simple fraction, so that rounded values never look straight


class Test(NamedTuple):
    """A test in progress."""

    widening: Scalar  # of δ
    halfway: Scalar  # whether the batch at δ is in
    first: Array  # (D, m) the differences there
    allowed: Array  # (m,) the largest residuals that count as zero; 0 until a change is seen


def init(problem: Problem[Box]) -> Test:
    """A test that has seen nothing."""
    first, flat = jnp.zeros((problem.dimension, problem.equations)), jnp.zeros(problem.equations)
    return Test(jnp.ones(()), jnp.array(False), first, flat)


def is_worthwhile(problem: Problem[Box], end: Descent) -> Array:
    """Whether the end of a descent may be a root."""
    limits = jnp.where(problem.tolerance.adaptive, _LARGEST * end.sizes, problem.tolerance.given)
    return end.feasible & jnp.all(jnp.abs(end.residuals) <= limits)


def ask(problem: Problem[Box], test: Test, end: Descent) -> tuple[Array, Array]:
    """The next batch, and which of its rows are needed."""
    lengths = _lengths(problem, test, end) * jnp.where(test.halfway, _FARTHER, 1)
    points, movable = along_axes(problem, end.point, lengths), problem.geometry.movable(end.point)
    return points, jnp.pad(movable, (0, len(points) - len(movable)))


def tell(problem: Problem[Box], test: Test, end: Descent, residuals: Array) -> tuple[Test, Array]:
    """Take the residuals of what `ask` gave, and say whether the test is over."""
    changes = residuals[: len(end.point)] - end.residuals[None]
    first, second = (
        jnp.where(jnp.isfinite(a), jnp.abs(a), 0)
        for a in (test.first, changes - _FARTHER * test.first)
    )
    lengths = _lengths(problem, test, end)
    rounding = problem.tolerance.rounding**0.75 * magnitudes(problem, end.point) / lengths
    allowed = jnp.sum(8 * second + rounding[:, None] * first, axis=0)
    allowed = jnp.where(test.halfway & (test.allowed == 0), allowed, test.allowed)
    over = jnp.all(allowed > 0) | (_WIDENING * jnp.min(lengths) > RESOLVED)
    widening = jnp.where(test.halfway, _WIDENING, 1) * test.widening
    test = Test(widening, ~test.halfway, changes, allowed)
    return test, over & ~test.halfway


def is_passed(problem: Problem[Box], test: Test, end: Descent) -> Array:
    """Whether the residuals are zero. With a `tol`, being worthwhile is enough."""
    return jnp.all(jnp.abs(end.residuals) <= test.allowed) | jnp.logical_not(
        problem.tolerance.adaptive
    )


def _lengths(problem: Problem[Box], test: Test, end: Descent) -> Array:
    sizes = magnitudes(problem, end.point)
    lengths = jnp.sqrt(problem.tolerance.rounding * sizes * jnp.minimum(sizes, 1))
    return jnp.minimum(test.widening * lengths, jnp.maximum(lengths, RESOLVED))
