"""Order statistics without a sort, which XLA runs far more slowly at these sizes."""

import jax.numpy as jnp
from jax import Array, lax

from rsjax._ops.control import row

_BLOCK = 32  # the longest minimum that XLA vectorises


def least(sizes: Array) -> Array:
    """The minimum over the last axis, of values that are not negative."""
    *others, length = sizes.shape
    if length > _BLOCK and length % _BLOCK == 0:
        return jnp.min(least(sizes.reshape(*others, -1, _BLOCK)), axis=-1)
    # Such floats order as their bits do, and XLA vectorises only the minimum of integers.
    bits = lax.bitcast_convert_type(sizes, jnp.result_type(int))
    return lax.bitcast_convert_type(jnp.min(bits, axis=-1), sizes.dtype)


def nearest(distances: Array) -> Array:
    """The index of the first of the least distances. Many are searched block by block."""
    if len(distances) <= 2 * _BLOCK or len(distances) % _BLOCK:
        return jnp.argmin(distances)
    blocks = distances.reshape(-1, _BLOCK)
    block = jnp.argmin(least(blocks))
    return block * _BLOCK + jnp.argmin(row(blocks, block))


def nearest_in_groups(distances: Array, groups: int) -> Array:
    """The index of the least distance, to a few digits, in each of so many runs of equal length."""
    size = -(-len(distances) // groups)
    padded = jnp.pad(distances, (0, size * groups - len(distances)), constant_values=jnp.inf)
    bits = lax.bitcast_convert_type(padded.reshape(groups, size), jnp.result_type(int))
    # The last bits of each distance make way for its place, so that one pass finds both.
    last_bits = 2 ** (size - 1).bit_length() - 1
    places = jnp.min((bits & ~last_bits) | jnp.arange(size)[None], axis=1) & last_bits
    return jnp.minimum(size * jnp.arange(groups) + places, len(distances) - 1)


def ranks(values: Array, tie_break: Array | None = None) -> Array:
    """Each value's place from 0 in ascending order; ties go by `tie_break`, then by position."""
    index = jnp.arange(len(values))
    ahead = index[:, None] < index[None, :]
    for key in (values,) if tie_break is None else (tie_break, values):
        ahead = (key[:, None] < key[None, :]) | ((key[:, None] == key[None, :]) & ahead)
    return jnp.sum(ahead, axis=0)


def beyond_limit(priorities: Array, sizes: Array, limit: Array) -> Array:
    """Which items no longer fit in the limit, if they are taken from the highest priority down.

    The priorities are counts, and ties go by position. Many items are not ranked: a bisection finds
    the priority at which the limit is passed.
    """
    if len(sizes) <= 2 * _BLOCK:
        places = ranks(-priorities)
        return (
            jnp.sum(jnp.where(places[:, None] <= places[None], sizes[:, None], 0), axis=0) > limit
        )

    def above(priority: Array) -> Array:
        return jnp.sum(jnp.where(priorities > priority, sizes, 0))

    def raised(bit: Array, cut: Array) -> Array:
        trial = cut + (2**30 >> bit)
        return jnp.where(above(trial - 1) > limit, trial, cut)

    cut = lax.fori_loop(0, 31, raised, jnp.zeros((), priorities.dtype))
    at_cut = lax.associative_scan(jnp.add, jnp.where(priorities == cut, sizes, 0))
    return (priorities < cut) | ((priorities == cut) & (above(cut) + at_cut > limit))


def smallest(values: Array, count: int, tie_break: Array | None = None) -> Array:
    """The indices of the `count` smallest values, in ascending order of value."""
    is_at = ranks(values, tie_break)[:, None] == jnp.arange(count)[None, :]
    return jnp.sum(jnp.where(is_at, jnp.arange(len(values))[:, None], 0), axis=0)


def median(values: Array, count: Array | int) -> Array:
    """The median of the `count` smallest values."""
    place = ranks(values)
    share = (place == (count - 1) // 2).astype(float) + (place == count // 2).astype(float)
    return jnp.sum(jnp.where(share > 0, 0.5 * share * values, 0))


def quantile(values: Array, mask: Array, share: float) -> Array:
    """The quantile of the masked values, linearly interpolated. The mask must not be empty."""
    position = share * (jnp.sum(mask) - 1).astype(float)
    place = jnp.floor(position).astype(int)

    def at_most(limit: Array) -> Array:
        return jnp.sum(mask & (values <= limit))

    def next_above(limit: Array) -> Array:
        return jnp.min(jnp.where(mask & (values > limit), values, jnp.inf))

    def next_below(limit: Array) -> Array:
        return jnp.max(jnp.where(mask & (values <= limit), values, -jnp.inf))

    def bisect(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        # Both ends are values, and each pass removes at least one, so the loop is bounded.
        low, high = bracket
        middle = jnp.where((low + high) / 2 < high, (low + high) / 2, low)
        below = at_most(middle) > place
        return jnp.where(below, low, next_above(middle)), jnp.where(below, next_below(middle), high)

    everything = (next_above(jnp.array(-jnp.inf)), next_below(jnp.array(jnp.inf)))
    lower, _ = lax.while_loop(lambda bracket: bracket[0] < bracket[1], bisect, everything)
    fraction = position - jnp.floor(position)
    upper = jnp.where((at_most(lower) > place + 1) | (fraction == 0), lower, next_above(lower))
    return lower + fraction * (upper - lower)
