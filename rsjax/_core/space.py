"""The user's variables, and the unit cube in which the search moves.

A periodic variable's period fills all but a margin at each end of the cube, so that a descent can
cross the seam. An integer variable has a cell for each value. Points of the *cube* have a column
for each free variable, and points of the *box* one for each variable.
"""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.zoom import Zoom

# Positive bounds span decades if their ratio is at least this.
DECADES = 100
_MARGIN = 0.1
_PERIOD = 1 - 2 * _MARGIN
SPAN = 10  # a variable that spans decades moves within this many times its own size
_EDGE = 0.499  # from the centre of the cube, beyond which a point is on its face


class Kind(enum.StrEnum):
    """What a variable is."""

    PLAIN = "plain"
    LOG = "log"
    PERIODIC = "periodic"
    INTEGER = "integer"


class Space(NamedTuple):
    """The variables. A kind that is absent adds nothing to a compiled program."""

    low: Any  # (D,)
    high: Any  # (D,)
    free: tuple[int, ...]
    kinds: tuple[str, ...]  # of each variable; empty if all are plain
    zoom: Zoom | None = None

    def of_kind(self, kind: Kind) -> np.ndarray:
        """Which variables are of this kind."""
        return np.array([own == kind for own in self.kinds or (Kind.PLAIN,) * len(self.low)])

    @property
    def origin(self) -> Array:
        """(D,) the point of the box that is nearest to zero."""
        return jnp.clip(jnp.zeros(len(self.low)), self.low, self.high)

    def with_all_free(self) -> "Space":
        """The same, in which every variable with a range is searched. It must not be traced."""
        return self._replace(free=tuple(np.flatnonzero(self.low < self.high).tolist()))

    def freed(self, columns: Any) -> Any:
        """The columns of the free variables."""
        return columns if len(self.free) == len(self.low) else columns[..., np.array(self.free)]

    def filled(self, columns: Any) -> Any:
        """A column for each variable. A fixed one has no range, so it may copy any."""
        if len(self.free) == len(self.low):
            return columns
        places = np.searchsorted(self.free, np.arange(len(self.low)))
        return columns[..., np.minimum(places, len(self.free) - 1)]

    def to_box(self, unit: Any) -> Any:
        """Map (n, free) points of the cube to (n, D) points of the box, in JAX or NumPy."""
        low, high, unit = self.low[None], self.high[None], self.filled(unit)
        points, xp = unit * (high - low) + low, unit.__array_namespace__()
        if Kind.LOG in self.kinds:
            start, length = self.logarithms(xp)
            spaced = xp.exp(start[None] + unit * length[None])
            points = xp.where(self.of_kind(Kind.LOG)[None], spaced, points)
        if Kind.PERIODIC in self.kinds:
            turned = low + (high - low) * ((unit - _MARGIN) / _PERIOD % 1)
            points = xp.where(self.of_kind(Kind.PERIODIC)[None], turned, points)
        if Kind.INTEGER in self.kinds:
            whole = low + xp.floor(unit * (high - low + 1))
            points = xp.where(self.of_kind(Kind.INTEGER)[None], whole, points)
        return (points if self.zoom is None else self.zoom.to_box(unit, points)).clip(low, high)

    def to_cube(self, points: Any) -> Any:
        """The inverse of `to_box`."""
        xp, low, high = points.__array_namespace__(), self.low[None], self.high[None]
        unit = (points - low) / xp.where(high > low, high - low, 1)
        if self.kinds:
            (start, length), log = self.logarithms(xp), self.of_kind(Kind.LOG)[None]
            spaced = xp.log(xp.where(log, points, 1)) - start[None]
            unit = xp.where(log, spaced / xp.where(length > 0, length, 1)[None], unit)
            unit = xp.where(self.of_kind(Kind.PERIODIC)[None], _MARGIN + _PERIOD * unit, unit)
            centres = (points - low + 0.5) / (high - low + 1)
            unit = xp.where(self.of_kind(Kind.INTEGER)[None], centres, unit)
        return self.freed(unit if self.zoom is None else self.zoom.to_cube(points, unit)).clip(0, 1)

    # Points of the cube.

    @property
    def smallest_scales(self) -> Array:
        """(free,) low / (high − low) where positive bounds span decades, and inf elsewhere."""
        low, high = (self.freed(jnp.asarray(side)) for side in (self.low, self.high))
        wide = (low > 0) & (high >= DECADES * low)
        if self.kinds:
            wide &= self.freed(self.of_kind(Kind.PLAIN))
        return jnp.where(wide, low / (high - low), jnp.inf)

    @property
    def continuous(self) -> np.ndarray:
        """(free,) which are not integers."""
        return ~self.freed(self.of_kind(Kind.INTEGER))

    def stretches(self, unit: Array) -> Array:
        """(free,) the derivative of `to_box` at a point."""
        widths = (self.high - self.low) * ~self.of_kind(Kind.INTEGER)
        widths /= np.where(self.of_kind(Kind.PERIODIC), _PERIOD, 1)
        if Kind.LOG in self.kinds:
            spaced = self.to_box(unit[None])[0] * self.logarithms(jnp)[1]
            widths = jnp.where(self.of_kind(Kind.LOG), spaced, widths)
        if self.zoom is not None:
            widths = self.zoom.stretches(self.to_box(unit[None])[0], widths)
        return self.freed(widths)

    def snapped(self, unit: Array) -> Array:
        """The same point of the box, from the centre of each integer's cell."""
        if Kind.INTEGER not in self.kinds:
            return unit
        cells = _like(self.freed(self.high - self.low + 1), unit)
        centres = (jnp.minimum(jnp.floor(unit * cells), cells - 1) + 0.5) / cells
        return jnp.where(_like(self.continuous, unit), unit, centres)

    def image_near(self, unit: Array, other: Array) -> Array:
        """`snapped`, and moved by whole periods to lie nearest to `other`: perhaps outside."""
        if Kind.PERIODIC in self.kinds:
            turns = jnp.round((unit - _like(other, unit)) / _PERIOD)
            periodic = _like(self.freed(self.of_kind(Kind.PERIODIC)), unit)
            unit = jnp.where(periodic, unit - _PERIOD * turns, unit)
        return self.snapped(unit)

    def differ_in_an_integer(self, unit: Array, others: Array) -> Array | np.ndarray:
        """(n,) which of the (n, free) `others` have other integers than the point `unit`."""
        if Kind.INTEGER not in self.kinds:
            return np.zeros(len(others), bool)
        cells = self.freed(self.high - self.low + 1) * ~self.continuous
        apart = jnp.abs(self.snapped(others) - self.snapped(unit)[None])
        return jnp.any(apart * cells[None] > 0.5, axis=1)

    def is_at_false_bound(self, unit: Array) -> Array | np.bool_:
        """Whether a point is where the cube cuts a periodic variable off."""
        if Kind.PERIODIC not in self.kinds:
            return np.False_
        return jnp.any(self.freed(self.of_kind(Kind.PERIODIC)) & (jnp.abs(unit - 0.5) > _EDGE))

    # Points of the box, which keep the full precision of a small number.

    def wrapped(self, points: Any) -> Any:
        """The points with each periodic variable within its bounds, in JAX or NumPy."""
        if Kind.PERIODIC not in self.kinds:
            return points
        xp, periodic = points.__array_namespace__(), self.of_kind(Kind.PERIODIC)
        low, high, period = (
            xp.broadcast_to(a, points.shape)
            for a in (self.low, self.high, xp.where(periodic, self.high - self.low, 1))
        )
        outside = xp.broadcast_to(periodic, points.shape) & ((points < low) | (points >= high))
        return xp.where(outside, low + (points - low) % period, points)

    def around(self, point: Array) -> tuple[Array, Array]:
        """Plain bounds for polishing a point: a period, a decade each way, or a fixed integer."""
        low, high = jnp.asarray(self.low, float), jnp.asarray(self.high, float)
        for kind, below, above in [
            (Kind.PERIODIC, point - (high - low) / 2, point + (high - low) / 2),
            (Kind.LOG, jnp.maximum(point / SPAN, low), jnp.minimum(point * SPAN, high)),
            (Kind.INTEGER, point, point),
        ]:
            mask = self.of_kind(kind)
            low, high = jnp.where(mask, below, low), jnp.where(mask, above, high)
        return low, high

    def logarithms(self, xp: Any) -> tuple[Any, Any]:
        """ln(low) and ln(high / low) of the logarithmic variables, and 0 of the others."""
        low, high = (xp.log(xp.where(self.of_kind(Kind.LOG), a, 1)) for a in (self.low, self.high))
        return low, high - low


def _like(row: Any, points: Array) -> Array:
    return jnp.broadcast_to(row, points.shape)
