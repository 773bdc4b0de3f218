"""What a search asks for, what it is told, and what it notes of all the values that it has seen.

For each point it is told a row: the value, or the residuals. With constraints two numbers follow,
the sum of the violations and the logarithmic barrier. An infeasible point is not charged, and its
value is not read.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rsjax._core.archive.uncertainty import NOISE_TIE
from rsjax._core.config import Config
from rsjax._core.derivatives import Derivatives, Tally
from rsjax._core.problem import Problem
from rsjax._core.tolerance import Tolerance
from rsjax._ops.control import Scalar, row, when

# A search gives up after this many infeasible points in a row, for each variable.
_MOST_INFEASIBLE = 10_000
# Up to this many rows, comparing all pairs takes fewer operations than a running sum.
_MOST_PAIRED = 64


class Batch(NamedTuple):
    """Points to evaluate."""

    points: Array  # (rows, D) in the box
    mask: Array  # (rows,) the rows that are charged; the values of the others are never read
    extra: tuple[Array, ...] = ()  # what the objective gets between the point and the user's args
    room: Array | None = None  # () if given, only so many of the feasible rows are charged
    jac: Array | None = None  # (descents,) which want derivatives at their first row


class Evaluated(NamedTuple):
    """The rows that were told for a batch, taken apart."""

    values: Array  # (rows,) or (rows, equations); inf where NaN or not charged
    charged: Array  # (rows,)
    violations: Array  # (rows,) 0 where feasible or not asked for
    barriers: Array  # (rows,)
    derivatives: Derivatives | None = None  # at the first row, if they were asked for


class Infeasible(NamedTuple):
    """The infeasible points of a search."""

    total: Scalar  # in all
    streak: Scalar  # since the last feasible one
    least: Scalar  # the least violation; 0 once a point was feasible


class Seen(NamedTuple):
    """What the values so far say about the objective."""

    point: Array  # (D,) the best point evaluated
    value: Scalar  # its value, or its largest residual
    best_end: Scalar  # the best value that a descent has come to rest on
    noise: Scalar  # the range of the values at one point of the best end; 0 if it has none
    flat: Scalar  # whether some minimum has been shown not to be isolated
    infeasible: Infeasible | None  # only with constraints
    jac: Tally | None = None  # only with the user's derivatives

    def equal_within(self, tolerance: Tolerance) -> Array:
        """By how much any two values may differ and be equal, in JAX or NumPy."""
        if tolerance.adaptive is None:
            return tolerance.at(self.value)
        return tolerance.at(self.value) + tolerance.if_adaptive(NOISE_TIE * self.noise)


def row_shape(config: Config) -> tuple[int, ...]:
    """The shape of what is told for one point."""
    if config.constrained or config.equations:
        return (max(config.equations, 1) + 2 * config.constrained,)
    return ()


def told_shape(config: Config, rows: int) -> tuple[int, ...]:
    """The shape of what is told for a batch of so many rows, with any derivatives."""
    return (rows + config.jac * config.parallel * len(config.low), *row_shape(config))


def first(mask: Array, count: Array) -> Array:
    """The mask with only its first `count` rows left on."""
    if len(mask) > _MOST_PAIRED:
        return mask & (lax.associative_scan(jnp.add, mask.astype(int)) <= count)
    index = jnp.arange(len(mask))
    return mask & (jnp.sum(mask[:, None] & (index[:, None] < index[None, :]), axis=0) < count)


def split(problem: Problem | Config, rows: Array, mask: Array) -> Evaluated:
    """Take apart the rows of a batch in which `mask` was asked for."""
    values, violations, barriers = rows.astype(float), jnp.zeros(len(mask)), jnp.zeros(len(mask))
    if problem.constrained:
        violations = jnp.where(mask, values[:, -2], 0)
        mask = mask & (violations == 0)
        barriers = jnp.where(mask, values[:, -1], 0)
        values = values[:, :-2] if problem.equations else values[:, 0]
    read = mask[:, None] if problem.equations else mask
    values = jnp.where(read & ~jnp.isnan(values), values, jnp.inf)
    return Evaluated(values, mask, violations, barriers)


def nothing_seen(problem: Problem) -> Seen:
    """The state before any value."""
    zero, nothing = jnp.zeros((), int), jnp.array(jnp.inf, float)
    infeasible = Infeasible(zero, zero, nothing) if problem.constrained else None
    centre = jnp.full(problem.dimension, 0.5, float)
    tally = Tally(zero, zero, zero) if problem.jac else None
    return Seen(centre, nothing, nothing, jnp.zeros(()), jnp.array(False), infeasible, tally)


def noted(seen: Seen, points: Array, told: Evaluated) -> Seen:
    """Take note of a batch."""
    values = told.values if told.values.ndim == 1 else jnp.max(jnp.abs(told.values), axis=1)
    best = jnp.min(values)
    seen = when(
        best < seen.value,
        lambda seen: seen._replace(point=row(points, jnp.argmin(values)), value=best),
        seen,
    )
    if (old := seen.infeasible) is None:
        return seen
    violated, any_feasible = told.violations > 0, jnp.any(told.charged)
    least = jnp.minimum(old.least, jnp.min(jnp.where(violated, told.violations, jnp.inf)))
    infeasible = Infeasible(
        total=old.total + jnp.sum(violated),
        streak=jnp.where(any_feasible, 0, old.streak + jnp.sum(violated)),
        least=jnp.where(any_feasible, 0, least),
    )
    return seen._replace(infeasible=infeasible)


def is_hopeless(config: Config, infeasible: Infeasible) -> Array:
    """Whether to give up looking for a feasible point."""
    return infeasible.streak >= _MOST_INFEASIBLE * config.dimension
