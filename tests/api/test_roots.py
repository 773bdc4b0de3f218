"""Every zero once, to full precision and in any units, and no near miss among them."""

import itertools
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, MINIMA, ROOT, assert_identical, assert_same_points, himmelblau, switched
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from scipy.optimize import LinearConstraint

import rsjax
from rsjax import Integer, Log, Periodic

PI = np.pi


def in_single_precision(x):
    x = x.astype(jnp.float32)
    return (x**3 - 2 * x + 0.3).astype(float)


# A function, its bounds, its roots, and how well arithmetic determines them.
LINES = {
    "chebyshev": (
        lambda x: jnp.cos(20 * jnp.arccos(x)), (-1, 1), np.cos(np.arange(0.5, 20) * PI / 20), 1e-14
    ),
    "double": (lambda x: (x - 1) ** 2 * (x + 2), (-5, 5), [1, -2], 1e-10),
    "double, expanded": (lambda x: x**3 - 3 * x + 2, (-5, 5), [1, -2], 1e-7),
    "triple, expanded": (lambda x: x**3 - 3 * x**2 + 3 * x - 1, (-5, 5), [1], 1e-4),
    "close": (lambda x: (x - 1) * (x - 1.0001) * (x - 1.0002), (-9, 9), [1, 1.0001, 1.0002], 1e-13),
    "poles": (jnp.tan, (-5, 5), [-PI, 0, PI], 1e-14),
    "kinks": (lambda x: jnp.abs(x * x - 1), (-3, 3), [-1, 1], 1e-14),
    "beside NaN": (lambda x: jnp.sqrt(x) - 1e-3, (-3, 3), [1e-6], 1e-17),
    "on the bounds": (lambda x: x * (x - 1), (0, 1), [0, 1], 1e-15),
    "steep": (lambda x: jnp.exp(x) - 2, (-100, 100), [np.log(2)], 1e-15),
    "fading": (lambda x: x * jnp.exp(-x * x), (-10, 10), [0], 1e-15),
    "float32": (in_single_precision, (-3, 3), np.roots([1, 0, -2, 0.3]), 1e-6),
    "generous bounds": (lambda x: (x - 1) * (x - 2) * (x - 3), (0, 1e9), [1, 2, 3], 1e-14),
    "tiny": (lambda x: (x - 1e-11) * (x - 3e-11), (0, 1), [1e-11, 3e-11], 1e-24),
    "none in a huge box": (lambda x: x * x + 1, (-1e10, 1e10), [], 0),
    "small jump": (lambda x: 1e-6 * jnp.sign(x - 0.3) + x - 0.3 + 1e-7, (-0.5, 0.9), [], 0),
    "near miss": (lambda x: x * x + 1e-4, (-1, 1), [], 0),
    "nearer miss": (lambda x: x * x + 1e-12, (-1, 1), [], 0),
    "miss in a wide box": (lambda x: x * x + 1e-4, (-1e6, 1e6), [], 0),
    "just outside": (lambda x: x + 1e-9, (0, 1), [], 0),
    "jump": (lambda x: jnp.sign(x - 0.3) + x, (-0.5, 0.9), [], 0),
}  # fmt: skip
# Under 2% of the box leads to these roots.
NARROW = {
    "underflowing": (lambda x: (x - 2) * jnp.exp(-x), (0, 715), [2], 1e-14),
    "between long tails": (
        lambda x: (x**2 - 3) * jnp.exp(-x * x),
        (-25, 25),
        [-(3**0.5), 3**0.5],
        1e-14,
    ),
    "beside a pole": (lambda x: x**2 / (0.02 - x) - 1e6, (0, 1), [0.0199999996], 1e-12),
}
line, of_line = switched({name: case[0] for name, case in (LINES | NARROW).items()})


def switch(x):
    return 3 / (1 + x[::-1] ** 3) - x


