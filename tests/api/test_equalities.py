"""Linear equalities hold at every point that is evaluated, and hide no minimum."""

import shutil

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DATA, assert_identical, assert_same_points
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

import rsjax
from rsjax import Integer, Periodic
from rsjax._problem.settings import configure, naming_of

FRACTIONS, WHOLE = [(0, 1)] * 3, LinearConstraint(np.ones(3), 1, 1)


def on_the_simplex(fun):
    def checked(x):
        assert abs(x.sum() - 1) < 1e-14
        assert x.min() >= 0
        return fun(x)

    return checked


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "constraints", "expected"),
    [
        (lambda x: x @ x, WHOLE, [[1 / 3] * 3]),
        (lambda x: -x @ x, WHOLE, np.eye(3)),
        (lambda x: x.prod() + (x @ x - 0.5) ** 2 + x @ x, [WHOLE, WHOLE], [[1 / 3] * 3]),
        (lambda x: np.sum((x - [-1, 1, 0.8]) ** 2), WHOLE, [[0, 0.6, 0.4]]),
        (
            lambda x: -x @ x,
            LinearConstraint([[1, 1, 1], [1, 0, 0], [2, 2, 2]], [1, 0.5, 2], [1, np.inf, 2]),
            [[1, 0, 0]],
        ),
    ],
    ids=["inside", "corners", "repeated", "on a face", "with an inequality"],
)
def test_fractions_that_sum_to_one(fun, constraints, expected):
    options = {"constraints": constraints, "budget": 4_000, "jit": False}
    result = rsjax.minimize(on_the_simplex(fun), FRACTIONS, **options)
    assert result.success
    assert_same_points(result.minima, expected, atol=1e-5)


@pytest.mark.slow
def test_named_amounts_with_generous_bounds_are_compiled_and_polished():
    def energy(n):
        return (
            n["a"] * jnp.log(n["a"]) + n["b"] * jnp.log(n["b"] / 2) + n["c"] * jnp.log(n["c"] / 5)
        )

    bounds = dict.fromkeys("abc", (0, 1e9))
    result = rsjax.minimize(energy, bounds, constraints=WHOLE, budget=2_000, polish=True)
    assert result.compiled
    np.testing.assert_allclose([result.x[name] for name in "abc"], [1 / 8, 2 / 8, 5 / 8], rtol=1e-7)


@pytest.mark.slow
def test_ask_and_tell_resumes_only_with_its_equalities(tmp_path):
    fun, path = on_the_simplex(lambda x: x @ x), tmp_path / "run"
    search = rsjax.Optimizer(FRACTIONS, constraints=WHOLE, budget=300)
    search.tell([fun(x) for x in search.ask()])
    search.save(path)
    with pytest.raises(ValueError, match="pass the same"):
        rsjax.Optimizer.load(path, constraints=lambda x: x.sum() - 1)
    search = rsjax.Optimizer.load(path, constraints=WHOLE)
    while not search.done:
        search.tell([fun(x) for x in search.ask()])
    unbroken = rsjax.minimize(fun, FRACTIONS, constraints=WHOLE, budget=300, jit=False)
    assert_identical(search.result(), unbroken)


