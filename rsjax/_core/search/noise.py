"""Measuring noise, by evaluating a restart's best point again."""

import jax.numpy as jnp
from jax import Array

from rsjax._core.config import Config
from rsjax._core.search.state import Phase, State, rounding_error

REPEATS = 3


def is_watched(config: Config, state: State) -> bool:
    """While tracking, a value that moves is a change unless the user has declared noise."""
    return config.method.adaptive_tol and state.starts is None


def is_due(state: State, history: Array) -> Array:
    """Every H generations: until the first minimum, after a stalled slide, or if noise was seen."""
    wanted = ~jnp.any(state.archive.live) | state.sliding | (state.seen.noise > 0)
    finite = state.population.best_value < jnp.inf
    return wanted & finite & (state.records.generation % history == 1)


def read(config: Config, state: State, values: Array) -> State:
    """Note the range of the values at the best point, the lucky first one included."""
    values = jnp.append(values[:REPEATS], state.population.best_value)
    low, high = jnp.min(values), jnp.max(jnp.where(values < jnp.inf, values, -jnp.inf))
    noise = jnp.where(high - low > rounding_error(config, jnp.abs(low)), high - low, 0)
    return state._replace(
        records=state.records._replace(noise=noise), phase=jnp.array(Phase.EVOLVING, int)
    )
