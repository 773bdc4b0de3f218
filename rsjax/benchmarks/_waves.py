"""Sines and cosines of whole turns, by polynomials that XLA vectorises.

XLA's CPU back end calls the C library once for each float64 `cos`, which would be nearly all the
cost of a benchmark. An angle in turns is reduced exactly, by subtracting the nearest integer.
"""

import math

import jax.numpy as jnp
from jax import Array

# Taylor's series of sin(2π t) / t in t², highest power first; exact to rounding for |t| ≤ 1/4.
_SINE = [(-1) ** k * math.tau ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(10, -1, -1)]


def _quarter_sine(turns: Array) -> Array:
    squared = turns * turns
    series = _SINE[0] * squared + _SINE[1]
    for coefficient in _SINE[2:]:
        series = series * squared + coefficient
    return series * turns


def versine(turns: Array) -> Array:
    """1 − cos(2π t), with full relative precision near its zeros."""
    return 2 * _quarter_sine((turns - jnp.round(turns)) / 2) ** 2


def cos_turns(turns: Array) -> Array:
    """cos(2π t)."""
    return 1 - versine(turns)
