"""Small products and distances, shaped so that XLA vectorises them and calls no library."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

# Up to this length a sum is written out term by term, which fuses with its neighbours.
_UNROLL = 5
# XLA's CPU back end vectorises a product of matrices only if one side is at most this long.
_NARROW = 32


def matmul(left: ArrayLike, right: ArrayLike) -> Array:
    """`left @ right` for a matrix `right`, at full precision on every device."""
    left, right = jnp.asarray(left), jnp.asarray(right)
    if left.ndim == 2 and min(len(left), *right.shape) > _NARROW:
        return lax.platform_dependent(left, right, cpu=_row_by_row, default=exact_product)
    if len(right) > _UNROLL:
        return exact_product(left, right)
    terms = map(operator.mul, _slices(left.reshape(-1, len(right)), 1), _slices(right, 0))
    return functools.reduce(operator.add, terms).reshape(*left.shape[:-1], right.shape[1])


def _slices(array: Array, axis: int) -> Sequence[Array]:
    """Along an axis, which each of them keeps. One split traces faster than many indexings."""
    return lax.split(array, (1,) * array.shape[axis], axis)


def exact_product(left: Any, right: Any) -> Any:
    """`left @ right`, in JAX or NumPy. By default a GPU would round float32 to three digits."""
    with jax.default_matmul_precision("highest"):
        return left @ right


def _row_by_row(left: Array, right: Array) -> Array:
    return lax.map(lambda row: exact_product(row, right), left)


def grouped(array: Array, *groups: Sequence[int]) -> Array:
    """The array with one axis for each group of its axes, and a last one for the rest."""
    named = [axis for group in groups for axis in group]
    rest = [axis for axis in range(array.ndim) if axis not in named]
    sizes = [math.prod(array.shape[axis] for axis in group) for group in (*groups, rest)]
    return array.transpose(*named, *rest).reshape(sizes)


def total(terms: Array) -> Array:
    """The sum over the last axis."""
    if terms.shape[-1] > _UNROLL:
        return jnp.sum(terms, axis=-1)
    return functools.reduce(operator.add, _slices(terms, terms.ndim - 1)).squeeze(-1)


def squared_norm(vectors: Array) -> Array:
    """|v|² over the last axis."""
    return total(vectors * vectors)


def norm(vectors: Array) -> Array:
    """|v| over the last axis."""
    return jnp.sqrt(squared_norm(vectors))


def squared_distances(rows: Array, columns: Array) -> Array:
    """|a − b|² for each row a of `rows` (n, D) and each column b of `columns` (D, m), as (n, m)."""
    if len(columns) > _UNROLL:
        squares = squared_norm(rows)[:, None] + jnp.sum(columns**2, axis=0)[None]
        return jnp.maximum(squares - 2 * matmul(rows, columns), 0)
    gaps = map(operator.sub, _slices(rows, 1), _slices(columns, 0))
    return functools.reduce(operator.add, (gap**2 for gap in gaps))


def damped_least_squares(rows: Array, target: Array, damping: Array) -> Array:
    """The z that minimises |z @ rows − target|² + damping² |z|², for a positive damping.

    Modified Gram–Schmidt does not square the condition number. The damping's own block records how
    the rows were combined, so z is read off what is left of the target.
    """
    count, length = rows.shape
    block = jnp.concatenate([rows, damping * jnp.eye(count)], axis=1)
    block = jnp.concatenate([block, jnp.pad(target, (0, count))[None]])

    def eliminate(index: Array, block: Array) -> Array:
        pivot = lax.dynamic_index_in_dim(block, index, keepdims=False)
        shares = total(block * pivot[None]) / squared_norm(pivot)
        return block - shares[:, None] * pivot[None]

    return -lax.fori_loop(0, count, eliminate, block)[-1, length:] / damping
