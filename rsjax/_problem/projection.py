"""Nonlinear equalities, which are met by moving each point onto them before it is evaluated.

The steps are Levenberg and Marquardt's, and call only the constraints. Each variable moves the less
the nearer it is to a bound. So the map is smooth, and a face of the box is mapped into itself.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rsjax._core.space import Kind, Space
from rsjax._core.tolerance import ROUNDINGS

_MOST_STEPS = 200
# A long difference only bends the way a little. The rounding in a short one would be noise.
_DIFFERENCE = 0.25  # as a power of eps
_HELD = 0.75  # likewise, the share of its terms within which an equality holds
_SEEN = 0.6  # and the share of them that a difference must exceed


class _Way(NamedTuple):
    point: Any  # (D,)
    misses: Any  # (equalities,) there
    terms: Any  # (equalities,) about the size of the terms of each
    steps: Any  # so far
    going: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Projection:
    """It works on points of JAX, and of NumPy."""

    misses: Callable[[Any], Any]  # a vector that is 0 where the equalities hold
    space: Space

    def completed(self, points: Any) -> Any:
        """One point or several, moved as near to the equalities as they can get."""
        rows = points.reshape(-1, points.shape[-1])
        return _each(lambda point: self.attempt(point)[0], rows).reshape(points.shape)

    def attempt(self, point: Any) -> tuple[Any, Any]:
        """Where one point ends, and by how much it misses there; 0 if that is only rounding."""
        xp = point.__array_namespace__()
        with jax.enable_x64(point.dtype == np.float64), np.errstate(all="ignore"):
            misses = self.misses(point)
            way = _Way(point, misses, xp.zeros_like(misses), 0, True)
            if xp is jnp:
                way = lax.while_loop(lambda way: way.going, self._stepped, way)
            while xp is np and way.going:
                way = self._stepped(way)
            held = xp.abs(way.misses) <= xp.finfo(point.dtype).eps ** _HELD * way.terms
        return way.point, xp.sum(xp.where(held, 0, xp.abs(way.misses)))

    def _stepped(self, way: _Way) -> _Way:
        """The way ends within rounding of the equalities, or at a step that gains nothing."""
        (point, misses, *_), space = way, self.space
        xp, eps = point.__array_namespace__(), np.finfo(point.dtype).eps
        turns, period = space.of_kind(Kind.PERIODIC), space.high - space.low
        below, above = (xp.where(turns, period, a) for a in (point - space.low, space.high - point))
        moves = np.isin(np.arange(len(point)), space.free) & ~space.of_kind(Kind.INTEGER)
        room = xp.maximum(xp.minimum(below, above), eps**_DIFFERENCE * xp.abs(point))
        sizes = moves / (1 / room + 1 / (below + above) + 1 / xp.hypot(point, 1))
        nudged = point[None] + xp.diag(eps**_DIFFERENCE * xp.where(above < below, -sizes, sizes))
        lengths = xp.diag(nudged) - point
        slopes = (_each(self.misses, space.wrapped(nudged)) - misses[None]).T / lengths[None]
        slopes = xp.where(xp.isfinite(slopes), slopes, 0)
        terms = xp.sum(xp.abs(slopes) * (xp.abs(point) + sizes)[None], axis=1)
        # The slope of a variable that is too small to matter is noise, so that one stays as it is.
        blur = eps**_SEEN * (terms + xp.abs(misses))[:, None] / xp.abs(lengths)[None]
        slopes = xp.sign(slopes) * xp.fmax(xp.abs(slopes) - blur, 0)

        units = xp.sqrt(below) * xp.sqrt(above)
        norms = xp.linalg.norm(slopes * units[None], axis=1)
        weights = xp.where(norms > 0, 1 / norms, 0)
        rows, left = weights[:, None] * slopes * units[None], xp.sum((weights * misses) ** 2)
        gram = xp.sum(rows[:, None] * rows[None], axis=2)
        damping = xp.fmin(left, 1) + eps**_HELD
        pulls = xp.linalg.solve(gram + damping * xp.eye(len(rows)), weights * misses)
        move = -units * xp.sum(pulls[:, None] * rows, axis=0)
        trial = space.wrapped(_short_of(point, move, xp.where(move < 0, -below, above)))
        trial = xp.where(xp.isfinite(trial), trial, point).astype(point.dtype)
        there = self.misses(trial)

        going = xp.any(xp.abs(misses) > eps * terms / ROUNDINGS) & (way.steps < _MOST_STEPS)
        going &= xp.sum((weights * there) ** 2) < left
        point, misses = xp.where(going, trial, point), xp.where(going, there, misses)
        return _Way(point, misses, terms, way.steps + 1, going)


def _short_of(point: Any, move: Any, room: Any) -> Any:
    """point + room · tanh(move / room), with full precision in what is left of the room."""
    xp, share = point.__array_namespace__(), move / room
    far = point + room - 2 * room / (1 + xp.exp(2 * share))
    return xp.where(share > 1, far, point + xp.where(move == 0, 0, room * xp.tanh(share)))


def _each(function: Callable[[Any], Any], rows: Any) -> Any:
    if isinstance(rows, jax.Array):
        return jax.vmap(function)(rows)
    return np.array([function(row) for row in rows])