STATES = [[2.99627476, 0.10752864], [0.10752864, 2.99627476], [1.16403514, 1.16403514]]
plane, of_plane = switched(
    {
        "slopes": jax.grad(himmelblau),
        "switch": switch,
        "tangent": lambda x: jnp.array([x @ x - 1, x[1] - 1]),
        "secant": lambda x: jnp.array([x @ x - 1, x[1] - 1 + 1e-8]),
        "passant": lambda x: jnp.array([x @ x - 1, x[1] - 1 - 1e-8]),
        "stiff": lambda x: (
            jnp.array([x[0] * (1 - x[0]) * (x[0] - 0.3), 0])
            + 1e6 * (x[0] ** 2 - x[1]) * jnp.array([-2, 1])
        ),
        "osculating": lambda x: x[1] - jnp.array([jnp.exp(x[0]), 1 + x[0] + x[0] ** 2 / 2]),
        "tiny ring": lambda x: jnp.array([x @ x - 1e-6, 0]),
        "ring": lambda x: jnp.array([x @ x - 1, 0]),
        "line": lambda x: (x[0] + x[1] - 1) * jnp.array([1, 2]),
    }
)


def scaled_plane(x, case, rates, units):
    return rates * plane(x / units, case)


def solve(name, box, seeds=range(4), rates=(1.0, 1.0), units=(1.0, 1.0), **options):
    args = (*of_plane(name), np.array(rates), np.array(units))
    bounds = np.outer(units, box)
    return rsjax.find_roots_many(scaled_plane, bounds, args, seeds=seeds, jit=True, **options)


def assert_roots(result, expected, atol, units=1):
    assert result.success == (len(expected) > 0)
    assert "isolated" not in result.message
    assert len(result.minima) == len(expected)
    if len(expected):
        assert_same_points(result.minima / units, expected, atol)


@pytest.mark.slow
@pytest.mark.parametrize("name", LINES)
def test_one_equation(name):
    _, bounds, expected, atol = LINES[name]
    options = {"seeds": range(4), "budget": 6_000, "jit": True}
    for result in rsjax.find_roots_many(line, [bounds], of_line(name), **options):
        assert_roots(result, expected, atol)


@pytest.mark.slow
@pytest.mark.parametrize("name", NARROW)
def test_a_root_with_a_narrow_basin_at_the_default_budget(name):
    _, bounds, expected, atol = NARROW[name]
    for result in rsjax.find_roots_many(line, [bounds], of_line(name), seeds=range(4), jit=True):
        assert_same_points(result.minima, expected, atol)


@pytest.mark.slow
def test_with_no_root_the_result_says_how_near_it_came():
    result = rsjax.find_roots(lambda x: x[0] ** 2 + 1e-4, [(-1, 1)], budget=500, jit=False)
    assert (result.success, result.minima.shape) == (False, (0, 1))
    assert "no roots" in result.message
    assert "residual of 0.0001" in result.message
    allowed = rsjax.find_roots(
        lambda x: x[0] ** 2 + 1e-4, [(-1, 1)], budget=500, tol=1e-3, jit=False
    )
    assert_roots(allowed, [0], 1e-2)


@pytest.mark.slow
def test_the_nine_stationary_points_of_himmelblau():
    for result in solve("slopes", (-6, 6)):
        assert len(result.minima) == 9
        assert np.abs(result.minima[:, None] - MINIMA[None]).max(axis=2).min(axis=0).max() < 1e-6
        assert result.values.max() < 1e-12
        assert np.all(np.diff(result.minima[:, 0]) > 0.01)


powers = st.floats(-12, 12).map(lambda power: 10**power)


@pytest.mark.slow
@given(st.tuples(powers, powers), st.tuples(powers, powers), st.integers(0, 999))
def test_the_units_of_equations_and_variables_do_not_matter(rates, units, seed):
    (result,) = solve("switch", (0, 4), [seed], rates, units, budget=2_000)
    assert_roots(result, STATES, 1e-8, np.array(units))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected"),
    [("tangent", [[0, 1]]), ("secant", [[2e-8**0.5, 1], [-(2e-8**0.5), 1]]), ("passant", [])],
)
def test_a_line_that_touches_cuts_or_misses_a_circle(name, expected):
    for result in solve(name, (-2, 2), budget=5_000):
        assert_roots(result, expected, 1e-6)


