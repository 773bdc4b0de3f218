"""Each trick for speed, against its plain form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import stats

from rsjax._ops import linalg, order, random
from rsjax._ops.control import when

pytestmark = pytest.mark.usefixtures("x64")

# Few distinct numbers, so that ties are common.
NUMBERS = st.lists(st.sampled_from([-2.0, 0.0, 0.5, 1.0, 7.0, 1e9, np.inf]), min_size=9, max_size=9)


def test_threefry_gives_the_same_bits_as_jax():
    key, counters = np.array([123, 4_000_000_000], np.uint32), np.arange(20, dtype=np.uint32) ** 5
    ours = random.threefry(key, counters[:10], counters[10:])
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(key, counters))


def test_draws_are_normal_uniform_and_independent():
    stream = random.Stream(np.array([0, 1], np.uint32), np.uint32(0))
    draw = jax.jit(random.draw, static_argnums=1)
    stream, (normal, uniform) = draw(stream, (50_000,))
    _, (later, _) = draw(stream, (50_000,))
    assert stats.kstest(normal, "norm").pvalue > 0.01
    assert stats.kstest(uniform, "uniform").pvalue > 0.01
    assert np.abs(np.corrcoef([normal, uniform, later]) - np.eye(3)).max() < 0.02


@given(NUMBERS, NUMBERS)
def test_smallest_is_a_stable_sort(values, ties):
    smallest = jax.jit(order.smallest, static_argnums=1)
    np.testing.assert_array_equal(
        smallest(np.array(values), 4), np.argsort(values, stable=True)[:4]
    )
    np.testing.assert_array_equal(
        smallest(np.array(values), 4, np.array(ties)), np.lexsort([ties, values])[:4]
    )


@given(NUMBERS, st.integers(1, 9))
def test_median(values, count):
    assert jax.jit(order.median)(np.array(values), count) == np.median(np.sort(values)[:count])


@given(NUMBERS, st.integers(1, 511), st.sampled_from([0.0, 0.1, 0.25, 0.5, 1.0]))
def test_quantile(values, bits, share):
    values, mask = np.minimum(values, 1e12), (bits >> np.arange(9)) % 2 == 1
    ours = jax.jit(order.quantile)(values, mask, share)
    assert ours == pytest.approx(np.quantile(values[mask], share))


@pytest.mark.parametrize("count", [9, 100, 256])
def test_nearest_is_the_first_minimum(count):
    for distances in np.random.default_rng(0).choice([0, 1e-300, 2, np.inf], (30, count)):
        distances[: count // 2] += 1
        assert jax.jit(order.nearest)(distances) == np.argmin(distances)


@pytest.mark.parametrize("dimension", [1, 5, 6])
def test_products_and_distances_on_both_sides_of_the_unrolling_limit(dimension):
    rows, columns = np.random.default_rng(0).normal(size=(2, 7, dimension))
    np.testing.assert_allclose(jax.jit(linalg.matmul)(rows, columns.T), rows @ columns.T)
    expected = np.sum((rows[:, None] - columns[None]) ** 2, axis=2)
    np.testing.assert_allclose(jax.jit(linalg.squared_distances)(rows, columns.T), expected)


def test_when_updates_only_the_runs_that_ask_for_it():
    doubled = jax.vmap(lambda flag, x: when(flag, lambda x: 2 * x, x))
    assert doubled(jnp.array([True, False, True]), jnp.arange(1, 4)).tolist() == [2, 2, 6]


@pytest.mark.parametrize("count", [5, 200])
@pytest.mark.parametrize("share", [0, 0.3, 0.9, 2])
def test_the_items_beyond_a_limit_are_those_of_a_stable_sort(count, share):
    priorities, sizes = np.random.default_rng(0).integers([[0], [1]], [[40], [99]], (2, count))
    ranked, limit = np.argsort(-priorities, kind="stable"), int(share * sizes.sum())
    beyond = jax.jit(order.beyond_limit)(priorities, sizes, limit)
    np.testing.assert_array_equal(beyond[ranked], np.cumsum(sizes[ranked]) > limit)
