"""The coordinates in which a search holds its points, and how it measures steps between them.

A search for minima works in the unit `Cube`. A search for roots works in the user's `Box`, where a
small root keeps its full precision. In both, a step of length 1 crosses the whole range of a
variable, except where positive bounds span decades: there it follows the variable's size.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.space import SPAN, Kind, Space
from rsjax._ops.linalg import squared_norm

_LOG_LENGTH = 20  # that stands in for ln(high / low) if low is 0


class Cube(NamedTuple):
    """Points have a column for each free variable."""

    space: Space
    smallest: Array | None  # `space.smallest_scales`; None to keep to the paper's single scale

    def from_box(self, point: Array) -> Array:
        """A point of the user's, in these coordinates."""
        return self.space.to_cube(point[None])[0]

    def from_uniform(self, uniform: Array, logarithmic: Array) -> Array:
        """A point spread evenly over the box or, if `logarithmic`, evenly over its decades."""
        if self.smallest is None:
            return uniform
        spaced = jnp.minimum(self.smallest * jnp.expm1(uniform * jnp.log1p(1 / self.smallest)), 1)
        return jnp.where(logarithmic & jnp.isfinite(spaced), spaced, uniform)

    def scale(self, point: Array) -> Array:
        """(D,) the length in the cube of a step of 1 from this point."""
        if self.smallest is None:
            return jnp.ones_like(point)
        least = jnp.finfo(point.dtype).tiny ** 0.4
        return jnp.minimum(jnp.maximum(SPAN * (point + self.smallest), least), 1)

    def spans(self, point: Array) -> Array:
        """(D,) the length in the box of a step of 1 from this point; 0 for an integer."""
        return self.space.stretches(point) * self.scale(point)

    def columns(self, rows: Array) -> Array:
        """Of rows with a column for each of the user's variables, the columns that points have."""
        return self.space.freed(rows)

    def movable(self, point: Array) -> np.ndarray:
        """(D,) the variables in which a small step changes the point."""
        return self.space.continuous

    def steps_to(self, point: Array, others: Array) -> Array:
        """(n, D) steps from a point to each of the others, by the shorter way round."""
        point = self.space.snapped(point)
        return (self.space.image_near(others, point) - point[None]) / self.scale(point)[None]

    def squared_gaps(self, point: Array, others: Array) -> Array:
        """(n,) squared distances in the real variables, up to 1. An integer's place is exact."""
        steps = self.steps_to(point, others)
        if not self.space.continuous.all():
            steps = steps * self.space.continuous[None]
        return jnp.minimum(squared_norm(steps), 1)

    def moved(self, point: Array, step: Array) -> Array:
        """The point after a step, which is reflected at the bounds."""
        moved = self.space.image_near(point + step * self.scale(point), jnp.full_like(point, 0.5))
        return 1 - jnp.abs(1 - jnp.abs(moved))

    def differ_in_an_integer(self, point: Array, others: Array) -> Array | np.ndarray:
        """(n,) which of the others have other integers, and so are never the same minimum."""
        return self.space.differ_in_an_integer(point, others)


class Box(NamedTuple):
    """Points have a column for each variable. The methods are those of `Cube`."""

    space: Space
    as_logs: Array | None = None  # (D,) plain variables that move as a `Log` one does

    def from_box(self, point: Array) -> Array:
        return point

    def from_uniform(self, uniform: Array, logarithmic: Array) -> Array:
        cube = Cube(self.space, self.space.smallest_scales)
        return self.space.to_box(cube.from_uniform(self.space.freed(uniform), logarithmic)[None])[0]

    def spans(self, point: Array) -> Array:
        space = self.space
        widths = jnp.asarray(space.high - space.low, float)
        wide = space.filled(space.smallest_scales) < jnp.inf
        spans = jnp.where(wide, jnp.minimum(SPAN * jnp.abs(point), widths), widths)
        if (lengths := self._log_lengths()) is not None:
            spans = jnp.where(lengths > 0, point * lengths, spans)
        if Kind.INTEGER in space.kinds:
            spans = jnp.where(space.of_kind(Kind.INTEGER), 0, spans)
        return spans

    def sizes(self, point: Array, floor: float = 0.75) -> Array:
        """(D,) each variable over its span, which sets its rounding. Zero gets eps ** `floor`."""
        spans = self.spans(point)
        least = jnp.finfo(point.dtype).eps ** floor / jnp.maximum(spans, 1)
        return jnp.maximum(jnp.abs(point) / jnp.where(spans > 0, spans, 1), least)

    def columns(self, rows: Array) -> Array:
        return rows

    def movable(self, point: Array) -> Array:
        return self.spans(point) > 0

    def steps_to(self, point: Array, others: Array) -> Array:
        space, spans = self.space, self.spans(point)
        steps = (others - point[None]) / jnp.where(spans > 0, spans, 1)[None]
        if (lengths := self._log_lengths()) is not None:
            spaced = jnp.log(others / point[None]) / lengths[None]
            steps = jnp.where(lengths[None] > 0, spaced, steps)
        if Kind.PERIODIC in space.kinds:
            steps -= jnp.where(space.of_kind(Kind.PERIODIC)[None], jnp.round(steps), 0)
        return steps

    def moved(self, point: Array, step: Array) -> Array:
        """The point after a step, or the points after (n, D) of them, cut off at the bounds."""
        space, steps = self.space, jnp.atleast_2d(step)
        points = point[None] + steps * self.spans(point)[None]
        if (lengths := self._log_lengths()) is not None:
            scaled = point[None] * jnp.exp(steps * lengths[None])
            points = jnp.where(lengths[None] > 0, scaled, points)
        return space.wrapped(points).clip(space.low[None], space.high[None]).reshape(step.shape)

    def differ_in_an_integer(self, point: Array, others: Array) -> Array:
        return jnp.any(~self.movable(point)[None] & (others != point[None]), axis=1)

    def _log_lengths(self) -> Array | None:
        """(D,) what a step of 1 adds to the logarithm of each variable that moves so; or else 0."""
        if self.as_logs is None:
            return self.space.logarithms(jnp)[1] if Kind.LOG in self.space.kinds else None
        return self.space.logarithms(jnp)[1] + _LOG_LENGTH * self.as_logs


Geometry = Cube | Box