@pytest.mark.slow
def test_equations_that_share_a_fast_term():
    for result in solve("stiff", (0, 2), budget=10_000):
        assert_roots(result, [[0, 0], [0.3, 0.09], [1, 1]], 1e-4)


@pytest.mark.slow
def test_a_root_of_third_order_is_listed_once():
    for result in solve("osculating", (-2, 2), budget=10_000):
        assert_roots(result, [[0, 1]], 2e-3)


@pytest.mark.slow
def test_a_discretised_slab_from_a_guess_on_the_bounds():
    """u'' + 2 exp(u) = 0 has a cool solution and a hot one. SciPy finds each from near it."""

    def heat(u):
        return np.diff(np.pad(u, 1), 2) * (len(u) + 1) ** 2 + 2 * np.exp(u)

    arch = np.sin(np.linspace(0, PI, 12)[1:-1])
    expected = [optimize.root(heat, height * arch, tol=1e-13).x for height in (0, 3)]
    result = rsjax.find_roots(heat, [(0, 10)] * 10, x0=np.zeros(10), budget=30_000, jit=False)
    assert_roots(result, expected, 1e-10)
    assert result.found_at.min() < 200


@pytest.mark.slow
def test_an_easy_system_gets_no_warning():
    for result in solve("slopes", (-6, 6)):
        assert " may " not in result.message


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "budget"), [("ring", 2_000), ("line", 2_000), ("tiny ring", 6_000)]
)
def test_a_continuum_is_reported(name, budget):
    for result in solve(name, (-2, 2), budget=budget):
        assert "roots may not be isolated" in result.message


@pytest.mark.slow
def test_eighty_one_roots():
    result = rsjax.find_roots(lambda x: jnp.sin(PI * x), [(-1.4, 1.4)] * 4)
    assert result.compiled
    assert_roots(result, list(itertools.product([-1, 0, 1], repeat=4)), 1e-15)


@pytest.mark.slow
def test_python_is_called_once_for_each_evaluation_with_more_equations_than_unknowns(tmp_path):
    calls = []

    def residuals(x, gap):
        calls.append(x)
        return [x[0] ** 2 - 4, x[1] - x[0], x[0] * x[1] - 4 - gap]

    options = {"jit": False, "budget": 600}
    result = rsjax.find_roots(residuals, BOX, (0.0,), **options)
    assert len(calls) == result.nfev == 600
    assert_roots(result, [[-2, -2], [2, 2]], 1e-14)
    assert not rsjax.find_roots(residuals, BOX, (1e-8,), **options).success

    saved = options | {"checkpoint": tmp_path / "run"}
    rsjax.find_roots(residuals, BOX, (0.0,), callback=lambda so_far: so_far.nfev > 50, **saved)
    assert_identical(rsjax.find_roots(residuals, BOX, (0.0,), **saved), result)


@pytest.mark.slow
def test_every_kind_of_variable_with_a_constraint_and_a_guess():
    def residuals(p):
        assert p["angle"] != 0.5
        assert isinstance(p["n"], int)
        assert p["n"] != 2
        return [np.sin(p["angle"]), np.log10(p["rate"]) + 3 * p["n"]]

    bounds = {"angle": Periodic(0, 2 * PI), "rate": Log(1e-10, 10), "n": Integer(0, 3)}
    guess = {"angle": -PI, "rate": 1e-9, "n": 3}
    result = rsjax.find_roots(
        residuals, bounds, constraints=lambda p: 0.5 - abs(p["n"] - 2), x0=guess, budget=1_500
    )
    roots = result.minima
    found = np.column_stack([np.cos(roots["angle"]), np.log10(roots["rate"]), roots["n"]])
    assert_same_points(found, [(c, -3 * n, n) for c in (1, -1) for n in (0, 1, 3)], 1e-13)
    assert roots["n"][np.argmin(result.found_at)] == 3


