"""The user's constraints and invariant, reduced to the margins that the search reads."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rsjax._ops.control import has_tracer
from rsjax._ops.linalg import exact_product
from rsjax._problem import checks
from rsjax._problem.functions import is_numeric, leaves
from rsjax._problem.variables import Naming


class Equalities(NamedTuple):
    """matrix @ x = target."""

    matrix: np.ndarray
    target: np.ndarray


@dataclasses.dataclass(frozen=True)
class Relation:
    """low <= fun(x, ...) <= high."""

    fun: Callable[..., Any]
    low: np.ndarray
    high: np.ndarray
    args: tuple[Any, ...] | None = None  # its own, in place of the objective's
    matrix: np.ndarray | None = None  # if it is linear; then `fun` gets an array, with no names

    @property
    def equal(self) -> np.ndarray:
        """Which of the limits coincide."""
        return self.low == self.high

    def values(self, x: Any, naming: Naming, rest: tuple[Any, ...] = ()) -> Any:
        """What `fun` gives, as a flat array."""
        xp: Any = jnp if isinstance(x, jax.Array) else np
        point = naming(x.copy()) if self.matrix is None else naming.completed(x)
        values = _numbers(self.fun(point, *(rest if self.args is None else self.args)), xp)
        if self.low.size > 1 and self.low.size != values.size:
            raise ValueError(
                f"a constraint has {self.low.size} limits, but gave {values.size} values"
            )
        return values

    def misses(self, x: Any, naming: Naming) -> Any:
        """A vector that is 0 where those of the rows that are equalities hold."""
        misses = self.values(x, naming) - _finite(self.low)
        return misses if self.equal.all() else misses[self.equal]

    def excesses(self, x: Any, naming: Naming, rest: tuple[Any, ...], xp: Any) -> Any:
        """A vector that is feasible where it is at most 0."""
        values = self.values(x, naming, rest)
        # A limit that is infinite holds for any value but NaN.
        no_limit = xp.where(xp.isnan(values), values, -1)
        sides = [(self.low, -1), (self.high, 1)]
        return xp.concatenate(
            [
                xp.where(np.isinf(limit), no_limit, sign * (values - _finite(limit)))
                for limit, sign in sides
            ]
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Constraints:
    """A function of what the objective gets, in JAX or NumPy, which gives the margins.

    Many points are projected to the same place, so with a projection that place is an invariant.
    It comes before the user's.
    """

    parts: tuple[Relation, ...]
    naming: Naming
    invariant: Callable[[Any], Any] | None = None

    def __call__(self, x: Any, *rest: Any) -> Any:
        xp: Any = jnp if isinstance(x, jax.Array) else np
        x, naming, excesses = self._settled(x, rest)
        limits = xp.finfo(excesses.dtype)
        barrier = -xp.log((-excesses).clip(limits.tiny, limits.max)).sum()
        margins = xp.array([xp.maximum(excesses, 0).sum(), barrier])
        if self.naming.projection is not None:
            margins = xp.append(margins, x)
        if self.invariant is not None:
            margins = xp.append(margins, self.invariant_at(naming(x)))
        return margins

    def excesses(self, x: Any, *rest: Any) -> Any:
        """A vector that is feasible where it is at most 0."""
        return self._settled(x, rest)[2]

    def invariant_at(self, point: Any) -> Any:
        """The user's invariant at one of their points, as a flat array."""
        assert self.invariant is not None
        xp: Any = jnp if has_tracer(leaves(point)) else np
        parts = leaves(given := self.invariant(point))
        if not parts or not all(is_numeric(part) and not np.iscomplexobj(part) for part in parts):
            raise TypeError(f"invariant must give real numbers, got {checks.shown(given)}")
        return xp.concatenate([xp.asarray(part, float).ravel() for part in parts])

    def _settled(self, x: Any, rest: tuple[Any, ...]) -> tuple[Any, Naming, Any]:
        """The point after any projection, the naming that is left, and the `excesses` there."""
        xp: Any = jnp if isinstance(x, jax.Array) else np
        naming, parts = dataclasses.replace(self.naming, projection=None), [xp.zeros(0)]
        if self.naming.projection is not None:
            x, miss = self.naming.projection.attempt(x)
            parts.append(xp.where(miss == 0, -1, miss)[None])
        parts += [part.excesses(x, naming, rest, xp) for part in self.parts]
        if naming.elimination is not None:
            parts.append(naming.elimination.excesses(x))
        excesses = xp.concatenate(parts)
        return x.copy(), naming, xp.where(xp.isnan(excesses), np.inf, excesses)


