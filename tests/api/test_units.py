"""Which minima are global and distinct does not depend on units, and doubts are spoken."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, MINIMA, assert_same_points, himmelblau, switched
from hypothesis import given
from hypothesis import strategies as st

import rsjax

STATES = [[2.9963, 0.1075], [0.1075, 2.9963], [1.1640, 1.1640]]
DECADES = np.array([(u, v) for u in (1e-6, 1e-3, 1) for v in (1e-6, 1e-3, 1)])


def switch(x, rate):
    xp = x.__array_namespace__()
    return xp.sum((xp.array([1, rate]) * (3 / (1 + x[::-1] ** 3) - x)) ** 2)


PLANES = {
    "himmelblau": himmelblau,
    "tilted": lambda x: himmelblau(x) + 0.5 * (x[0] + 4),
    "slow switch": lambda x: switch(x, 1e-3),
    "slower switch": lambda x: switch(x, 1e-5),
    "valley": lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0] ** 2) ** 2,
    "blunt": lambda x: (x[0] ** 2 - 1) ** 4 + x[1] ** 4 + 1,
    "sharp": lambda x: jnp.abs(x[0] ** 2 - 1) + jnp.abs(x[1]),
    "disc": lambda x: jnp.where(x @ x < 1, jnp.inf, jnp.sum((x - 0.1) ** 2)),
    "decades": lambda x: jnp.sum(jnp.sin(np.pi * jnp.log10(x) / 3) ** 2),
    "ring": lambda x: (x @ x - 1) ** 2,
    "line": lambda x: (x[0] + 2 * x[1] - 1) ** 2,
    "hyperbola": lambda x: (x[0] * x[1] - 1) ** 2 + 5,
}
KNOWN = {
    "himmelblau": (BOX, MINIMA),
    "tilted": (BOX, [[-3.784, -3.285]]),
    "slow switch": ([(0, 4)] * 2, STATES),
    "valley": ([(-3, 3)] * 2, [[1, 1], [-1, 1]]),
    "blunt": ([(-2, 2)] * 2, [[1, 0], [-1, 0]]),
    "sharp": ([(-2, 2)] * 2, [[1, 0], [-1, 0]]),
    "disc": ([(-2, 2)] * 2, [[0.5**0.5] * 2]),
}


unscaled, of_case = switched(PLANES)


def plane(x, case, scale, units, penalty):
    x = x / units
    value = scale * unscaled(x, case)
    return jnp.where((x @ x > 30) & (penalty > 0), penalty, value)


def solve(name, bounds, seeds, scale=1.0, units=(1.0, 1.0), penalty=0.0, **options):
    args = (*of_case(name), scale, np.array(units), penalty)
    bounds = np.array(bounds) * np.array(units)[:, None]
    return rsjax.minimize_many(plane, bounds, args, seeds=seeds, **options)


def assert_sure_of(result, expected, atol, units=1):
    assert result.success
    assert "isolated" not in result.message
    assert result.noise == 0
    assert_same_points(result.minima / units, expected, atol)


powers = st.floats(-12, 12).map(lambda power: 10**power)


@pytest.mark.slow
@given(
    st.sampled_from(list(KNOWN)),
    powers,
    st.tuples(powers, powers),
    st.booleans(),
    st.integers(0, 999),
)
def test_units_and_penalties_do_not_change_the_minima(name, scale, units, penalised, seed):
    bounds, expected = KNOWN[name]
    (result,) = solve(name, bounds, [seed], scale, units, penalty=1e20 * penalised)
    assert_sure_of(result, expected, 0.02, units)


@pytest.mark.slow
@pytest.mark.parametrize("name", KNOWN)
def test_every_seed_finds_each_minimum_once(name):
    bounds, expected = KNOWN[name]
    for result in solve(name, bounds, range(16)):
        assert_sure_of(result, expected, 0.02)


def test_a_finite_penalty_does_not_make_small_values_level():
    (result,) = solve("tilted", BOX, [0], scale=1e-6, penalty=1e6)
    assert_sure_of(result, KNOWN["tilted"][1], 0.01)


def test_a_given_tol_keeps_its_meaning():
    # The other three minima are at 0.49, 3.39 and 3.68 above the best.
    counts = [len(solve("tilted", BOX, [0], tol=tol)[0].minima) for tol in (0.1, 1.0, 4.0)]
    assert counts == [1, 2, 4]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("roots", "bounds"), [([0.1, 0.2, 0.3], (-10, 10)), ([2e4, 5e4, 9e4], (0, 1e5))]
)
def test_the_roots_of_a_cubic_however_close_or_large(roots, bounds):
    results = rsjax.minimize_many(
        lambda x, roots: jnp.prod(x - roots) ** 2, [bounds], (np.array(roots),), seeds=range(8)
    )
    for result in results:
        assert_sure_of(result, roots, 1e-3)


@pytest.mark.slow
def test_the_small_end_of_bounds_that_span_decades():
    for result in solve("decades", [(1e-7, 10)] * 2, range(8)):
        assert_same_points(np.log(result.minima), np.log(DECADES))


def test_the_three_volumes_of_a_van_der_waals_fluid():
    a, b, rt, p = 0.364, 4.267e-5, 8.314 * 250, 2e6
    result = rsjax.minimize(lambda v: (rt / (v[0] - b) - a / v[0] ** 2 - p) ** 2, [(4.5e-5, 1e-2)])
    assert_sure_of(result, np.roots([p, -p * b - rt, a, -a * b]).real, 1e-7)


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize(
    "name", ["ring", "line", pytest.param("hyperbola", marks=pytest.mark.slow)]
)
def test_a_continuum_is_reported_in_any_units(name, scale):
    for result in solve(name, [(-2, 2)] * 2, range(4), scale, budget=10_000):
        assert "may not be isolated" in result.message


@pytest.mark.slow
def test_the_poses_of_a_redundant_arm_are_a_continuum():
    def miss(q):
        angles = jnp.cumsum(q)
        return (300 * jnp.cos(angles).sum() - 400) ** 2 + (300 * jnp.sin(angles).sum() - 300) ** 2

    for result in rsjax.minimize_many(miss, [(-np.pi, np.pi)] * 3, seeds=range(8)):
        assert "may not be isolated" in result.message


def noisy(deviation, **options):
    rng = np.random.default_rng(0)
    return rsjax.minimize(
        lambda x: himmelblau(x) + deviation * rng.normal(), BOX, budget=15_000, **options
    )


@pytest.mark.parametrize("deviation", [1e-7, 1e-3, 1e-1])
def test_noise_is_measured_and_survived(deviation):
    result = noisy(deviation)
    assert "noisy" in result.message
    assert deviation < result.noise < 8 * deviation
    assert_same_points(result.minima, MINIMA, atol=0.2)


def test_noise_above_a_given_tol_is_no_success():
    result = noisy(1e-3, tol=1e-6)
    assert not result.success
    assert "noisy" in result.message


@pytest.mark.slow
def test_a_few_hits_are_no_evidence_that_all_is_found():
    # With one rate 1e5 times slower, the budget pays for only a descent or two along the valley.
    results = solve("slower switch", [(0, 4)] * 2, range(64))
    assert any(result.success and result.chance_of_more == 0 for result in results)
    for result in results:
        assert len(result.minima) == 3 or not result.success or "may" in result.message


@pytest.mark.parametrize("seed", range(3))
def test_relative_noise_makes_no_poor_point_a_minimum(seed):
    """The wells have the values 1 and 2.5, and the noise is far larger on the slopes."""
    random = np.random.default_rng(seed)

    def wells(x):
        value = min(1 + np.sum((x - 2) ** 2), 2.5 + np.sum((x + 2) ** 2))
        return value * (1 + 0.1 * random.normal())

    result = rsjax.minimize(wells, BOX, budget=6_000, seed=seed)
    assert "noisy" in result.message
    assert_same_points(result.minima, [[2, 2]], atol=0.7)


def test_a_near_tie_is_named_with_the_way_to_list_it():
    def tilted(x, tilt):
        return (x[0] ** 2 - 4) ** 2 + x[1] ** 2 + tilt * x[0]

    options = {"budget": 4_000, "jit": False}
    result = rsjax.minimize(tilted, BOX, (1e-5,), **options)
    assert_same_points(result.minima, [[-2, 0]])
    assert "runner-up at x[0] = 2, " in result.message
    assert "only 4e-05 higher" in result.message
    assert "within=8e-05" in result.message
    assert len(rsjax.minimize(tilted, BOX, (1e-5,), within=8e-5, **options).values) == 2
    assert "runner-up" not in rsjax.minimize(tilted, BOX, (0.1,), **options).message


def test_a_steep_slope_that_a_bound_cuts_off_is_no_runner_up():
    def cliff(x):
        return min((x[0] - 3) ** 2 + x[1] ** 2, 0.5 + 100 * (x[0] + x[1] + 12))

    for seed in range(12):
        result = rsjax.minimize(cliff, BOX, budget=4_000, seed=seed, jit=False)
        assert_same_points(result.minima, [[3, 0]])
        assert "runner-up" not in result.message


@pytest.mark.parametrize(("opens_at", "warns"), [(2_000, False), (12_000, True)])
def test_a_minimum_that_turns_up_late_brings_a_warning(opens_at, warns):
    calls = itertools.count()

    def wells(x):
        closed = next(calls) < opens_at and x[0] < 0 and x[1] < 0
        return np.sum((x**2 - 9) ** 2) + 100 * closed

    result = rsjax.minimize(wells, BOX, budget=20_000, jit=False)
    assert len(result.minima) == 4
    assert ("second half" in result.message) == ("may be more" in result.message) == warns


def assert_no_success_on_the_floor(result):
    misses = np.abs(result.minima[:, None] - np.array(STATES)[None]).max(axis=2).min(axis=1)
    assert misses.max() < 1e-3 or (not result.success and "not converged" in result.message)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [1e5, 1e6, 1e7, 1e8, 1e9, 1e10])
def test_a_point_on_the_floor_of_a_valley_too_narrow_to_follow_is_no_success(rate):
    for result in rsjax.minimize_many(switch, [(0, 4)] * 2, (rate,), seeds=range(64), jit=True):
        assert_no_success_on_the_floor(result)


@pytest.mark.parametrize("rate", [1e6, 1e8, 1e10])
def test_nor_is_it_in_a_short_search_of_a_python_function(rate):
    result = rsjax.minimize(switch, [(0, 4)] * 2, (rate,), budget=20_000, jit=False)
    assert_no_success_on_the_floor(result)


def test_the_value_of_a_noisy_minimum_is_not_its_luckiest_draw():
    random, errors = np.random.default_rng(0), []
    for seed in range(6):
        result = rsjax.minimize(
            lambda x: 1 + x @ x + 0.1 * random.normal(), BOX, budget=3_000, seed=seed
        )
        errors.append(result.fun - 1 - result.x @ result.x)
    assert np.abs(errors).max() < 0.07
    assert abs(np.mean(errors)) < 0.03
