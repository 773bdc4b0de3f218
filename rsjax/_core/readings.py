"""What a search is told of each point, and what it notes of those that break a constraint.

A row of readings is the value, or the residuals. With constraints two numbers follow: the sum of
the violations, and the logarithmic barrier. An infeasible row is not charged, nor its value read.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rsjax._core.config import Config

# A search gives up after this many infeasible points in a row, for each variable.
_MOST_REFUSALS = 10_000


class Readings(NamedTuple):
    """A batch of them, taken apart."""

    values: Array  # (rows,) or (rows, equations); inf where NaN or not charged
    charged: Array  # (rows,)
    violations: Array  # (rows,) 0 where feasible or not asked for
    barriers: Array  # (rows,)


class Refusals(NamedTuple):
    """The infeasible points of a search."""

    total: Array  # () in all
    streak: Array  # () since the last feasible one
    least: Array  # () the least violation; 0 once a point was feasible


def shape(config: Config) -> tuple[int, ...]:
    """Of one row."""
    if config.constrained or config.equations:
        return (max(config.equations, 1) + 2 * config.constrained,)
    return ()


def split(config: Config, rows: Array, mask: Array) -> Readings:
    """Take apart the readings of a batch in which `mask` was asked for."""
    values, violations, barriers = rows.astype(float), jnp.zeros(len(mask)), jnp.zeros(len(mask))
    if config.constrained:
        violations = jnp.where(mask, values[:, -2], 0)
        mask = mask & (violations == 0)
        barriers = jnp.where(mask, values[:, -1], 0)
        values = values[:, :-2] if config.equations else values[:, 0]
    read = mask[:, None] if config.equations else mask
    return Readings(
        jnp.where(read & ~jnp.isnan(values), values, jnp.inf), mask, violations, barriers
    )


def no_refusals(config: Config) -> Refusals | None:
    """The state before any point."""
    zero = jnp.zeros((), int)
    return Refusals(zero, zero, jnp.array(jnp.inf, float)) if config.constrained else None


def noted(refusals: Refusals, readings: Readings) -> Refusals:
    """Take note of a batch."""
    refused, feasible = readings.violations > 0, jnp.any(readings.charged)
    least = jnp.minimum(refusals.least, jnp.min(jnp.where(refused, readings.violations, jnp.inf)))
    return Refusals(
        refusals.total + jnp.sum(refused),
        jnp.where(feasible, 0, refusals.streak + jnp.sum(refused)),
        jnp.where(feasible, 0, least),
    )


def is_hopeless(config: Config, refusals: Refusals) -> Array:
    """Whether to give up looking for a feasible point."""
    return refusals.streak >= _MOST_REFUSALS * config.dimension
