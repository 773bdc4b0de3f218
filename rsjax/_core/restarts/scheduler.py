"""The scheduler, which shares the budget among the sources by what they find.

Each source has a discounted cost: the evaluations that it has spent, halved at each new minimum
that it finds. That is about what its latest minima have cost. The sources are in order, and the
last one that is ready and within its limit goes next. The limit is a credit, plus a multiple of the
costs of the sources before it. The first source has no limit.

So none can starve. A source that is passed over sees its limit rise as those before it spend, and
those after it reach their own limits unless they keep finding minima.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# This share of each evaluation is never discounted, so that even success does not shut others out.
LASTING = 0.01
# This share of the costs outlasts a change, since what has paid is likely to go on paying.
CARRIED = 0.9


class Limit(NamedTuple):
    """The cost up to which a source may go next."""

    credit: float = np.inf  # in evaluations; a negative one makes the source wait
    ratio: float = 0.0  # to the costs of the sources before it


class Costs(NamedTuple):
    """The accounts of all the sources."""

    discounted: Array  # (sources,)
    spent: Array  # (sources,)


def no_costs(sources: int) -> Costs:
    """The accounts before any restart."""
    return Costs(jnp.zeros(sources), jnp.zeros(sources))


def charged(costs: Costs, source: Array, cost: Array, found: Array) -> Costs:
    """The accounts after a restart of this source, which may have `found` a new minimum."""
    own = np.arange(len(costs.spent)) == source
    cost = own * jnp.maximum(cost, 1).astype(float)
    discounted = costs.discounted + cost
    return Costs(jnp.where(own & found, discounted / 2, discounted), costs.spent + cost)


def after_change(costs: Costs) -> Costs:
    """The accounts with which the search of a changed landscape begins."""
    return Costs(CARRIED * costs.discounted, CARRIED * costs.spent)


def next_source(costs: Costs, limits: Sequence[Limit], ready: Sequence[Array | bool]) -> Array:
    """The index of the source whose turn it is."""
    each = costs.discounted + LASTING * costs.spent
    chosen, before = jnp.zeros((), int), each[0]
    for index in range(1, len(limits)):
        credit, ratio = limits[index]
        chosen = jnp.where(ready[index] & (each[index] <= credit + ratio * before), index, chosen)
        before += each[index]
    return chosen
