"""Control flow over pytrees that suits both a single run and a `vmap` of many."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Tree = TypeVar("Tree")


def when(condition: Array, update: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """Return `update(tree)` if `condition` holds, else `tree`.

    This is a loop of at most one pass. Under `vmap` a `lax.cond` always runs its branch, whereas
    the loop is skipped unless some run of the batch needs it.
    """
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.array(False), update(carry[1])),
        (condition, tree),
    )[1]


def choose(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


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
    return jax.tree.map(
        lambda leaf, value: lax.dynamic_update_index_in_dim(
            leaf, jnp.asarray(value, leaf.dtype), index, 0, allow_negative_indices=False
        ),
        tree,
        new,
    )


def extended(tree: Tree, longer: Tree) -> Tree:
    """`longer`, with each leaf of `tree` written over the start of its counterpart."""
    return jax.tree.map(
        lambda old, new: lax.dynamic_update_slice(new, old, (0,) * old.ndim), tree, longer
    )
