"""Control flow over pytrees that suits both a single run and a `vmap` of many."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Tree = TypeVar("Tree")

_branchless = contextvars.ContextVar("branchless", default=False)


@contextlib.contextmanager
def branchless() -> Iterator[None]:
    """Trace the operations of this package with no loop whose length depends on data.

    They then compute every alternative and select among them, which gives the same results.
    """
    token = _branchless.set(True)
    try:
        yield
    finally:
        _branchless.reset(token)


def is_branchless() -> bool:
    """Whether `branchless` is in force."""
    return _branchless.get()


def when(condition: Array, update: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """Return `update(tree)` if `condition` holds, else `tree`.

    This is a loop of at most one pass. Under `vmap` a `lax.cond` always runs its branch, whereas
    the loop is skipped unless some run of the batch needs it.
    """
    if is_branchless():
        return choose(condition, update(tree), tree)
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.array(False), update(carry[1])),
        (condition, tree),
    )[1]


def choose(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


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
        if is_branchless():  # `vmap` would make a scatter of the update
            here = lax.broadcasted_iota(jnp.int32, leaf.shape, 0) == index
            return jnp.where(here, jnp.broadcast_to(value, leaf.shape), leaf)
        return lax.dynamic_update_index_in_dim(leaf, value, index, 0, allow_negative_indices=False)

    return jax.tree.map(update, tree, new)


def extended(tree: Tree, longer: Tree) -> Tree:
    """`longer`, with each leaf of `tree` written over the start of its counterpart."""
    return jax.tree.map(
        lambda old, new: lax.dynamic_update_slice(new, old, (0,) * old.ndim), tree, longer
    )
