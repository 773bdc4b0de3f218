"""Primitives that are written in JAX in terms of others, and so need no CUDA of their own."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

from rsjax._ops.control import row, with_row
from rsjax._ops.linalg import grouped


def expanded(eqn: JaxprEqn) -> ClosedJaxpr | None:
    """A jaxpr that computes what the equation does, if its primitive is one of these."""
    if (form := _FORMS.get(eqn.primitive.name)) is None:
        return None
    results, inputs = ([atom.aval for atom in atoms] for atoms in (eqn.outvars, eqn.invars))
    return jax.make_jaxpr(partial(form, results, **eqn.params))(*inputs)


def _scan(results: Any, *inputs: Array, jaxpr: Any, length: int, reverse: bool, **_: Any) -> Any:
    """What is scanned over or stacked has one more axis outside the body than within it."""
    whole = sum(a.ndim == b.ndim for a, b in zip(inputs, jaxpr.in_avals, strict=True))
    carried = sum(a.ndim == b.ndim for a, b in zip(results, jaxpr.out_avals, strict=True))

    def one_pass(state: Any) -> Any:
        count, carry, stacked = state
        index = length - 1 - count if reverse else count
        new = jaxpr_as_fun(jaxpr)(*inputs[: whole - carried], *carry, *row(inputs[whole:], index))
        return count + 1, new[:carried], with_row(stacked, index, new[carried:])

    blank = [jnp.zeros(each.shape, each.dtype) for each in results[carried:]]
    state = jnp.int32(0), list(inputs[whole - carried : whole]), blank
    return (lax.while_loop(lambda state: state[0] < length, one_pass, state) if length else state)[
        1:
    ]


def _product(results: Any, *factors: Array, dimension_numbers: Any, **_: Any) -> Array:
    left, right = map(grouped, (a.astype(results[0].dtype) for a in factors), *dimension_numbers)
    return lax.reduce_sum(left[..., None] * right[:, :, None], [0]).reshape(results[0].shape)


def _power(results: Any, base: Array, *, y: int) -> Array:
    if y < 2:
        return base if y == 1 else 1 / _power(results, base, y=-y) if y else jnp.ones_like(base)
    even = _power(results, base * base, y=y // 2)
    return even * base if y % 2 else even


def _position(extreme: Any, _: Any, array: Array, *, axes: tuple[int], index_dtype: Any) -> Array:
    """The first NaN, or else the first of the `extreme` elements."""
    is_it = (array == extreme(array, axes, keepdims=True)) | (array != array)
    places = lax.broadcasted_iota(jnp.int32, array.shape, axes[0])
    return lax.reduce_min(jnp.where(is_it, places, array.shape[axes[0]]), axes).astype(index_dtype)


def _running(reduce: Any, _: Any, array: Array, *, axis: int, reverse: bool) -> Array:
    """Each element reduces all the terms up to its own."""
    terms = jnp.expand_dims(jnp.moveaxis(array, axis, -1), -2)
    earlier = jnp.tri(terms.shape[-1], dtype=bool)
    counts = lax.broadcast(earlier.T if reverse else earlier, terms.shape[:-2])
    totals = reduce(jnp.broadcast_to(terms, counts.shape), -1, array.dtype, where=counts)
    return jnp.moveaxis(totals, -1, axis)


def _split(_: Any, array: Array, *, sizes: tuple[int, ...], axis: int) -> list[Array]:
    ends = itertools.accumulate(sizes, initial=0)
    return [lax.slice_in_dim(array, *pair, axis=axis) for pair in itertools.pairwise(ends)]


def _stack(_: Any, *arrays: Array, axis: int) -> Array:
    return lax.concatenate([jnp.expand_dims(array, axis) for array in arrays], axis)


def _tile(results: Any, array: Array, *, reps: tuple[int, ...]) -> Array:
    lengths = [length for pair in zip(reps, array.shape, strict=True) for length in pair]
    return lax.broadcast_in_dim(array, lengths, range(1, len(lengths), 2)).reshape(results[0].shape)


def _unstack(results: Any, array: Array, *, axis: int) -> list[Array]:
    return [lax.index_in_dim(array, index, axis, keepdims=False) for index in range(len(results))]


# Each takes the types of the results, and then the primitive's inputs and parameters.
_FORMS: dict[str, Callable[..., Any]] = {
    "scan": _scan,
    "dot_general": _product,
    "integer_pow": _power,
    "one_minus_square": lambda _, x: (1 + x) * (1 - x),
    "log2": lambda _, x, **__: jnp.log(x) / math.log(2),
    "argmin": partial(_position, jnp.min),
    "argmax": partial(_position, jnp.max),
    "cumsum": partial(_running, jnp.sum),
    "cumprod": partial(_running, jnp.prod),
    "split": _split,
    "stack": _stack,
    "tile": _tile,
    "unstack": _unstack,
}
