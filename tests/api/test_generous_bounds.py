"""Bounds that are far wider than they need be, narrow valleys, and flat directions."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, MINIMA, assert_identical, assert_same_points, himmelblau

import rsjax
from rsjax import functional
from scripts.problems.fits import MODELS

VAST = [(-1e6, 1e6)] * 2


def camel(p):
    x, y = p
    return (4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * y + (4 * y**2 - 4) * y**2


@pytest.mark.parametrize(("reach", "seed"), [(1e3, 0), (1e6, 0), (1e9, 1), (1e12, 0), (1e12, 1)])
def test_widening_the_bounds_loses_no_minimum(reach, seed):
    bounds = [(-reach, reach), (-reach / 3, 2 * reach)]
    result = rsjax.minimize(camel, bounds, budget=20_000, seed=seed)
    assert result.success
    assert_same_points(result.minima, [[0.089842, -0.712656], [-0.089842, 0.712656]])


def test_nor_does_it_when_they_lie_far_from_zero_in_any_units():
    shift, units = np.array([4e4, -700]), np.array([1e-9, 1e3])
    bounds = np.array(VAST) * units[:, None]
    result = rsjax.minimize(lambda x: himmelblau(x / units - shift), bounds, budget=20_000)
    assert_same_points(result.minima / units - shift, MINIMA)


@pytest.mark.slow
def test_nor_does_a_zoom_on_one_of_them_that_is_close_to_zero():
    zeros = np.array([-1, 0.03, 1.2])
    for result in rsjax.minimize_many(
        lambda x: jnp.sum(jnp.prod(x[:, None] - zeros[None], axis=1) ** 2),
        [(-3e6, 1e7)] * 3,
        seeds=range(8),
    ):
        assert_same_points(result.minima, list(itertools.product(zeros, repeat=3)))


@pytest.mark.slow
def test_nor_does_a_power_law_that_bends_only_gradually():
    """The scan leads away from the second minimum, so the power falls slowly from 4 to 2."""
    for result in rsjax.minimize_many(
        lambda x: 100 + ((x[0] + 166) * (x[0] + 167)) ** 2, [(-400, 5_000)], seeds=range(32)
    ):
        assert_same_points(result.minima, [[-166], [-167]])


def test_a_rate_in_bounds_where_nearly_every_rate_fits_equally_badly():
    times = np.linspace(0, 3e4, 30)
    data = 5 * np.exp(-1e-4 * times)
    result = rsjax.minimize(
        lambda p: jnp.sum((p[0] * jnp.exp(-p[1] * times) - data) ** 2), [(0, 1e6), (0, 1e3)]
    )
    assert result.success
    np.testing.assert_allclose(result.minima, [[5, 1e-4]], rtol=1e-5)


@pytest.mark.parametrize("seed", range(2))
def test_terms_whose_scales_differ_by_five_thousand(seed):
    result = rsjax.minimize(
        lambda x: (5e3 * (x @ x - 4)) ** 2 + (x[0] * x[1] - 1) ** 2, [(-3, 3)] * 2, seed=seed
    )
    a, b = np.sqrt([2 + 3**0.5, 2 - 3**0.5])
    assert_same_points(result.minima, [[a, b], [b, a], [-a, -b], [-b, -a]], 1e-4)


@pytest.mark.slow
def test_a_twin_in_a_basin_that_no_start_reaches():
    def needles(x):
        return min(1e6 * np.sum((np.sort(x) - [-2, 3]) ** 2), 1)

    result = rsjax.minimize(needles, BOX, budget=1_000, x0=[-2.0002, 3.0001], jit=False)
    assert_same_points(result.minima, [[-2, 3], [3, -2]])


def test_a_search_that_has_zoomed_in_resumes_to_the_same_result(tmp_path):
    options = {"budget": 6_000, "jit": False}
    path = tmp_path / "search.npz"
    half = rsjax.minimize(
        himmelblau, VAST, checkpoint=path, callback=lambda r: r.nfev > 3_000, **options
    )
    assert half.nfev < 4_000
    resumed = rsjax.minimize(himmelblau, VAST, checkpoint=path, **options)
    assert_identical(resumed, rsjax.minimize(himmelblau, VAST, **options))
    assert_same_points(resumed.minima, MINIMA)


@pytest.mark.parametrize(
    "options", [{"jac": "auto"}, {"parallel": 8}, {"constraints": lambda x: x[0] - 9}]
)
def test_with_gradients_many_descents_or_constraints(options):
    result = rsjax.minimize(himmelblau, VAST, budget=20_000, **options)
    assert_same_points(result.minima, MINIMA)
    assert "jac" not in result.message


@pytest.mark.slow
def test_each_run_of_a_users_vmap_zooms_in_by_itself(x64):
    config = functional.configure(VAST, budget=20_000)

    def minima(size):
        state = functional.init(config, jax.random.key(0))
        return functional.minima(
            config, functional.run(config, lambda x: himmelblau(x / size), state)
        )

    sizes = np.array([1e-2, 1e5])
    for size, points, _, mask in zip(sizes, *jax.jit(jax.vmap(minima))(sizes), strict=True):
        assert_same_points(points[mask] / size, MINIMA)


@pytest.mark.slow
def test_the_error_in_the_place_of_a_minimum_is_no_reason_to_zoom_in():
    problem = rsjax.benchmarks.tunable(9, 2, 20)
    options = {"seeds": [1_000, 1_001], "tol": 1e-5, "budget": 150_000, "jit": True}
    for result in rsjax.minimize_many(problem.fun, problem.bounds, **options):
        assert len(result.values) > 2


@pytest.mark.slow
def test_a_long_curved_valley_is_followed_to_its_end_on_most_seeds():
    model = MODELS["power law"]
    data = model.data()
    results = rsjax.minimize_many(
        lambda p: jnp.sum((model.curve(p, model.times, jnp) - data) ** 2),
        model.bounds,
        seeds=range(20),
    )
    assert sum(map(model.is_right, results)) >= 19
    assert all(model.is_right(result) for result in results if result.success)
