"""Whether the residuals at a point are zero, as far as arithmetic can tell and in any units.

Each variable is moved by a tiny δ and by 2.6δ. The first differences show what rounding the point
can do to an equation. The second show its own noise, and the flatness of a multiple root. A
residual that neither explains is a near miss.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rsjax._core.config import Config
from rsjax._core.roots.marquardt import Marquardt, along_axes, magnitudes

# A residual above this share of its equation's size is no root, even beside a jump.
_LARGEST = 1e-4
# An equation that shows no change is computed coarsely, so δ grows, up to this share of the box.
_WIDENING, _WIDEST = 100, 1e-3
_FARTHER = 2.618  # far from any simple fraction, so that rounded values never look straight
_HILL = 16  # two roots are one unless a residual between them is this many times too large


class Test(NamedTuple):
    """A test in progress."""

    widening: Array  # () of δ
    halfway: Array  # () whether the batch at δ is in
    first: Array  # (D, m) the differences there
    allowed: Array  # (m,) the largest residuals that count as zero; 0 until a change is seen


def begin(config: Config) -> Test:
    """A test that has seen nothing."""
    first, flat = jnp.zeros((len(config.low), config.equations)), jnp.zeros(config.equations)
    return Test(jnp.ones(()), jnp.array(False), first, flat)


def is_worthwhile(config: Config, end: Marquardt) -> Array:
    """Whether the end of a descent may be a root."""
    limits = jnp.where(config.adaptive_tol, _LARGEST * end.sizes, config.tol)
    return end.feasible & jnp.all(jnp.abs(end.residuals) <= limits)


def wanted(config: Config, test: Test, end: Marquardt) -> tuple[Array, Array]:
    """The next batch, and which of its rows are needed."""
    lengths = _lengths(config, test, end) * jnp.where(test.halfway, _FARTHER, 1)
    points, movable = along_axes(config, end.point, lengths), config.space.spans(end.point) > 0
    return points, jnp.pad(movable, (0, len(points) - len(movable)))


def told(config: Config, test: Test, end: Marquardt, residuals: Array) -> tuple[Test, Array]:
    """Take the residuals of what was `wanted`, and say whether the test is over."""
    changes = residuals[: len(end.point)] - end.residuals[None]
    first, second = (
        jnp.where(jnp.isfinite(a), jnp.abs(a), 0)
        for a in (test.first, changes - _FARTHER * test.first)
    )
    lengths = _lengths(config, test, end)
    rounding = config.value_rounding**0.75 * magnitudes(config, end.point) / lengths
    allowed = jnp.sum(8 * second + rounding[:, None] * first, axis=0)
    allowed = jnp.where(test.halfway & (test.allowed == 0), allowed, test.allowed)
    over = jnp.all(allowed > 0) | (_WIDENING * jnp.min(lengths) > _WIDEST)
    widening = jnp.where(test.halfway, _WIDENING, 1) * test.widening
    test = Test(widening, ~test.halfway, changes, allowed)
    return test, over & ~test.halfway


def is_passed(config: Config, test: Test, end: Marquardt) -> Array:
    """The verdict. With a `tol`, being worthwhile is enough."""
    return jnp.all(jnp.abs(end.residuals) <= test.allowed) | jnp.logical_not(config.adaptive_tol)


def is_hill(config: Config, test: Test, residuals: Array) -> Array:
    """Whether the (n, m) residuals on the way to another root set the two apart."""
    limits = jnp.maximum(_HILL * test.allowed, jnp.where(config.adaptive_tol, 0, config.tol))
    return jnp.any(jnp.abs(residuals) > limits[None])


def _lengths(config: Config, test: Test, end: Marquardt) -> Array:
    sizes = magnitudes(config, end.point)
    lengths = jnp.sqrt(config.value_rounding * sizes * jnp.minimum(sizes, 1))
    return jnp.minimum(test.widening * lengths, jnp.maximum(lengths, _WIDEST))
