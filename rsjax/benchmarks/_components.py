"""The five basic functions that composition functions are made of. Each is 0 at z = 0."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._ops.linalg import squared_norm
from rsjax.benchmarks._waves import cos_turns, versine


def rastrigin(z: Array) -> Array:
    """Σ z² − 10 cos(2π z) + 10."""
    return jnp.sum(z * z + 10 * versine(z), axis=-1)


def griewank(z: Array) -> Array:
    """Σ z² / 4000 − Π cos(z_i / √i) + 1."""
    frequencies = 1 / (math.tau * np.sqrt(np.arange(1, z.shape[-1] + 1)))
    waves = cos_turns(z * jnp.broadcast_to(frequencies, z.shape))
    return squared_norm(z) / 4000 - jnp.prod(waves, axis=-1) + 1


def weierstrass(z: Array) -> Array:
    """Σ_i Σ_k 2^−k (1 − cos(2π 3^k z_i)), for k up to 20.

    With q = sin²(π t) a term is 2q, and tripling t turns q into q (3 − 4q)². That magnifies
    rounding errors ninefold, so every seventh term is computed afresh.
    """
    terms = jnp.zeros_like(z)
    for first in range(0, 21, 7):
        q = versine(3.0**first * z) / 2
        for k in range(first, first + 7):
            terms, q = terms + 2.0 ** (1 - k) * q, q * (3 - 4 * q) ** 2
    return jnp.sum(terms, axis=-1)


def griewank_of_rosenbrock(z: Array) -> Array:
    """Griewank's function of Rosenbrock's, over each coordinate and its cyclic successor."""
    a = z + 1
    valley = 100 * (a * a - jnp.roll(a, -1, axis=-1)) ** 2 + z * z
    return jnp.sum(valley * valley / 4000 + versine(valley / math.tau), axis=-1)


COMPONENTS: dict[str, Callable[[Array], Array]] = {
    "S": squared_norm,
    "R": rastrigin,
    "G": griewank,
    "W": weierstrass,
    "E": griewank_of_rosenbrock,
}