@pytest.mark.slow
def test_the_ways_to_pay_with_three_coins():
    coins, bounds = np.array([3, 5, 7]), [Integer(0, 100)] * 3
    pays = LinearConstraint(coins, 41, 41)
    result = rsjax.minimize(np.sum, bounds, constraints=pays, budget=1_500, jit=False)
    ways = [way for way in np.ndindex(14, 9, 6) if coins @ way == 41]
    fewest = [way for way in ways if sum(way) == min(map(sum, ways))]
    assert_same_points(result.minima, fewest, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("stored", [False, True])
def test_roots_within_a_mass_balance(stored, tmp_path):
    """The sample was stopped at its first root, and is never regenerated."""
    balance = on_the_simplex(lambda x: [x[0] - x[1], (x[2] - 0.2) * (x[2] - 0.6)])
    path = shutil.copy(DATA / "balance-v3.npz", tmp_path) if stored else tmp_path / "new.npz"
    for budget in (1_000, 1_100):
        options = {"constraints": WHOLE, "budget": budget, "jit": False, "checkpoint": path}
        result = rsjax.find_roots(balance, FRACTIONS, **options)
        assert_same_points(result.minima, [[0.4, 0.4, 0.2], [0.2, 0.2, 0.6]], atol=1e-14)
        assert (result.nfev, 14 in result.found_at) == (budget, stored)


@pytest.mark.slow
@pytest.mark.parametrize(
    "mass_action",
    [
        lambda c, strength: jnp.log(c[2]) - jnp.log(c[0]) - jnp.log(c[1]) - strength,
        lambda c, strength: jnp.exp(strength) * c[0] * c[1] - c[2],
    ],
    ids=["logarithms", "products"],
)
def test_a_root_may_have_any_amount_far_below_the_rounding_of_its_balance(mass_action):
    """A + B = AB with totals of 1 and 2, where ln K is the strength."""
    strengths = np.repeat([-40.0, 3, 30, 40, 60], 2)
    results = rsjax.find_roots_many(
        mass_action,
        [(0, 1e6)] * 3,
        batched_args=(strengths,),
        seeds=range(len(strengths)),
        budget=6_000,
        constraints=LinearConstraint([[1, 0, 1], [0, 1, 1]], [1, 2], [1, 2]),
    )
    for weak, result in zip(np.exp(-strengths), results, strict=True):
        root = np.sqrt(weak**2 + 6 * weak + 1)
        free = 2 * weak / (1 + weak + root)
        np.testing.assert_allclose(result.minima, [[free, 1 + free, 4 / (3 + weak + root)]], 1e-6)


@pytest.mark.slow
def test_roots_at_the_corners_of_a_simplex_and_on_its_faces():
    """The replicator equation of a coordination game has one for each set of strategies."""
    payoffs = np.array([1.0, 2, 3])
    shares = np.array(list(np.ndindex(2, 2, 2))[1:]) / payoffs
    for result in rsjax.find_roots_many(
        lambda x: x * (payoffs * x - payoffs @ x**2), FRACTIONS, seeds=range(4), constraints=WHOLE
    ):
        assert_same_points(result.minima, shares / shares.sum(axis=1, keepdims=True), atol=1e-11)


@pytest.mark.slow
def test_the_acidity_of_a_buffer():
    """Half of 0.1 M of an acid is neutralised, so that its pH is very nearly its pK."""

    def mass_action(c, pk):
        hydrogen, hydroxide, acid, base = jnp.log10(c)
        return [hydrogen + hydroxide + 14, hydrogen + base - acid + pk]

    balances = LinearConstraint([[0, 0, 1, 1], [1, -1, 0, -1]], [0.1, -0.05], [0.1, -0.05])
    options = {"batched_args": (pks := [4.76, 7.2, 9.25],), "seeds": range(3), "budget": 10_000}
    results = rsjax.find_roots_many(mass_action, [(0, 1)] * 4, constraints=balances, **options)
    acidities = [-np.log10(result.minima[:, 0]) for result in results]
    np.testing.assert_allclose(acidities, np.c_[pks], atol=1e-3)


@pytest.mark.slow
def test_a_root_under_a_balance_that_holds_an_integer():
    bounds, total = [Integer(0, 9), (0, 9)], LinearConstraint([1, 2], 8, 8)
    options = {"constraints": total, "budget": 300, "jit": False}
    result = rsjax.find_roots(lambda x: x[0] * x[1] - 7.5, bounds, **options)
    assert_same_points(result.minima, [[3, 2.5], [5, 1.5]], atol=1e-14)


def solved(bounds, matrix, target):
    return (
        config := configure(bounds, constraints=LinearConstraint(matrix, target, target))
    ), config.callables.constraints


@given(st.integers(0, 999))
def test_any_feasible_point_is_kept_in_any_units(seed):
    random = np.random.default_rng(seed)
    units, rates = 10 ** random.uniform(-8, 8, 6), 10 ** random.uniform(-8, 8, (4, 1))
    rows = random.normal(size=(3, 6)) * (random.random((3, 6)) < 0.7)
    matrix = rates * np.vstack([rows, rows[0] - 2 * rows[1]]) / units
    point = random.uniform(0.1, 0.9, 6) * units
    config, limits = solved(np.outer(units, [0, 1]), matrix, matrix @ point)
    assert config.dimension == 6 - np.linalg.matrix_rank(rows)
    searched = point.clip(*config.space[:2])
    np.testing.assert_allclose(naming_of(config)(searched), point, rtol=1e-9)
    assert limits(searched)[0] == 0


def test_amounts_that_the_balances_rule_out_are_fixed():
    """As much oxygen as carbon leaves none for CO2 or O2, only for CO in two phases."""
    carbon, oxygen = [1, 1, 1, 0], [1, 1, 2, 2]
    config, limits = solved([(0, 10)] * 4, [carbon, oxygen], [1, 1])
    assert config.dimension == 1
    point = config.to_box(np.array([[0.5]]))[0]
    np.testing.assert_allclose(naming_of(config)(point), [0.5, 0.5, 0, 0], atol=1e-12)
    assert limits(point)[0] == 0


@pytest.mark.parametrize(
    ("bounds", "matrix", "target", "message"),
    [
        (FRACTIONS, [[1, 1, 1], [2, 2, 2]], [1, 3], "contradict each other.*row 1"),
        (FRACTIONS, [[1, 1, 1]], [4], "no point within the bounds"),
        ([(0, 1)] * 4, [[1, 1, -1, -1], [1, 1, 1, 1]], [1.2, 3], "no point within the bounds"),
        (FRACTIONS, [[1, 1, 1]], [3], r"nothing to search.*\[1.0, 1.0, 1.0\]"),
        (FRACTIONS, [[1, np.nan, 1]], [1], "not finite"),
        ([(0, 1), Periodic(0, 1)], [[1, 1]], [1], "Periodic"),
    ],
)
def test_bad_equalities(bounds, matrix, target, message):
    with pytest.raises(ValueError, match=message):
        solved(bounds, matrix, target)


@pytest.mark.parametrize("top", [1e3, 1e8, 1e12])
def test_equalities_that_hold_at_a_point_are_solved_in_any_generous_bounds(top):
    for seed in range(40):
        random = np.random.default_rng(seed)
        matrix, point = random.integers(-3, 4, (3, 5)), random.uniform(0.5, 1, 5)
        config, _ = solved([(0, top)] * 5, matrix, matrix @ point)
        assert config.dimension == 5 - np.linalg.matrix_rank(matrix)
        np.testing.assert_allclose(naming_of(config).completed(point), point, rtol=1e-9)
