"""The user's constraints, reduced to the two numbers that the search reads."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rsjax._problem import checks
from rsjax._problem.variables import Naming

_EQUALITY = (
    "constraints holds an equality that may be nonlinear, which no search of a box can hit. If it "
    "is linear, give it as LinearConstraint(A, b, b). If not, eliminate a variable with it, allow "
    "a narrow band such as abs(h(x)) - 1e-6 <= 0, or make it an equation of find_roots"
)


class Equalities(NamedTuple):
    """matrix @ x = target."""

    matrix: np.ndarray
    target: np.ndarray


@dataclasses.dataclass(frozen=True)
class Inequality:
    """low <= fun(x, ...) <= high."""

    fun: Callable[..., Any]
    low: np.ndarray
    high: np.ndarray
    named: bool = True  # whether `fun` gets the point in the user's form, or as an array
    args: tuple[Any, ...] | None = None  # its own, in place of the objective's

    def excesses(self, x: Any, naming: Naming, rest: tuple[Any, ...], xp: Any) -> Any:
        """A vector that is feasible where it is at most 0."""
        point = naming(x) if self.named else naming.completed(x)
        values = _numbers(self.fun(point, *(rest if self.args is None else self.args)), xp)
        if self.low.size > 1 and self.low.size != values.size:
            raise ValueError(
                f"a constraint has {self.low.size} limits, but gave {values.size} values"
            )
        # A limit that is infinite holds for any value but NaN.
        no_limit = xp.where(xp.isnan(values), values, -1)
        sides = [(self.low, -1), (self.high, 1)]
        return xp.concatenate(
            [
                xp.where(np.isinf(limit), no_limit, sign * (values - _finite(limit)))
                for limit, sign in sides
            ]
        )


@dataclasses.dataclass(frozen=True)
class Constraints:
    """A function of what the objective gets, in JAX or NumPy, which gives (violation, barrier)."""

    parts: tuple[Inequality, ...]
    naming: Naming

    def __call__(self, x: Any, *rest: Any) -> Any:
        xp: Any = jnp if isinstance(x, jax.Array) else np
        limits = xp.finfo((excesses := self.excesses(x, *rest)).dtype)
        barrier = -xp.log((-excesses).clip(limits.tiny, limits.max)).sum()
        return xp.array([xp.maximum(excesses, 0).sum(), barrier])

    def excesses(self, x: Any, *rest: Any) -> Any:
        """A vector that is feasible where it is at most 0."""
        xp: Any = jnp if isinstance(x, jax.Array) else np
        parts = [part.excesses(x.copy(), self.naming, rest, xp) for part in self.parts]
        if self.naming.elimination is not None:
            parts.append(self.naming.elimination.excesses(x))
        excesses = xp.concatenate(parts)
        return xp.where(xp.isnan(excesses), np.inf, excesses)


def parse(constraints: Any, count: int) -> tuple[tuple[Inequality, ...], Equalities | None]:
    """The constraints on `count` variables: the inequalities, and any linear equalities."""
    several = isinstance(constraints, Iterable) and not isinstance(constraints, Mapping | str)
    listed = list(constraints) if several and not callable(constraints) else [constraints]
    inequalities, equalities = [], []
    for given in [] if constraints is None else listed:
        if (linear := _linear(given, count)) is None:
            inequalities.append(_inequality(given))
            continue
        matrix, low, high = linear
        if np.any(equal := (low == high) & np.isfinite(low)):
            equalities.append((matrix[equal], low[equal]))
        if not equal.all():
            limits = _limits(low[~equal], high[~equal])
            inequalities.append(Inequality(partial(_product, matrix[~equal]), *limits, False, ()))
    stacked = map(np.concatenate, zip(*equalities, strict=True))
    return tuple(inequalities), Equalities(*stacked) if equalities else None


def _linear(given: Any, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The matrix and the limits of its rows, for SciPy's `LinearConstraint` or `Bounds`."""
    if callable(given) or hasattr(given, "fun") or not hasattr(given, "lb") & hasattr(given, "ub"):
        return None
    matrix = getattr(given, "A", np.eye(count))
    matrix = np.array(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float, ndmin=2)
    if matrix.shape[1] != count:
        raise ValueError(
            f"constraints holds a LinearConstraint whose matrix has shape {matrix.shape}, "
            f"but there are {count} variables"
        )
    limits = [np.array(side, float).ravel() for side in (given.lb, given.ub)]
    for size in {side.size for side in limits} - {1, len(matrix)}:
        raise ValueError(f"a constraint has {size} limits, but gave {len(matrix)} values")
    return matrix, np.resize(limits[0], len(matrix)), np.resize(limits[1], len(matrix))


def _product(matrix: np.ndarray, x: Any) -> Any:
    return x @ matrix.T


def _inequality(given: Any) -> Inequality:
    if callable(given):
        return Inequality(given, *_limits(-np.inf, 0))
    if isinstance(given, Mapping):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq") or not callable(given.get("fun")):
            raise ValueError(
                'a dict in constraints needs a "type" of "ineq" or "eq", and a function as its '
                f'"fun"; got {checks.shown(given)}'
            )
        limits = _limits(0, 0 if kind == "eq" else np.inf)
        return Inequality(given["fun"], *limits, args=tuple(given.get("args", ())))
    if all(hasattr(given, name) for name in ("fun", "lb", "ub")):
        return Inequality(given.fun, *_limits(given.lb, given.ub), args=())
    raise TypeError(
        "constraints must be a function g with g(x, *args) <= 0, SciPy's LinearConstraint, "
        f"NonlinearConstraint, Bounds or dict, or a list of these; got {checks.shown(given)}"
    )


def _limits(low: Any, high: Any) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.broadcast_arrays(*(np.array(side, float).ravel() for side in (low, high)))
    if np.any((low == high) & np.isfinite(low)):
        raise ValueError(_EQUALITY)
    if not np.all(low < high):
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
