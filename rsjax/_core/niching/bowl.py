"""What the model of a quasi-Newton descent says about its end, and whether to believe it.

A descent can come to rest on a kink, in noise, or on the floor of a narrow valley. The test is to
push it a little way off in a random direction: only to an isolated minimum does it come back.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rsjax._core.config import Config
from rsjax._core.descent import newton
from rsjax._core.descent.newton import Newton
from rsjax._core.niching.archive import Archive
from rsjax._core.niching.levels import WIDE, Level
from rsjax._ops.control import row
from rsjax._ops.linalg import matmul, squared_norm

_BACK = 1e-3  # a descent has come back if it is this near, as a share of the push in one variable
_WIDEST = 3e-2  # a push longer than this share of the box shows nothing
_NEAR, _AIM = 3e-2, 0.1  # a descent this near a minimum, and aimed at it this well, ends there


class Bottom(NamedTuple):
    """An end under test."""

    point: Array  # (D,) before folding
    value: Array  # ()
    radius: Array  # () within which a descent has come back to it


def bottom(config: Config, descent: Newton) -> Bottom:
    """The end of a descent, with a radius well above the doubt in its place."""
    rounding = config.value_rounding * jnp.abs(descent.value)
    doubt = jnp.sqrt(2 * jnp.maximum(descent.promise, rounding) * _extent(config, descent))
    least = jnp.finfo(doubt.dtype).eps ** 0.625
    return Bottom(descent.point, descent.value, jnp.maximum(2 * doubt, 10 * least))


def is_testable(config: Config, descent: Newton, end: Bottom, level: Level) -> Array:
    """Whether the descent has moved, and has so nearly come to rest that the test is local."""
    local = end.radius * config.dimension**0.5 < _BACK * _WIDEST
    return local & (level.slack < level.curvature * WIDE**2) & (descent.fall > 0)


def pushed(config: Config, descent: Newton, end: Bottom, normal: Array) -> Newton:
    """The descent, about to go on from beside its end."""
    stride = end.radius / _BACK * config.dimension**0.5
    normal = jnp.where(config.space.continuous, normal, 0)
    offset = stride * normal / jnp.sqrt(squared_norm(normal))
    scale = config.local_scale(newton.place(config, descent))
    return newton.resumed(config, descent, end.point + offset * scale, stride)


def is_back(config: Config, descent: Newton, end: Bottom) -> Array:
    """Whether a descent that was `pushed` has come back."""
    scale = config.local_scale(newton.place(config, descent))
    offset = jnp.where(config.space.continuous, descent.point - end.point, 0)
    return squared_norm(offset / scale) < end.radius**2


def level(config: Config, descent: Newton) -> Level:
    """The level of an end. The curvature is the model's least, or that of the whole way if less."""
    point, extent = newton.place(config, descent), _extent(config, descent)
    way = squared_norm((point - descent.origin) / config.local_scale(point))
    curvature = jnp.fmin(1 / (2 * extent), descent.fall / way)
    least = jnp.finfo(point.dtype).eps ** 0.75 / (200 * extent)
    rounding = config.value_rounding * jnp.abs(descent.value)
    doubt = jnp.maximum(least, 100 * descent.promise)
    if descent.barrier is not None:
        doubt = jnp.where(descent.is_held, 100 * descent.barrier.weight, doubt)
    return Level(jnp.maximum(doubt, 10 * rounding), curvature)


def destination(config: Config, descent: Newton, archive: Archive) -> tuple[Array, Array]:
    """The minimum nearest to the model's, and whether both its place and its value are that one's.

    Minima that lie close together look like a single one from afar, but not like a quadratic one.
    """
    here = newton.place(config, descent)
    scale = config.local_scale(here)
    target = newton.folded(config, (descent.point - matmul(descent.slope, descent.factor))[None])
    misses = jnp.where(archive.live, squared_norm((archive.points - target) / scale[None]), jnp.inf)
    entry = jnp.argmin(misses)
    point, value, miss = row((archive.points, archive.values, misses), entry)
    apart, above = squared_norm((point - here) / scale), descent.value - value
    aimed = (miss < _AIM**2 * apart) & (jnp.abs(above - descent.promise) < _AIM * above)
    # In a narrow valley a near miss may be the next valley: it must lie within the model's contour.
    widths = 2 * descent.promise * jnp.sum(descent.factor**2, axis=0)
    aimed &= jnp.all((point - target[0]) ** 2 <= widths)
    there = (apart < jnp.finfo(here.dtype).eps ** 0.75) & (above >= 0) & (miss < jnp.inf)
    entry_fits = ~jnp.asarray(config.space.differ_in_an_integer(point, here))
    return entry, (descent.iterations > 2) & entry_fits & ((aimed & (apart < _NEAR**2)) | there)


def _extent(config: Config, descent: Newton) -> Array:
    """The trace of the model's inverse Hessian, at the local scale."""
    return jnp.sum((descent.factor / config.local_scale(newton.place(config, descent))[None]) ** 2)
