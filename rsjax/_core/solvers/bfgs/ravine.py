"""Leaps along the floor of a narrow valley that curves: the ravine method of Gelfand and Tsetlin.

A straight step soon climbs the wall, so there BFGS creeps. But it does show which way the floor
leads, and how steeply. A leap goes far that way, and a new descent soon gets back to the floor.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rsjax._core.lengths import LOCAL, WIDEST
from rsjax._core.problem import ProblemSpec
from rsjax._core.solvers.bfgs import descent as descents
from rsjax._core.solvers.bfgs.descent import Descent
from rsjax._core.solvers.local import ROUNDING_MARGIN
from rsjax._ops.control import Scalar, choose
from rsjax._ops.linalg import norm, total

_STRETCH, _STRETCH_EACH = 10, 2  # steps between two looks at the way, and more for each variable
_STEADY = 0.8  # steps that creep keep this share of their mean length; those down a wall do not
_WORTHWHILE = 4  # a leap is at least so many times as long as a stretch
_REFUTED = 7  # stretches with no leap show that the bottom is not as near as the secant says
_GROWTH = 3  # and at most so many times as long as the way since the last one
_BACKTRACK = 0.1  # what is kept of a leap that has ended higher
_WALL = 0.1  # the first step after a leap, as a share of it
_MOST = 40  # leaps in one job


class Ravine(NamedTuple):
    """What is known of the floor. Points are before the bound transform."""

    mark: Array  # (D,) where the latest stretch began
    value: Scalar  # there
    takeoff: Array  # (D,) of the latest leap
    height: Scalar  # the value there
    slope: Array  # (D,) the gradient along the floor there, for steps in units of the scale
    length: Scalar  # of that leap
    leaps: Scalar


def unknown(point: Array) -> Ravine:
    """The state before the first step."""
    unseen = jnp.array(jnp.inf, float)
    return Ravine(point, unseen, point, unseen, 0 * point, unseen, jnp.zeros((), int))


def is_due(problem: ProblemSpec, descent: Descent) -> Array:
    """Whether the descent's latest step has ended a stretch."""
    return descent.iterations % _stretch(problem) == 0


def after_stretch(
    problem: ProblemSpec, scale: Array, ravine: Ravine, descent: Descent
) -> tuple[Ravine, Descent]:
    """Leap if the descent creeps. The secant method gives the length."""
    way, back = (descent.point - ravine.mark) / scale, (descent.point - ravine.takeoff) / scale
    direction, steepness = way / norm(way), (ravine.value - descent.value) / norm(way)
    curvature = total((-steepness * direction - ravine.slope) * back) / total(back * back)
    longest = choose(ravine.leaps > 0, jnp.minimum(_GROWTH * norm(back), WIDEST), 2 * LOCAL)
    known = (ravine.leaps > 0) & (curvature > 0)
    known &= descent.iterations < _stretch(problem) * _REFUTED
    length = choose(known, jnp.minimum(steepness / curvature, longest), longest)

    creeps = descent.stride * _stretch(problem) > _STEADY * norm(way)
    creeps &= descent.iterations >= _stretch(problem) * choose(ravine.leaps > 0, 2, 3)
    creeps &= (length > _WORTHWHILE * norm(way)) & (steepness > 0) & (ravine.leaps < _MOST)
    if descent.barrier is not None:
        creeps &= ~descent.barrier.pressed
    marked = ravine._replace(mark=descent.point, value=descent.value)
    taken = marked._replace(takeoff=descent.point, height=descent.value, length=length)
    onward = _leap(problem, scale, taken._replace(slope=-steepness * direction), descent)
    leap = choose(has_strayed(ravine, descent), retreat(problem, scale, ravine, descent), onward)
    return choose(creeps, leap, (marked, descent))


def has_strayed(ravine: Ravine, descent: Descent) -> Array:
    """Whether a descent that creeps or is over is above the takeoff, and may try again."""
    higher = descent.value > ravine.height + ROUNDING_MARGIN * descent.rounding
    return higher & (ravine.leaps < _MOST)


def retreat(
    problem: ProblemSpec, scale: Array, ravine: Ravine, descent: Descent
) -> tuple[Ravine, Descent]:
    """A shorter leap from the same takeoff."""
    return _leap(problem, scale, ravine._replace(length=_BACKTRACK * ravine.length), descent)


def _leap(
    problem: ProblemSpec, scale: Array, ravine: Ravine, old: Descent
) -> tuple[Ravine, Descent]:
    fresh = descents.init(problem, ravine.takeoff, jnp.diag(scale), _WALL * ravine.length)
    move = -ravine.length * ravine.slope / norm(ravine.slope)
    fresh = fresh._replace(move=move, fall=old.fall, exact=old.exact, central=jnp.array(True))
    return ravine._replace(leaps=ravine.leaps + 1), fresh


def _stretch(problem: ProblemSpec) -> int:
    return _STRETCH + _STRETCH_EACH * problem.dimension