@pytest.mark.slow
@pytest.mark.parametrize("jit", [None, False])
@pytest.mark.parametrize(
    ("fun", "kind", "message"),
    [
        (lambda x: np.ones(2 + int(x[0] > 0)), ValueError, "as many residuals"),
        (lambda x: [], ValueError, "from 1 to 100,000 residuals, got 0"),
        (lambda x: x * 1j, TypeError, r"complex.*\.imag"),
        (lambda x: None, TypeError, "fun must return"),
    ],
)
def test_bad_residuals(fun, kind, message, jit):
    with pytest.raises(kind, match=message):
        rsjax.find_roots(fun, BOX, jit=jit)


@pytest.mark.main_path
def test_roots_have_the_derivatives_of_the_closed_form(x64):
    def residuals(x, a):
        return [1e9 * (x[0] ** 2 - a), x[1] - x[0] ** 3, 1e-9 * (x[0] * x[1] - a**2)]

    def root(a):
        return rsjax.refine(residuals, [[2.1, 7.9]], [(0, 9)] * 2, (a,), roots=True)[0]

    np.testing.assert_allclose(root(4.0), [2, 8], rtol=1e-15)
    slope, curvature = jax.jit(lambda a: (jax.jacrev(root)(a), jax.hessian(root)(a)))(4.0)
    np.testing.assert_allclose(slope, [1 / 4, 3], rtol=1e-13)
    np.testing.assert_allclose(curvature, [-1 / 32, 3 / 8], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("roots", [True, False], ids=["roots", "minima"])
def test_the_set_of_a_disguised_problem_is_right_or_comes_with_a_warning(roots):
    """Each is rescaled, shifted, mixed or given wider bounds at random, in two variables."""
    verdict = runpy.run_path(ROOT / "scripts" / "problems" / "disguised.py")["verdict"]
    verdicts = [verdict(seed, roots=roots, jit=True) for seed in range(1, 60, 3)]
    assert "wrong" not in verdicts
    assert verdicts.count("right") >= 18


@pytest.mark.slow
def test_a_bound_beside_two_tiny_roots_is_none():
    results = rsjax.find_roots_many(
        lambda c: (c - 1e-11) * (c - 3e-11) * (c - 0.01), [(0, 1)], seeds=range(10), jit=True
    )
    for result in results:
        np.testing.assert_allclose(result.minima[:, 0], [1e-11, 3e-11, 0.01], rtol=1e-9)


@pytest.mark.slow
def test_a_fourfold_root_that_rounding_turns_into_a_saw_is_listed_once():
    results = rsjax.find_roots_many(
        lambda x: jnp.cos(x) - 1 + x**2 / 2, [(-2, 3)], seeds=range(20), jit=True
    )
    for result in results:
        assert_same_points(result.minima, [0])


def test_curves_that_touch_meet_once():
    result = rsjax.find_roots(
        lambda p: [p[1] - p[0] ** 2, p[1] - np.sin(p[0]) ** 2], [(-2, 2)] * 2, budget=4_000
    )
    assert_same_points(result.minima, [[0, 0]])


@pytest.mark.slow
def test_a_logarithm_that_is_too_steep_to_resolve_gives_no_false_root():
    """Under these balances the first variable is exp(-40), which no difference can be."""
    totals = LinearConstraint([[1, 0, 1], [0, 1, 1]], [1, 2], [1, 2])
    result = rsjax.find_roots(
        lambda c: jnp.log(c[2] / c[0] / c[1]) - 40, [(0, 3)] * 3, constraints=totals, budget=5_000
    )
    assert np.all(result.values < 1e-9)
    assert result.success or "nearest miss" in result.message


@pytest.mark.slow
def test_logarithms_have_their_root_in_bounds_that_begin_at_zero():
    def reactions(c):
        return [jnp.log(c[0] * c[1]) + 70, jnp.log(c[1] / c[2]) + 30, c.sum() - 1]

    for result in rsjax.find_roots_many(reactions, [(0, 1)] * 3, seeds=range(4)):
        np.testing.assert_allclose(sorted(result.minima[:, 1]), np.exp([-70, -30]), rtol=1e-6)
