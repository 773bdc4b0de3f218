"""Linear equalities, which are met by solving for one variable with each independent row.

The search moves only the other variables. The bounds of a dependent one become inequalities.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rsjax._core.space import DECADES, Kind, Space

_ROUNDINGS = 16  # that a sum of products may pile up
_NEGLIGIBLE = 1e-10  # as a share of its row, a coefficient or a contradiction that is only rounding
_MOST_PASSES = 50


@dataclasses.dataclass(frozen=True, eq=False)
class Elimination:
    """x[dependent] = offset + matrix @ x, for points of JAX or of NumPy."""

    dependent: np.ndarray  # (k,) indices
    offset: np.ndarray  # (k,)
    matrix: np.ndarray  # (k, D) zero in the dependent columns
    low: np.ndarray  # (k,)
    high: np.ndarray  # (k,)
    whole: np.ndarray  # (k,) which are integers

    @property
    def rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The independent equalities, as a matrix and its lower and upper limits."""
        return np.eye(self.matrix.shape[1])[self.dependent] - self.matrix, self.offset, self.offset

    @property
    def has_amounts(self) -> bool:
        """Whether a dependent variable keeps its sign, and may be far smaller than its terms."""
        least, most = np.sort(np.abs([self.low, self.high]), axis=0)
        return bool(np.any((self.low * self.high >= 0) & (DECADES * least < most)))

    def completed(self, points: Any) -> Any:
        """One point or several, with the dependent variables filled in and within their bounds."""
        xp: Any = jnp if isinstance(points, jax.Array) else np
        rows = points.reshape(-1, count := self.matrix.shape[1])
        values = self.offset[None] + xp.sum(rows[:, None] * self.matrix[None], axis=2)
        values = xp.where(self.whole[None], xp.round(values), values)
        values = values.clip(self.low[None], self.high[None]).astype(points.dtype)
        order = np.arange(count)
        order[self.dependent] = count + np.arange(len(self.dependent))
        return xp.concatenate([rows, values], axis=1)[:, order].reshape(points.shape)

    def excesses(self, point: Any) -> Any:
        """A vector that is at most 0 where the dependent variables are within bounds, and whole."""
        xp: Any = jnp if isinstance(point, jax.Array) else np
        terms = xp.concatenate([self.offset[:, None], self.matrix * point[None]], axis=1)
        slack = _ROUNDINGS * xp.finfo(point.dtype).eps * xp.sum(xp.abs(terms), axis=1)
        fractions = xp.abs((values := xp.sum(terms, axis=1)) - xp.round(values))
        broken = xp.where(self.whole & (fractions > slack), fractions, -1)
        return xp.concatenate([self.low - values - slack, values - self.high - slack, broken])


def eliminated(space: Space, matrix: np.ndarray, target: np.ndarray) -> tuple[Space, Elimination]:
    """The variables that `matrix @ x = target` leaves free, and how the others follow from them.

    The bounds are narrowed to what the equalities allow.
    """
    if not (np.isfinite(matrix).all() and np.isfinite(target).all()):
        raise ValueError("constraints holds a linear equality with a number that is not finite")
    if np.any(matrix[:, space.of_kind(Kind.PERIODIC)]):
        raise ValueError(
            "constraints holds a linear equality in a Periodic variable, whose two ends it would "
            "tell apart: give that variable plain bounds"
        )
    _solved_for(space, matrix, target)  # a contradiction among the rows is named first
    space = _with_room(_narrowed(space, matrix, target), matrix, target)
    elimination = _solved_for(space, matrix, target)
    free = np.setdiff1d(np.flatnonzero(space.low < space.high), elimination.dependent)
    if len(free) == 0:
        raise ValueError(
            "the linear equalities and the bounds leave nothing to search: they allow only "
            f"x = {elimination.completed(space.low).tolist()}"
        )
    return space._replace(free=tuple(free.tolist())), elimination


def loosened(narrowed: Space, given: Space) -> Space:
    """The space for a projection instead. That would creep along a bound which the rows imply."""
    widths = (narrowed.high - narrowed.low) * ~given.of_kind(Kind.INTEGER)
    low, high = np.clip([narrowed.low - widths, narrowed.high + widths], given.low, given.high)
    return given._replace(low=low, high=high).with_all_free()


