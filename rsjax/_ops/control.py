"""Control flow over pytrees that suits both a single run and a `vmap` of many."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Scalar: TypeAlias = Array  # of shape ()
Tree = TypeVar("Tree")
Part = TypeVar("Part")


def when(condition: Scalar, update: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """Return `update(tree)` if `condition` holds, else `tree`.

    This is a loop of at most one pass. Under `vmap` a `lax.cond` always runs its branch, whereas
    the loop is skipped unless some run of the batch needs it. Each leaf keeps its type.
    """
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.array(False), typed_like(tree, update(carry[1]))),
        (condition, tree),
    )[1]


def choose(condition: Scalar | bool, if_true: Any, if_false: Any) -> Any:
    """Select between two pytrees with the same shapes, by a scalar condition."""

    def select(first: Any, second: Any) -> Any:
        if first is second:
            return first
        dtype = jnp.result_type(first, second)
        return lax.select(condition, _typed(first, dtype), _typed(second, dtype))

    return jax.tree.map(select, if_true, if_false)


def switch(
    index: Array,
    parts: Mapping[str, Part],
    act: Callable[[Part, Any], tuple[Any, Tree]],
    states: dict[str, Any],
    otherwise: Tree,
) -> tuple[dict[str, Any], Tree]:
    """Let the part at `index` act on its own entry of `states`, and return its result too.

    If no part has that index, nothing changes and the result is `otherwise`.
    """

    def acted(part: Part, pair: tuple[Any, Tree]) -> tuple[Any, Tree]:
        return act(part, pair[0])

    states, result = dict(states), otherwise
    for place, (name, part) in enumerate(parts.items()):
        states[name], result = when(index == place, partial(acted, part), (states[name], result))
    return states, result


def typed_like(model: Tree, tree: Tree) -> Tree:
    """`tree`, whose leaves may be Python scalars, with the types of the leaves of `model`."""
    return jax.tree.map(lambda old, new: _typed(new, jnp.result_type(old)), model, tree)


def _typed(value: Any, dtype: Any) -> Any:
    if isinstance(value, Array):
        return value if value.dtype == dtype and not value.weak_type else value.astype(dtype)
    return np.asarray(value, dtype)[()]


def row(tree: Tree, index: Array | int) -> Tree:
    """Row `index` of every leaf."""
    return jax.tree.map(
        lambda leaf: lax.dynamic_index_in_dim(
            leaf, index, keepdims=False, allow_negative_indices=False
        ),
        tree,
    )


def with_row(tree: Tree, index: Array | int, new: Tree) -> Tree:
    """`tree` with row `index` of every leaf replaced, in place and without a scatter."""

    def update(leaf: Array, value: Array) -> Array:
        value = jnp.asarray(value, leaf.dtype)
        return lax.dynamic_update_index_in_dim(leaf, value, index, 0, allow_negative_indices=False)

    return jax.tree.map(update, tree, new)


def extended(tree: Tree, longer: Tree) -> Tree:
    """`longer`, with each leaf of `tree` written over the start of its counterpart."""
    return jax.tree.map(
        lambda old, new: lax.dynamic_update_slice(new, old, (0,) * old.ndim), tree, longer
    )


def has_tracer(tree: Any) -> bool:
    """Whether a transformation of JAX's is at work on any of its leaves."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
