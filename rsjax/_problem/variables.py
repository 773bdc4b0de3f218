"""The user's description of the variables: their bounds, kinds and names, and guesses at them."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Protocol

import jax.numpy as jnp
import numpy as np

from rsjax._core.space import Kind, Space
from rsjax._ops.control import has_tracer
from rsjax._problem import checks
from rsjax._problem.equalities import Elimination
from rsjax._problem.forms import Form, Like, flattened
from rsjax._problem.functions import leaves
from rsjax._problem.projection import Projection

MOST_GUESSES = 4_096


@dataclasses.dataclass(frozen=True)
class _Variable:
    low: float
    high: float
    _kind: ClassVar[Kind]

    def __post_init__(self) -> None:
        if not has_tracer((self.low, self.high)):
            name = repr(self)
            checks.limits(name, *checks.pairs([(self.low, self.high)], name)[0].tolist())
            self._check()

    def _check(self) -> None:
        """Require what this kind needs of its limits."""


class Log(_Variable):
    """A positive variable from `low` to `high`, in which every decade gets the same attention."""

    _kind = Kind.LOG

    def _check(self) -> None:
        if not self.low > 0:
            raise ValueError(f"{self} needs a positive low: give the least size that matters")


class Periodic(_Variable):
    """A variable such as an angle, for which `low` and `high` are the same point."""

    _kind = Kind.PERIODIC

    def _check(self) -> None:
        if self.low == self.high:
            raise ValueError(f"{self} has no period: to fix a variable, give a plain pair")


class Integer(_Variable):
    """A whole number from `low` to `high`, both included."""

    _kind = Kind.INTEGER

    def _check(self) -> None:
        if any(end != math.floor(end) or abs(end) > 2**31 - 1 for end in (self.low, self.high)):
            raise ValueError(f"{self} needs whole numbers, of size at most {2**31 - 1:,}")


class _HasLimits(Protocol):
    lb: Any
    ub: Any


_Range = Sequence[float] | Log | Periodic | Integer
Bounds = Sequence[_Range] | Mapping[str, _Range | Like] | Like | np.ndarray | _HasLimits


def parse(bounds: Any) -> tuple[Space, "Naming"]:
    """The variables, and how the user's points look."""
    names: Sequence[str] = ()
    kinds: tuple[str, ...] = ()
    form, entries = None, [bounds]
    if isinstance(bounds, Mapping):
        names, entries = tuple(bounds), list(bounds.values())
        if not all(isinstance(name, str) for name in names):
            raise TypeError(f"the keys of bounds must be strings, got {checks.shown(names)}")
    if any(isinstance(each, Like) for each in entries):
        names, bounds, form = flattened(bounds, [isinstance(each, Integer) for each in entries])
    elif isinstance(bounds, Mapping):
        bounds = entries
    if isinstance(bounds, Sequence) and any(isinstance(each, _Variable) for each in bounds):
        kinds = tuple(getattr(each, "_kind", Kind.PLAIN).value for each in bounds)
        bounds = [(each.low, each.high) if isinstance(each, _Variable) else each for each in bounds]
    if has_tracer(bounds):  # these cannot be checked, so others stand in for them
        free = parse([(0, 1) if has_tracer(pair) else pair for pair in bounds])[0].free
        low, high = jnp.asarray(bounds, float).reshape(len(bounds), 2).T
        return Space(low, high, free, kinds), Naming(tuple(names), kinds, form)
    pairs = checks.pairs(bounds, "bounds")
    for label, pair in zip(names or range(len(pairs)), pairs.tolist(), strict=True):
        checks.limits(f"bounds[{label!r}]", *pair)
    low, high = pairs[:, 0].copy(), pairs[:, 1].copy()
    return Space(low, high, (), kinds).with_all_free(), Naming(tuple(names), kinds, form)


@dataclasses.dataclass(frozen=True)
class Naming:
    """Between the search's arrays and the user's points: arrays, dicts by name, or pytrees."""

    names: tuple[str, ...] = ()
    kinds: tuple[str, ...] = ()
    form: Form | None = None  # if the bounds held a `Like`
    elimination: Elimination | None = None  # if there are linear equalities
    projection: Projection | None = None  # if there are others

    def completed(self, points: Any) -> Any:
        """One point or several, as arrays in which any equalities hold."""
        points = points if self.projection is None else self.projection.completed(points)
        return points if self.elimination is None else self.elimination.completed(points)

    def __call__(self, points: Any) -> Any:
        """One point or several in the user's form. A named integer is an int."""
        points = self.completed(points)
        if self.form is not None:
            return self.form(points)
        if not self.names:
            return points
        named = {}
        for index, name in enumerate(self.names):
            column = points[index] if points.ndim == 1 else points[:, index]
            if self.kinds and self.kinds[index] == Kind.INTEGER:
                column = int(column) if isinstance(column, np.generic) else column.astype(int)
            named[name] = column
        return named

    def without_integers(self, points: Any) -> Any:
        """The same with floats for integers too, which can be NaN."""
        form = None if self.form is None else self.form.with_slots(whole=False)
        return Naming(self.names, form=form)(points)

    def labels(self, count: int) -> list[str]:
        """What to call each of `count` variables in a table or a plot."""
        names = [name if name.isprintable() else repr(name) for name in self.names]
        return names or [f"x[{index}]" for index in range(count)]

    def rows(self, argument: str, points: Any, xp: Any = np) -> Any:
        """The user's points as an array. Named ones are a dict of columns or a list of dicts."""
        if self.form is not None:
            return self.form.rows(argument, points, xp)
        if isinstance(points, Sequence) and points and all(isinstance(p, Mapping) for p in points):
            return xp.stack([self.rows(argument, point, xp) for point in points])
        if hasattr(points, "keys") and self.names:
            if set(keys := list(points.keys())) != set(self.names):
                raise ValueError(
                    f"{argument} must have the names of bounds, {checks.shown(self.names)}; "
                    f"got {checks.shown(keys)}"
                )
            points = [points[name] for name in self.names]
            return xp.stack(xp.broadcast_arrays(*(xp.asarray(c, float) for c in points)), axis=-1)
        return xp.asarray(points, float)


def guesses(x0: Any, space: Space, naming: Naming) -> Any:
    """`x0` as rows, within the bounds. Where either is traced, that cannot be checked."""
    count, xp = len(space.low), jnp if has_tracer((leaves(x0), space.low)) else np
    try:
        points = naming.rows("x0", x0, xp)
    except (TypeError, ValueError) as error:
        raise ValueError(f"x0 must be points, got {checks.shown(x0)} ({error})") from None
    if points.size and (points.ndim > 2 or xp.atleast_2d(points).shape[1] != count):
        raise ValueError(f"x0 must have shape ({count},) or (k, {count}), got {points.shape}")
    if len(points := points.reshape(-1, count)) > MOST_GUESSES:
        raise ValueError(f"x0 may hold at most {MOST_GUESSES:,} points, got {len(points):,}")
    with np.errstate(invalid="ignore"):
        inside = space.wrapped(points)
    if xp is jnp:
        return inside
    wrong = ~((space.low <= inside) & (inside <= space.high))
    wrong |= space.of_kind(Kind.INTEGER) & (inside != np.round(inside))
    for row, column in np.argwhere(wrong)[:1].tolist():
        whole = "a whole number " * bool(space.of_kind(Kind.INTEGER)[column])
        raise ValueError(
            f"x0 must lie within the bounds: point {row} has {points[row, column]} for variable "
            f"{naming.names[column] if naming.names else column}, which must be {whole}from "
            f"{space.low[column]} to {space.high[column]}"
        )
    return inside