def _narrowed(space: Space, matrix: np.ndarray, target: np.ndarray) -> Space:
    """Each variable within what the rest of each row can make up for."""
    low, high, whole = space.low, space.high, space.of_kind(Kind.INTEGER)
    divisors = np.where(matrix == 0, np.nan, matrix)
    for _ in range(_MOST_PASSES):
        terms = np.sort([matrix * low, matrix * high], axis=0)
        ends = (target[:, None] - (terms.sum(axis=2, keepdims=True) - terms)) / divisors
        sizes = np.abs(target) + np.abs(terms).max(axis=0).sum(axis=1)
        slack = _ROUNDINGS * np.finfo(float).eps * sizes[:, None] / np.abs(divisors)
        (least, surely_from), (most, surely_to) = (
            [np.nanmax([low, *(ends.min(axis=0) + each)], axis=0) for each in (-slack, slack)],
            [np.nanmin([high, *(ends.max(axis=0) + each)], axis=0) for each in (slack, -slack)],
        )
        least, most = np.where(whole, np.ceil(least), least), np.where(whole, np.floor(most), most)
        if np.any(least > most):
            raise _no_point()
        gains = most - least < 0.99 * (high - low)
        if not gains.any():
            break
        low, high = np.where(gains, least, low), np.where(gains, most, high)
    # A range that is only the slack of rounding is one value.
    fixed = (surely_from >= surely_to) & ~whole
    value = np.select([low == space.low, high == space.high], [low, high], (low + high) / 2)
    return space._replace(low=np.where(fixed, value, low), high=np.where(fixed, value, high))


def _with_room(space: Space, matrix: np.ndarray, target: np.ndarray) -> Space:
    """Fix each variable that the rows together hold at a bound, so that an interior is left.

    A linear program finds the point that is farthest from every bound. If that has no room, its
    multipliers name bounds that no point can leave.
    """
    from scipy import optimize, sparse  # slow to import

    while np.any(moves := space.low < space.high):
        # Under generous bounds the targets set the scale, and not the widths.
        widths, rest = space.high - space.low, target - matrix @ space.low
        reach = np.abs(rest[:, None] / np.where(matrix == 0, np.inf, matrix)).max(axis=0)
        units = np.where(reach > _NEGLIGIBLE**2 * widths, np.minimum(reach, widths), widths)
        rows, count = (matrix * units)[:, moves], int(moves.sum())
        norms = np.abs(rows).sum(axis=1)
        used, sides = norms > 0, sparse.vstack([-sparse.eye(count), sparse.eye(count)])
        best = optimize.linprog(
            c=-np.eye(1, count + 1, count)[0],
            A_ub=sparse.hstack([sides, np.ones((2 * count, 1))]),
            b_ub=np.append(np.zeros(count), widths[moves] / units[moves]),
            A_eq=np.pad(rows[used] / norms[used, None], ((0, 0), (0, 1))),
            b_eq=rest[used] / norms[used],
            bounds=[(None, None)] * count + [(None, 1)],
        )
        if not best.success or -best.fun < -_NEGLIGIBLE:
            raise _no_point()
        if -best.fun > _NEGLIGIBLE:
            break
        held = np.zeros((2, len(moves)), bool)
        held[:, moves] = best.ineqlin.marginals.reshape(2, count) < -_NEGLIGIBLE
        low = np.where(held[1], space.high, space.low)
        space = space._replace(low=low, high=np.where(held[0], low, space.high))
    return space


def _solved_for(space: Space, matrix: np.ndarray, target: np.ndarray) -> Elimination:
    """Gauss–Jordan elimination. A pivot is a real variable if possible, and one with much room."""
    widths, whole = space.high - space.low, space.of_kind(Kind.INTEGER)
    rows, pivots = np.column_stack([matrix, target]), dict[int, int]()
    norms, terms = np.abs(matrix) @ widths, np.abs(rows)
    sizes = norms + np.abs(matrix) @ np.abs(space.low) + np.abs(target)
    while True:
        shares = np.abs(rows[:, :-1]) * widths / np.where(norms > 0, norms, 1)[:, None]
        shares[list(pivots)] = 0
        if not np.any(usable := shares > 0):
            break
        if usable[:, ~whole].any():
            merits = shares * ~whole
        else:  # the integer with the least coefficient is the likeliest to come out whole
            coefficients = np.where(usable, np.abs(rows[:, :-1]), np.inf)
            merits = shares * (coefficients == coefficients.min(axis=1, keepdims=True))
        row, column = map(int, np.unravel_index(np.argmax(merits * usable), merits.shape))
        pivots[row], pivot = column, rows[row] / rows[row, column]
        terms = terms + np.outer(np.abs(rows[:, column]), terms[row] / abs(rows[row, column]))
        rows = rows - np.outer(rows[:, column], pivot)
        rows[:, :-1] *= (np.abs(rows) > _NEGLIGIBLE * terms)[:, :-1]  # or it has cancelled
        rows[row], terms[row] = pivot, np.abs(pivot)

    contradictions = np.abs(rows[:, :-1] @ space.low - rows[:, -1]) > _NEGLIGIBLE * sizes
    for row in sorted(set(np.flatnonzero(contradictions).tolist()) - set(pivots))[:1]:
        raise ValueError(
            f"constraints holds linear equalities that contradict each other, or the variables "
            f"that the bounds fix: row {row} cannot hold together with the rest"
        )
    dependent, rows = np.array(list(pivots.values()), int), rows[list(pivots)]
    rows[:, dependent] = 0
    limits = (each[dependent] for each in (space.low, space.high, whole))
    return Elimination(dependent, rows[:, -1], -rows[:, :-1], *limits)


def _no_point() -> ValueError:
    return ValueError("constraints holds linear equalities that no point within the bounds meets")
