"""Reading what an objective returns, from a plain call or from a traced one."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._problem import checks

MOST_EQUATIONS = 100_000


def real_value(value: Any) -> float:
    """What a Python objective returned, as a float. A masked value is NaN."""
    if isinstance(value, float):
        return value
    _require_one(value)
    try:
        array = np.asarray(value)
        if array.dtype == object and array.size == 1:  # SymPy, mpmath, Decimal, a very large int
            array = np.asarray(_symbolic_value(array.item()))
    except (TypeError, ValueError):
        array = np.asarray(None)
    _require_scalar(array.shape, array.dtype, checks.shown(value))
    return math.nan if np.ma.is_masked(value) else float(array.reshape(()))


def real_values(value: Any) -> np.ndarray:
    """The same for any number of residuals, as a flat array."""
    if isinstance(value, dict | list | tuple):
        parts = value.values() if isinstance(value, dict) else value
        return np.concatenate([np.zeros(0), *map(real_values, parts)])
    if isinstance(value, float):
        return np.array([value])
    array = np.asanyarray(value)
    if array.dtype == object:
        return np.array([real_value(each) for each in array.flat])
    _require_real(array.dtype, checks.shown(value) if array.dtype.kind != "f" else "")
    return np.ma.filled(array.astype(float), np.nan).ravel()


def real_rows(value: Any, count: int, *, residuals: bool) -> np.ndarray:
    """What a vectorized objective returned for `count` points: a value or a row for each."""
    try:
        shape = np.shape(value)
    except ValueError:
        shape = ()
    require_rows(shape, count, residuals=residuals)
    return real_values(value).reshape((count, -1) if residuals else count)


def require_rows(shape: tuple[int, ...], count: int, *, residuals: bool) -> None:
    """Require a vectorized objective to have answered for each of `count` points."""
    if shape[:1] != (count,) or (not residuals and math.prod(shape) != count):
        wanted = f"({count}, equations)" if residuals else f"({count},)"
        raise ValueError(
            f"with vectorized=True fun must return shape {wanted} for {count} point(s), got {shape}"
        )


def require_equations(count: int, before: int | None = None) -> None:
    """Require some residuals, and as many as `before`."""
    if not 0 < count <= MOST_EQUATIONS:
        raise ValueError(f"fun must return from 1 to {MOST_EQUATIONS:,} residuals, got {count:,}")
    if before not in (None, count):
        raise ValueError(
            f"fun must always return as many residuals: it gave {before} and then {count}. "
            "Where it has no value, return NaN for each"
        )


def scalar(value: Any) -> Array:
    """What a JAX objective returned, which must be one real number, with shape ()."""
    _require_one(value)
    value = jnp.asarray(value)
    _require_scalar(value.shape, value.dtype, f"type {value.dtype}")
    return value.reshape(())


def vector(value: Any) -> Array:
    """The same for residuals, which may come in a list or a dict."""
    if isinstance(value, dict | list | tuple):
        require_equations(len(value))
        parts = value.values() if isinstance(value, dict) else value
        return jnp.concatenate([vector(part) for part in parts])
    _require_one(value)
    value = jnp.asarray(value)
    _require_real(value.dtype, f"type {value.dtype}")
    return value.ravel()


def _symbolic_value(value: Any) -> float | complex:
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf
    except TypeError:
        number = complex(value)
        return math.nan if math.isnan(number.real) else number  # SymPy's 1 / 0 has no sign


def _require_one(value: Any) -> None:
    if value is None or (isinstance(value, tuple | dict) and len(value) != 1):
        raise TypeError(f"fun must return one real number, got a {type(value).__name__}")


def _require_real(dtype: Any, came: str) -> None:
    if np.dtype(dtype).kind == "c":
        raise TypeError(
            f"fun must return a real number, got the complex {came}: take abs(), or .real and .imag"
        )
    if np.dtype(dtype).kind not in "biufV":  # bfloat16 is of kind V
        raise TypeError(f"fun must return a real number, got {came}")


def _require_scalar(shape: tuple[int, ...], dtype: Any, came: str) -> None:
    _require_real(dtype, came)
    if math.prod(shape) != 1:
        raise ValueError(
            f"fun must return a scalar, got an array of shape {shape}: reduce it to one number, "
            "or use find_roots to make each of them zero"
        )
