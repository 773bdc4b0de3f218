"""Random numbers: JAX's Threefry generator, in a form that fuses into one kernel.

`jax.random` keeps the twenty rounds in a loop on the CPU, which costs more than the rest of a
generation and is slow to compile. Written out, the same bits come from one vectorised pass.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._ops.control import Tree, is_branchless, when
from rsjax._ops.xla import apart

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)

Offer = TypeVar("Offer")


class Stream(NamedTuple):
    """A position in a run's sequence of random numbers."""

    key: Array  # (2,) uint32
    draws: Array  # () uint32: how many times the stream has been drawn from


@jax.jit
def threefry(key: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011): two random words for each counter."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    first, second = first + schedule[0], second + schedule[1]
    for block in range(1, 6):
        for bits in _ROTATIONS[(block - 1) % 2]:
            first = lax.add(first, second)
            left = lax.shift_left(second, np.uint32(bits))
            right = lax.shift_right_logical(second, np.uint32(32 - bits))
            second = lax.bitwise_xor(lax.bitwise_or(left, right), first)
        first = first + schedule[block % 3]
        second = second + (schedule[(block + 1) % 3] + np.uint32(block))
    return first, second


def draw(stream: Stream, shape: tuple[int, ...]) -> tuple[Stream, Array, Array]:
    """Return the advanced stream, standard normals, and independent uniforms in (0, 1).

    Both have 23 random bits, which bounds a normal at 5.3 and is ample for a search.
    """
    size = math.prod(shape)

    def generate() -> tuple[Array, Array]:
        index = jnp.arange(size, dtype=jnp.uint32)
        first, second = threefry(stream.key, jnp.full_like(index, stream.draws), index)
        normal = np.float32(math.sqrt(2)) * lax.erf_inv(2 * _open_interval(first) - 1)
        return normal, _open_interval(second)

    # XLA would repeat the rounds inside each consumer, unvectorised.
    normal, uniform = apart(generate, stream.draws | 1 > 0)
    return (
        stream._replace(draws=stream.draws + np.uint32(1)),
        normal.astype(float).reshape(shape),
        uniform.astype(float).reshape(shape),
    )


def drawing_while(
    condition: Callable[[Tree], Array],
    offer: Callable[[Stream], tuple[Stream, Offer]],
    take: Callable[[Offer, Tree], Tree],
    start: tuple[Stream, Tree],
    at_once: int,
) -> tuple[Stream, Tree]:
    """Take offers, each made of one `draw`, for as long as `condition` holds.

    If `branchless`, `at_once` offers are made side by side, and no more than those are taken.
    """

    def taken(stream: Stream, offered: Offer, carry: tuple[Stream, Tree]) -> tuple[Stream, Tree]:
        return stream, take(offered, carry[1])

    if not is_branchless():
        return lax.while_loop(lambda c: condition(c[1]), lambda c: taken(*offer(c[0]), c), start)
    key, draws = start[0]
    offers = jax.vmap(lambda ahead: offer(Stream(key, draws + ahead)))(
        np.arange(at_once, dtype="u4")
    )
    for index in range(at_once):
        stream, offered = jax.tree.map(operator.itemgetter(index), offers)
        start = when(condition(start[1]), partial(taken, stream._replace(key=key), offered), start)
    return start


def _open_interval(words: Array) -> Array:
    return ((words >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23
