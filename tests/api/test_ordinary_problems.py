"""Plain problems that the default method must get right with no tuning."""

import math

import chex
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, MINIMA, assert_same_points, himmelblau, switched
from scipy.optimize import Bounds

import rsjax


def double_well(x):
    return (x[0] ** 2 - 1) ** 2 + jnp.sum(x[1:] ** 2)


GRID = np.stack(np.meshgrid(*[np.arange(-5, 6)] * 2), axis=-1).reshape(-1, 2)
CASES = {
    "himmelblau": himmelblau,
    "half NaN": lambda x: jnp.where(x[0] < 0, jnp.nan, himmelblau(x)),
    "half inf": lambda x: jnp.where(x[0] < 0, jnp.inf, himmelblau(x)),
    "all NaN": lambda x: jnp.nan,
    "pit": lambda x: jnp.where(x[0] > 5, -jnp.inf, himmelblau(x)),
    "well": double_well,
    "bowl": lambda x: jnp.sum(x**2),
    "uneven": lambda x: (x[0] / 1e-6 - 1) ** 2 + (x[1] - 1) ** 2,
    "grid": lambda x: jnp.sum(jnp.sin(jnp.pi * x) ** 2),
    "constant": lambda x: 1.0,
    "ring": lambda x: (jnp.sum(x**2) - 1) ** 2,
    "rastrigin": lambda x: jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x)),
}
unscaled, of_case = switched(CASES)


def plane(x, case, scale, offset):
    return scale * unscaled(x, case) + offset


def solve(case, bounds=BOX, scale=1.0, offset=0.0, seeds=5, **options):
    cases = [case] * seeds if isinstance(case, str) else case
    columns = (
        [of_case(name)[0] for name in cases],
        [scale] * len(cases),
        [offset] * len(cases),
    )
    return rsjax.minimize_many(
        plane, bounds, seeds=range(len(cases)), batched_args=columns, **options
    )


def assert_all_find(results, expected, atol=1e-3):
    for result in results:
        assert result.success
        assert "isolated" not in result.message
        assert_same_points(result.minima, expected, atol)


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [1, 2, 10])
def test_both_minima_of_a_double_well_in_every_seed(dimension):
    box = [(-2, 2)] * dimension
    if dimension == 2:
        results = solve("well", box, seeds=20)
    else:
        results = rsjax.minimize_many(double_well, box, seeds=range(20), budget=40_000)
    assert_all_find(results, np.outer([1, -1], np.eye(dimension)[0]))


@pytest.mark.slow
def test_a_minimum_in_a_corner():
    assert_all_find(solve("bowl", [(0, 1), (2, 3)]), [[0, 2]])


@pytest.mark.slow
def test_a_corner_in_fifty_dimensions():
    # Outside the box the objective is -inf, which would end the run.
    result = rsjax.minimize(
        lambda x: jnp.where(jnp.all((x >= 0) & (x <= 1)), x.sum(), -jnp.inf),
        [(0, 1)] * 50,
        budget=200_000,
    )
    assert_all_find([result], np.zeros((1, 50)), atol=1e-5)


def test_no_point_outside_the_box_is_evaluated():
    assert_all_find(
        [rsjax.minimize(lambda x: math.sqrt(x[0]), [(0, 1)], budget=3_000)], [0], atol=1e-9
    )


def test_every_period():
    result = rsjax.minimize(lambda x: math.sin(x[0]) ** 2, Bounds([-1], [10]), budget=6_000)
    assert_all_find([result], np.pi * np.arange(4))


@pytest.mark.slow
def test_variables_of_very_different_scales():
    assert_all_find(solve("uneven", [(0, 2e-6), (0, 2)]), [[1e-6, 1]], atol=np.array([1e-9, 1e-3]))


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0.0), (1e9, 0.0), (1.0, 1e6), (1.0, 1e12)])
def test_the_scale_of_the_values_does_not_matter(scale, offset):
    results = solve("himmelblau", scale=scale, offset=offset)
    assert_all_find(results, MINIMA, atol=1e-3 if offset < 1e9 else 1e-2)
    rounding = 64 * np.finfo(float).eps * offset
    assert rounding <= results[0].tol < 1e-4 * scale + 3 * rounding


