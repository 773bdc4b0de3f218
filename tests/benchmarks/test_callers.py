"""The benchmarks in someone else's optimiser, and in JAX's default 32-bit mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MINIMA

from rsjax import benchmarks
from rsjax._experiments.scores import ACCURACIES, count_found, evaluate

PEAKS = benchmarks.MovingPeaks(
    np.array([[[0.0], [1], [5]], [[2.0], [1], [5]]]), np.tile([50.0, 50, 45], (2, 1)),
    np.full((2, 3), 9.0), 2,
)  # fmt: skip
FUNCTIONS = {
    "trap": (benchmarks.cec2013(1).fun, 1, ()),
    "Himmelblau": (benchmarks.cec2013(4).fun, 2, ()),
    "Shubert": (benchmarks.cec2013(8).fun, 3, ()),
    "composition": (benchmarks.cec2013(13).fun, 2, ()),
    "tunable": (benchmarks.tunable(1, 1, 2), 2, ()),
    "moving peaks": (PEAKS, 1, (1,)),
    "CEC 2022": (benchmarks.cec2022(5), 5, (7,)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_numpy_points_keep_their_precision_and_a_population_has_a_value_for_each(name):
    fun, dimension, time = FUNCTIONS[name]
    points = np.random.default_rng(0).uniform(0, 4, (2, 3, dimension))
    narrow = jax.jit(lambda x: fun(x, *time))(points)
    values = fun(points, *time)
    with jax.enable_x64(True):
        exact = np.array(jax.jit(jax.vmap(jax.vmap(lambda x: fun(x, *time))))(points.copy()))
    assert (values.dtype, narrow.dtype) == (np.float64, np.float32)
    np.testing.assert_allclose(values, exact, rtol=1e-9)
    np.testing.assert_allclose(narrow, exact, rtol=1e-2)
    assert fun(points[1, 2].tolist(), *time) == pytest.approx(exact[1, 2], rel=1e-9)


def test_a_point_of_another_dimension_is_refused():
    with pytest.raises(ValueError, match=r"shape \(2,\).*got shape \(2, 5\)"):
        benchmarks.cec2013(4).fun(np.zeros((2, 5)))


def test_a_tunable_problem_has_its_least_value_at_its_minima_in_float32():
    problem = benchmarks.tunable(1, 1, 2)
    np.testing.assert_allclose(problem(jnp.asarray(problem.positions)), problem.minimum, atol=1e-4)


@pytest.mark.parametrize(("fun", "steps"), [(PEAKS, 2), (benchmarks.cec2022(5), 60)])
def test_a_time_past_the_end_is_refused_or_if_traced_has_no_value(fun, steps):
    x = np.zeros(fun.dimension)
    for t in (steps, 0.5, -steps - 1):
        with pytest.raises(IndexError, match=f"from 0 to {steps - 1}"):
            fun(x, t)
    assert fun(x, t=-1) == fun(x, steps - 1)
    assert np.isnan(jax.jit(lambda t: fun(x, t))(steps))


def test_moving_peaks_are_differentiable_in_their_shift_and_box(x64):
    @jax.jit
    def value(lengths):
        peaks = benchmarks.mmpb(jax.random.key(1), 2, shift=lengths[0], box=lengths[1], steps=3)
        return peaks(jnp.zeros(2), 2)

    lengths, steps = np.array([0.3, 1.5]), 1e-6 * np.eye(2)
    differences = [(value(lengths + step) - value(lengths - step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(jax.jit(jax.grad(value))(lengths), differences, rtol=1e-5)


def test_the_peak_ratio_is_that_of_the_scorer_under_jit_and_vmap():
    problem, random = benchmarks.cec2013(4), np.random.default_rng(0)
    offsets = 10 ** random.uniform(-4.5, -1, (30, 12, 1)) * random.normal(size=(30, 12, 2))
    sets = (np.tile(MINIMA, (3, 1)) + offsets).astype("f4")
    masks = random.random((30, 12)) < 0.7
    sets[:, 0], sets[:, 1] = np.nan, 7
    ratios = jax.vmap(jax.jit(lambda x, mask: problem.peak_ratio(x, mask, ACCURACIES)))(sets, masks)
    held = [x[2:][mask[2:]].astype(float) for x, mask in zip(sets, masks, strict=True)]
    expected = [count_found(problem, x, evaluate(problem, x)) / 4 for x in held]
    np.testing.assert_array_equal(ratios, expected)
    assert len(np.unique(expected)) == 5
    assert (problem.peak_ratio(MINIMA[:3]), problem.peak_ratio(MINIMA[:0])) == (0.75, 0)


def test_the_peak_ratio_of_a_tunable_problem():
    problem = benchmarks.tunable(9, 1, 2)
    points = problem.positions[[0, 1, 1, 2, 3]] + np.array([0, 0, 0, 0.01, 0])[:, None]
    assert problem.peak_ratio(points, np.arange(5) < 4) == 0.2


@pytest.mark.parametrize(
    ("points", "ratio"), [([0, 1], 1), ([0, 1e-7], 0.5), ([0, 1.001], 0.5), ([5], 0)]
)
def test_the_mmpb_peak_ratio_counts_distinct_global_cones(points, ratio):
    assert PEAKS.peak_ratio(np.reshape(points, (-1, 1)), t=0) == ratio
