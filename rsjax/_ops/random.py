"""Random numbers: JAX's Threefry generator, in a form that fuses into one kernel.

`jax.random` keeps the twenty rounds in a loop on the CPU, which costs more than the rest of a
generation and is slow to compile. Written out, the same bits come from one vectorised pass.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._ops.control import Scalar
from rsjax._ops.xla import apart

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


class Stream(NamedTuple):
    """A position in a run's sequence of random numbers."""

    key: Array  # (2,) uint32
    draws: Array  # () uint32: how many times the stream has been drawn from


class Draws(NamedTuple):
    """Two arrays of random numbers, of one shape and independent of each other."""

    normal: Array
    uniform: Array  # in (0, 1)

    def branched(self) -> Stream:
        """A stream of its own for whoever needs more numbers. It uses up two of these."""
        key = self.uniform.ravel()[:2] * 2**23
        return Stream(key.astype(np.uint32), jnp.zeros((), np.uint32))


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


def draw(
    stream: Stream, shape: tuple[int, ...], needed: Scalar | bool = True
) -> tuple[Stream, Draws]:
    """Return the advanced stream, and random numbers.

    They have 23 random bits, which bounds a normal at 5.3 and is ample for a search.
    Unless they are `needed`, they may be zeros, which cost nothing.
    """
    size, needed = math.prod(shape), needed & (stream.draws | 1 > 0)
    count = -(-size // 16) * 16  # to fill whole vector registers
    # XLA would repeat the work inside each consumer, unvectorised, and for each of two results. So
    # they are one complex array. And two short loops keep a processor busier than one long one.
    pairs = apart(lambda: lax.complex(*map(_open_interval, _words(stream, count))), needed)
    normal = apart(lambda: np.float32(math.sqrt(2)) * lax.erf_inv(2 * pairs.real - 1), needed)
    draws = Draws(*(each[:size].astype(float).reshape(shape) for each in (normal, pairs.imag)))
    return stream._replace(draws=stream.draws + np.uint32(1)), draws


def branches(stream: Stream, count: int) -> Stream:
    """So many independent streams, stacked, which take the place of this one."""
    return Stream(jnp.stack(_words(stream, count), axis=1), jnp.zeros(count, np.uint32))


def log_uniform(limits: tuple[float, float], uniform: Array) -> Array:
    """A uniform number, made log-uniform between the limits."""
    return limits[0] * (limits[1] / limits[0]) ** uniform


def _words(stream: Stream, count: int) -> tuple[Array, Array]:
    """Two arrays of so many random words."""
    index = jnp.arange(count, dtype=jnp.uint32)
    return threefry(stream.key, jnp.full_like(index, stream.draws), index)


def _open_interval(words: Array) -> Array:
    return ((words >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23
