"""Elitist selection, and the update of the distribution (eq. 2 to 4 and 7)."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._core.solvers.cmsa.population import Individuals, Population
from rsjax._core.solvers.cmsa.rates import Rates
from rsjax._ops.linalg import matmul, squared_norm, total
from rsjax._ops.order import smallest


def recombine(
    population: Population,
    offspring: Individuals,
    rates: Rates,
    *,
    renew: bool,
    repaired: bool,
    elitist: Array | None = None,
    batches: Array | None = None,
) -> Population:
    """Move the population towards the best of its evaluated offspring and its elites.

    With `renew` an elite's direction is taken afresh from the current mean (eq. 7). `repaired`
    promises that no point violates a bound or a constraint. Unless `elitist`, the elites are kept
    but have no say.

    If so many `batches` make one generation, each moves the population that share of the way. The
    average is that of a larger population. A lucky elite would spoil it, so none survives.
    """
    pool = jax.tree.map(lambda *rows: jnp.concatenate(rows), offspring, population.elites)
    most_parents, most_elites = len(rates.weights), len(population.elites.values)
    ranked = _best(pool, max(most_parents, most_elites), repaired=repaired)
    parents = jax.tree.map(lambda rows: rows[:most_parents], ranked)
    elites = jax.tree.map(lambda rows: rows[:most_elites], ranked)
    if elitist is not None:
        is_new = jnp.arange(len(pool.present)) < len(offspring.present)
        pool = pool._replace(present=pool.present & (elitist | is_new))
        parents = _best(pool, most_parents, repaired=repaired)

    directions = parents.directions
    if renew:
        directions = directions_of(parents, population.mean)
    pool_size = jnp.sum(pool.present, dtype=float)
    pool_log_step_size = jnp.sum(jnp.where(pool.present, pool.log_step_sizes, 0)) / pool_size
    growth = total(rates.weights * parents.log_step_sizes) - pool_log_step_size
    mean, shape_time, survive = (
        matmul(rates.weights, parents.points),
        rates.shape_time,
        rates.elites,
    )
    if batches is not None:
        mean, growth = population.mean + (mean - population.mean) / batches, growth / batches
        shape_time, survive = shape_time + batches - 1, survive & (batches <= 1)
    factor, inverse = adapt_shape(
        population.factor, population.inverse, directions, rates.weights, shape_time
    )
    return Population(
        mean=mean,
        step_size=population.step_size * jnp.exp(growth),
        factor=factor,
        inverse=inverse,
        elites=elites._replace(present=elites.present & survive),
    )


def directions_of(individuals: Individuals, mean: Array) -> Array:
    """s_j: the offset of each from the mean, in units of its own step size."""
    return (individuals.points - mean[None]) * jnp.exp(-individuals.log_step_sizes)[:, None]


def _best(pool: Individuals, count: int, *, repaired: bool) -> Individuals:
    order = smallest(
        jnp.where(pool.present, pool.values, jnp.inf),
        count,
        None if repaired else jnp.where(pool.present, pool.violations, jnp.inf),
    )
    return jax.tree.map(lambda rows: rows.at[order].get(mode="promise_in_bounds"), pool)


def adapt_shape(
    factor: Array, inverse: Array, directions: Array, weights: Array, shape_time: Array
) -> tuple[Array, Array]:
    """Eq. 2 on a factor of C and on its inverse, as one rank-one update for each parent.

    This costs O(μ D²) and needs no decomposition (Suttorp, Hansen and Igel, 2009).
    """

    def add(pair: tuple[Array, Array], direction: Array) -> tuple[tuple[Array, Array], None]:
        factor, inverse = pair
        white = matmul(direction, inverse)
        root = jnp.sqrt(1 + squared_norm(white))
        gain = white / (1 + root)
        factor = factor + gain[:, None] * direction[None, :]
        inverse = inverse - total(inverse * white[None, :])[:, None] * (gain / root)[None, :]
        return (factor, inverse), None

    decay = jnp.sqrt(1 - 1 / shape_time)
    scaled = directions * jnp.sqrt(weights / shape_time)[:, None]
    return lax.scan(add, (factor * decay, inverse / decay), scaled)[0]
