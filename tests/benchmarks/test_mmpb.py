import chex
import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy.spatial.distance import pdist

from rsjax.benchmarks import MovingPeaks, mmpb

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture
def batch():
    keys = jax.random.split(jax.random.key(0), 20)
    return jax.device_get(jax.vmap(lambda key: mmpb(key, 2, 3, 5, shift=0.2))(keys))


def test_the_generator_keeps_its_rules(batch):
    chex.assert_shape(batch.positions, (20, 60, 8, 2))
    assert np.abs(batch.positions).max() <= 1
    assert min(pdist(step).min() for step in batch.positions.reshape(-1, 8, 2)) > 0.1

    # A move is of another length only at a wall, or when it had to be repeated.
    moves = np.linalg.norm(np.diff(batch.positions, axis=1), axis=3)
    inland = np.abs(batch.positions[:, :-1]).max(axis=3) < 0.8
    assert np.mean(np.isclose(moves[inland], 0.2)) > 0.9

    top, local = batch.heights[..., :3], batch.heights[..., 3:]
    assert np.all(top == top[..., :1])
    assert np.all(top[:, 0] == 50)
    assert (top.min(), top.max(), local.min()) == (35, 70, 30)
    assert 5 <= (top[..., :1] - local).min() < (top[..., :1] - local).max() <= 20
    assert (batch.widths.min(), batch.widths.max()) == (1, 12)
    assert np.diff(batch.widths, axis=1).std() == pytest.approx(1, abs=0.1)
    assert np.diff(top, axis=1)[np.abs(top[:, :-1] - 52) < 4].std() == pytest.approx(7, abs=1)


def test_worked_values_and_gradients():
    positions = np.array([[[0.0, 0], [3, 4]], [[1, 1], [3, 4]]])
    peaks = MovingPeaks(positions, np.array([[50.0, 45]] * 2), np.array([[2.0, 1]] * 2), 1)
    points = np.array([[0.0, 0], [0.6, 0.8], [3, 4]])
    np.testing.assert_allclose([peaks(x, 0) for x in points], [-50, -48, -45])
    assert peaks(np.ones(2), 1) == -50

    check_grads(lambda f, x: f(x, 0), (peaks, points[1]), order=1)
    at_the_tip = jax.grad(lambda f, x: f(x, 0), (0, 1))(peaks, points[0])
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(at_the_tip))


def test_a_thousand_cones_give_the_values_of_the_formula():
    peaks = jax.device_get(mmpb(jax.random.key(1), 7, 5, 1_000, box=500.0, steps=2))
    tips, random = peaks.positions[1], np.random.default_rng(0)
    points = tips[:300] + random.normal(size=(300, 7)) * np.geomspace(1e-9, 300, 300)[:, None]
    distances = np.linalg.norm(points[:, None] - tips[None], axis=2)
    expected = -np.max(peaks.heights[1] - peaks.widths[1] * distances, axis=1)
    values = jax.jit(jax.vmap(lambda x: peaks(x, 1)))(points)
    np.testing.assert_allclose(values, expected, rtol=0, atol=1e-11)
    check_grads(jax.jit(lambda x: peaks(x, 1)), (points[250],), order=1)


def test_a_shared_width_changes_only_the_widths_of_the_global_cones():
    own, shared = (mmpb(jax.random.key(3), 2, 3, 2, shared_width=flag) for flag in (False, True))
    np.testing.assert_array_equal(shared.widths, np.asarray(own.widths)[:, [0, 0, 0, 3, 4]])
    np.testing.assert_array_equal(shared.positions, own.positions)
    np.testing.assert_array_equal(shared.heights, own.heights)
    assert np.all(own.widths[0, 1:] != own.widths[0, 0])


def test_bad_counts_are_refused():
    with pytest.raises(ValueError, match="global_count"):
        mmpb(jax.random.key(0), 5, 0, 5)