def relations(constraints: Any, count: int) -> list[Relation]:
    """The user's constraints on `count` variables, in any of their forms."""
    several = isinstance(constraints, Iterable) and not isinstance(constraints, Mapping | str)
    listed = list(constraints) if several and not callable(constraints) else [constraints]
    return [_relation(given, count) for given in listed if constraints is not None]


def parse(constraints: Any, count: int) -> tuple[list[Relation], Equalities | None, list[Relation]]:
    """The inequalities, any linear equalities, and the relations that hold the other equalities."""
    inequalities, rows, nonlinear = [], [], []
    for each in relations(constraints, count):
        if not (equal := each.equal).all():
            low, high = np.where(equal, -np.inf, each.low), np.where(equal, np.inf, each.high)
            inequalities.append(dataclasses.replace(each, low=low, high=high))
        if equal.any() and each.matrix is not None:
            rows.append((each.matrix[equal], each.low[equal]))
        elif equal.any():
            nonlinear.append(each)
    stacked = map(np.concatenate, zip(*rows, strict=True))
    return inequalities, Equalities(*stacked) if rows else None, nonlinear


def misses(equalities: list[Relation], naming: Naming, x: Any) -> Any:
    """A vector that is 0 where they all hold."""
    return x.__array_namespace__().concatenate([each.misses(x, naming) for each in equalities])


def linear(matrix: np.ndarray, low: Any, high: Any) -> Relation:
    """low <= matrix @ x <= high."""
    limits = _limits(low, high)
    if limits[0].size not in (1, len(matrix)):
        raise ValueError(f"a constraint has {limits[0].size} limits, but gave {len(matrix)} values")
    low, high = (np.resize(side, len(matrix)) for side in limits)
    return Relation(partial(_product, matrix), low, high, (), matrix)


def _product(matrix: np.ndarray, x: Any) -> Any:
    return exact_product(x, matrix.T)


def _relation(given: Any, count: int) -> Relation:
    if callable(given):
        return Relation(given, *_limits(-np.inf, 0))
    if isinstance(given, Mapping):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq") or not callable(given.get("fun")):
            raise ValueError(
                'a dict in constraints needs a "type" of "ineq" or "eq", and a function as its '
                f'"fun"; got {checks.shown(given)}'
            )
        limits = _limits(0, 0 if kind == "eq" else np.inf)
        return Relation(given["fun"], *limits, args=tuple(given.get("args", ())))
    if all(hasattr(given, name) for name in ("fun", "lb", "ub")):
        return Relation(given.fun, *_limits(given.lb, given.ub), args=())
    if hasattr(given, "lb") and hasattr(given, "ub"):  # `LinearConstraint` or `Bounds`
        matrix = getattr(given, "A", np.eye(count))
        dense = matrix.toarray() if hasattr(matrix, "toarray") else matrix
        matrix = np.array(dense, float, ndmin=2)
        if matrix.shape[1] != count:
            raise ValueError(
                f"constraints holds a LinearConstraint whose matrix has shape {matrix.shape}, "
                f"but there are {count} variables"
            )
        return linear(matrix, given.lb, given.ub)
    raise TypeError(
        "constraints must be a function g with g(x, *args) <= 0, SciPy's LinearConstraint, "
        f"NonlinearConstraint, Bounds or dict, or a list of these; got {checks.shown(given)}"
    )


def _limits(low: Any, high: Any) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.broadcast_arrays(*(np.array(side, float).ravel() for side in (low, high)))
    if not np.all((low < high) | ((low == high) & np.isfinite(low))):
        raise ValueError(f"constraints needs lb < ub, got {low} and {high}")
    return low, high


def _numbers(value: Any, xp: Any) -> Any:
    """What a constraint's function gave, as a flat array."""
    if isinstance(value, list | tuple):
        return xp.concatenate([xp.zeros(0), *(_numbers(each, xp) for each in value)])
    if np.dtype(getattr(value, "dtype", type(value))).kind not in "iufV":
        raise TypeError(
            "constraints must give real numbers that are at most 0 where x is feasible, such as "
            f"x[0] - 1 for x[0] <= 1; got {checks.shown(value)}"
        )
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    return xp.asarray(value, float).ravel()


def _finite(limits: np.ndarray) -> np.ndarray:
    return np.where(np.isinf(limits), 0, limits)
