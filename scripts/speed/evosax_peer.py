"""evosax's CMA-ES, as the timings run it."""

from collections.abc import Callable

import jax
import numpy as np
from evosax.algorithms import CMA_ES


def evosax_runs(fun: Callable, bounds: list, budget: int, runs: int) -> Callable[[], object]:
    """Plain CMA-ES with rsjax's λ, vmapped over runs and compiled: no restarts and no niching."""
    low, high = np.transpose(bounds).astype(float)
    offspring = int(6 * len(low) ** 0.5)

    def run(key: jax.Array) -> jax.Array:
        strategy = CMA_ES(population_size=offspring, solution=low)
        parameters = strategy.default_params

        def generation(state: object, key: jax.Array) -> tuple[object, None]:
            points, state = strategy.ask(key, state, parameters)
            values = jax.vmap(fun)(points.clip(low, high))
            return strategy.tell(key, points, values, state, parameters)[0], None

        state = strategy.init(key, (low + high) / 2, parameters)
        state, _ = jax.lax.scan(generation, state, jax.random.split(key, budget // offspring))
        return state.best_fitness

    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), runs)
        program = jax.jit(jax.vmap(run)).lower(keys).compile()
    return lambda: program(keys).block_until_ready()