@pytest.mark.slow
def test_a_given_tol_is_used_as_it_is():
    assert solve("himmelblau", scale=1e-9, tol=1e-13)[0].tol == 1e-13


@pytest.mark.slow
@pytest.mark.parametrize("case", ["half NaN", "half inf"])
def test_nan_and_inf_rank_last(case):
    assert_all_find(solve(case, seeds=20), MINIMA[MINIMA[:, 0] > 0])


@pytest.mark.slow
def test_a_restart_with_no_finite_value_merges_with_nothing():
    """If it did, one taboo distance would run away, and some of these runs would miss a minimum."""
    problem = rsjax.benchmarks.cec2013(11)
    method = rsjax.Method(repair=False)  # so a generation outside the box has no finite value
    results = rsjax.minimize_many(
        problem.fun, problem.bounds, seeds=range(8), budget=100_000, method=method
    )
    assert [len(result.minima) for result in results] == [6] * 8


@pytest.mark.slow
def test_a_run_that_is_nan_everywhere_fails_alone():
    mixed, clean = solve(["himmelblau", "all NaN", "himmelblau"]), solve("himmelblau", seeds=3)
    assert not mixed[1].success
    assert "NaN" in mixed[1].message
    chex.assert_shape(mixed[1].minima, (0, 2))
    assert np.isnan(mixed[1].fun)
    for run in (0, 2):
        np.testing.assert_array_equal(mixed[run].minima, clean[run].minima)


@pytest.mark.slow
def test_minus_infinity_ends_the_run_and_says_where():
    result = solve("pit")[0]
    assert not result.success
    assert "-inf" in result.message
    assert result.x[0] > 5


@pytest.mark.slow
def test_equal_bounds_fix_a_variable():
    results = rsjax.minimize_many(double_well, [(-2, 2), (0.5, 0.5)], seeds=range(5))
    assert_all_find(results, [[1, 0.5], [-1, 0.5]])
    assert np.all(results[0].minima[:, 1] == 0.5)


@pytest.mark.slow
def test_more_minima_than_a_fresh_archive_holds_and_the_chance_of_more_on_the_way():
    short = solve("grid", [(-5.4, 5.4)] * 2, seeds=100, budget=4_000)
    chances = np.array([result.chance_of_more for result in short])
    missed = np.array([1 - len(result.minima) / len(GRID) for result in short])
    assert missed.min() > 0
    assert np.mean(chances > missed) > 0.8  # it is an estimate, which errs on the safe side
    assert chances.mean() > max(0.5, missed.mean() + 0.15)
    assert all("There may be more" in result.message for result in short)

    long = solve("grid", [(-5.4, 5.4)] * 2, seeds=4, budget=200_000)
    assert_all_find(long, GRID)
    for result in long:
        assert result.chance_of_more < 0.05
        assert "more" not in result.message


@pytest.mark.slow
def test_an_archive_at_its_limit_says_so(monkeypatch):
    monkeypatch.setattr("rsjax._runtime.runs.MOST_MINIMA", 64)
    result = solve("grid", [(-5.4, 5.4)] * 2, budget=200_000)[0]
    assert len(result.minima) == 64
    assert not result.success
    assert "limit" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("case", ["constant", "ring"])
def test_a_continuum_of_minima_is_pointed_out(case):
    for result in solve(case, [(-2, 2)] * 2):
        assert result.nfev == 40_000
        assert "may not be isolated" in result.message


def test_a_tiny_budget_gives_the_best_point_seen():
    result = solve("himmelblau", budget=30)[0]
    assert (result.nfev, result.success, result.minima.shape) == (30, False, (1, 2))
    assert result.fun == pytest.approx(himmelblau(result.x))
    assert "larger budget" in result.message


@pytest.mark.slow
def test_within_collects_the_good_local_minima():
    # Rastrigin's local minima are near the integers, at about |x|².
    expected = 0.995 * np.array([(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1)])
    results = solve("rastrigin", [(-5.12, 5.12)] * 2, within=2.5)
    assert_all_find(results, expected)
    assert np.all(np.diff(results[0].values) >= 0)


@pytest.mark.slow
def test_max_minima_stops_early():
    result = solve("himmelblau", max_minima=2)[0]
    assert len(result.minima) == 2
    assert result.nfev == result.found_at.max() < 4_000
