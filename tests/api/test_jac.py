"""The user's derivatives: they save evaluations, are counted, and never cause a wrong answer."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, MINIMA, assert_identical, assert_same_points, himmelblau
from scipy import optimize, stats

import rsjax


def equations(x):
    return [x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7]


def jacobian(x):
    return np.array([[2 * x[0], 1], [1, 2 * x[1]]])


def gradient(x):
    return 2 * np.array(equations(x)) @ jacobian(x)


def search(fun=himmelblau, **options):
    return rsjax.minimize(fun, BOX, **{"budget": 3_001, "jit": False} | options)


@pytest.mark.main_path
def test_every_way_to_give_a_gradient_gives_the_same_search():
    buffer = np.zeros(2)

    def both(x):
        buffer[:] = gradient(x)
        return himmelblau(x), buffer

    def gradients(points):
        return [gradient(x) for x in points]

    plain = search(jac=gradient)
    assert_same_points(plain.minima, MINIMA, atol=1e-5)
    assert "jac" not in plain.message
    assert 2 * plain.found_at.max() < search().found_at.max()
    with ThreadPoolExecutor(2) as pool:
        others = [
            search(both, jac=True),
            search(jac=gradient, workers=pool.map),
            search(lambda x: (himmelblau(x), gradient(x)), jac=True, workers=pool.map),
            search(lambda p: [*map(himmelblau, p)], jac=gradients, vectorized=True),
            search(lambda p: ([*map(himmelblau, p)], gradients(p)), jac=True, vectorized=True),
        ]
    for other in others:
        assert_identical(plain, other)
        assert other.njev == plain.njev


@pytest.mark.parametrize("paired", [False, True])
def test_other_processes_give_derivatives_too(paired):
    def fun(x):
        value = (x[0] - 1) ** 2 + (x[1] - 1) ** 2
        return (value, 2 * (x - 1)) if paired else value

    options = {"jac": paired or (lambda x: 2 * (x - 1)), "budget": 100}
    assert_identical(result := search(fun, workers=2, **options), search(fun, **options))
    assert result.success
    assert "jac" not in result.message


@pytest.mark.parametrize("jit", [None, False])
def test_njev_counts_the_calls_each_at_a_point_that_was_charged(jit):
    points, differentiated = [], []

    def fun(x):
        points.append(tuple(x))
        return himmelblau(x)

    def jac(x):
        differentiated.append(tuple(x))
        return gradient(x)

    result = search(fun, jac=jac, jit=jit)
    assert (result.nfev, result.njev) == (len(points), len(differentiated))
    assert set(differentiated) < set(points)
    differentiated.clear()
    assert search(jac=jac, jit=jit, budget=20_000).njev == len(differentiated)


@pytest.mark.parametrize(
    "jac",
    [
        lambda x: np.full(2, np.nan),
        lambda x: np.zeros(2),
        lambda x: -gradient(x),
        lambda x: gradient(x)[::-1],
        lambda x: gradient(x + 1e-2),
        lambda x: gradient(x) + 1e-3,  # right enough wherever the slope is large
        lambda x: gradient(x) * (himmelblau(x) > 1),
    ],
    ids=["nan", "zero", "sign", "order", "shifted", "biased", "stops short"],
)
@pytest.mark.parametrize("tol", [None, 1e-9])
def test_a_wrong_gradient_gives_the_right_minima(jac, tol):
    result = search(jac=jac, tol=tol, budget=6_000)
    assert_same_points(result.minima, MINIMA, atol=1e-5)
    assert result.values.max() < 1e-9


def test_a_wrong_gradient_is_named():
    assert "jac was NaN or disagreed" in search(jac=lambda x: 2 * gradient(x)).message


def test_a_gradient_that_is_zero_on_plateaus_leaves_them_to_the_evolution_strategy():
    result = search(lambda x: np.floor(4 * np.abs(x - 1)).sum(), jac=lambda x: np.zeros(2))
    assert np.all(result.values == 0)
    assert "not be isolated" in result.message


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"jac": lambda x: np.zeros(3)}, r"shape \(1, 2\), got \(3,\)"),
        ({"jac": lambda x: None}, "jac must give real numbers"),
        ({"jac": lambda x: "steep"}, "jac must give real numbers"),
        ({"jac": True}, "its value and its derivatives"),
        ({"jac": "automatic"}, 'jac must be "auto"'),
        ({"jac": "auto", "fun": lambda x: float(himmelblau(x))}, "JAX can differentiate"),
    ],
)
@pytest.mark.parametrize("jit", [None, False])
def test_bad_input_is_named(options, words, jit):
    with pytest.raises((TypeError, ValueError), match=words):
        search(jit=jit, **options)


def forward_only(x):
    return jax.lax.while_loop(
        lambda c: c[0] < x[0] * 0 + 1, lambda c: (1.0, himmelblau(x)), (0.0, 0.0)
    )[1]


reverse_only = jax.custom_vjp(himmelblau)
reverse_only.defvjp(lambda x: (himmelblau(x), x), lambda x, g: (g * jax.grad(himmelblau)(x),))


@pytest.mark.slow
@pytest.mark.parametrize(("fun", "jit"), [(forward_only, True), (reverse_only, False)])
def test_jax_takes_it_with_either_rule(fun, jit):
    result = search(fun, jac="auto", jit=jit, budget=1_000)
    assert_same_points(result.minima, MINIMA, atol=1e-5)
    assert result.njev > 100
    assert "jac" not in result.message


@pytest.mark.slow
@pytest.mark.usefixtures("either_layout")
def test_many_runs_of_many_descents():
    shifts = np.array([0.0, 0.5])
    results = rsjax.minimize_many(
        lambda x, shift: himmelblau(x - shift),
        BOX,
        seeds=[0, 1],
        batched_args=(shifts,),
        jac=lambda x, shift: jax.grad(himmelblau)(x - shift),
        budget=3_001,
        parallel=4,
        jit=True,
    )
    for shift, result in zip(shifts, results, strict=True):
        assert_same_points(result.minima, MINIMA + shift, atol=1e-5)
        assert result.njev > 100
        assert "jac" not in result.message


def cost(p):
    wave = -jnp.cos(2 * p["angle"] - 1) + (jnp.log10(p["rate"]) + 5) ** 2
    return wave + (p["a"] - 1) ** 2 + p["fixed"] * p["b"] ** 2 + (p["n"] - 2) ** 2


def cost_gradient(p):
    return {
        "angle": 2 * np.sin(2 * p["angle"] - 1),
        "rate": 2 * (np.log10(p["rate"]) + 5) / (p["rate"] * np.log(10)),
        "fixed": p["b"] ** 2,
        "a": 2 * (p["a"] - 1),
        "b": 2 * p["fixed"] * p["b"],
        "n": np.nan,
    }


@pytest.mark.slow
@pytest.mark.parametrize("jac", ["auto", cost_gradient])
def test_through_kinds_of_variable_names_and_constraints(jac):
    bounds = {
        "angle": rsjax.Periodic(0, 2 * np.pi),
        "rate": rsjax.Log(1e-9, 1e3),
        "fixed": (2, 2),
        "a": (0, 1),
        "b": (0, 1),
        "n": rsjax.Integer(1, 3),
    }
    constraints = [optimize.LinearConstraint([0, 0, 0, 1, 1, 0], 1, 1), lambda p: p["a"] - 0.75]
    result = rsjax.minimize(cost, bounds, constraints=constraints, jac=jac, budget=4_000)
    points = np.column_stack([*result.minima.values()]) * [1, 1e5, 1, 1, 1, 1]
    expected = [[angle, 1, 2, 0.75, 0.25, 2] for angle in (0.5, 0.5 + np.pi)]
    assert_same_points(points, expected, atol=1e-4)
    assert result.njev > 100
    assert "jac" not in result.message


@pytest.mark.slow
def test_in_100_variables_it_needs_a_small_multiple_of_what_lbfgs_does():
    """That stops at half the digits, and tests no end. Differences would cost 100 times more."""
    weights, box = np.geomspace(1, 100, 97), [(-2, 2)] * 100

    def both(x):
        value = np.sum((x[:3] ** 2 - 1) ** 2) + weights @ x[3:] ** 2
        return value, np.r_[4 * x[:3] * (x[:3] ** 2 - 1), 2 * weights * x[3:]]

    def lbfgs(seed):
        spent, found = 0, set()
        for start in 4 * stats.qmc.Sobol(100, seed=seed).random(128) - 2:
            end = optimize.minimize(both, start, jac=True, bounds=box)
            spent, found = spent + end.nfev, found | {tuple(end.x[:3] > 0)}
            if len(found) == 8:
                return spent

    def ours(seed):
        result = rsjax.minimize(both, box, jac=True, max_minima=8, seed=seed, jit=False)
        corners = np.pad(list(itertools.product([-1, 1], repeat=3)), [(0, 0), (0, 97)])
        assert_same_points(result.minima, corners, atol=1e-4)
        return result.nfev

    assert np.median([ours(seed) for seed in range(5)]) < 3 * np.median([*map(lbfgs, range(5))])


@pytest.mark.slow
@pytest.mark.parametrize("jac", ["auto", jacobian, lambda x: jacobian(x).T + 1])
def test_roots(jac):
    result = rsjax.find_roots(equations, BOX, jac=jac, budget=1_500, jit=False)
    assert_same_points(result.minima, MINIMA, atol=1e-6)
    assert result.values.max() < 1e-12
    assert ("jac was NaN or disagreed" in result.message) == (jac not in ("auto", jacobian))


@pytest.mark.slow
def test_a_jacobian_saves_the_differences_of_a_large_system():
    def bratu(u):
        return jnp.diff(jnp.pad(u, 1), 2) * 21**2 + jnp.exp(u)

    options = {"x0": np.full(20, 1.0), "max_minima": 1, "jit": False}
    exact, plain = (
        rsjax.find_roots(bratu, [(0, 6)] * 20, jac=j, **options) for j in ("auto", None)
    )
    np.testing.assert_allclose(exact.x, optimize.root(bratu_in_numpy, exact.x).x, atol=1e-9)
    assert exact.nfev + 20 < plain.nfev


def bratu_in_numpy(u):
    return np.diff(np.pad(u, 1), 2) * 21**2 + np.exp(u)


def test_it_resumes_from_a_checkpoint(tmp_path):
    options = {"jac": gradient, "checkpoint": tmp_path / "search.npz"}
    assert search(callback=lambda so_far: True, **options).nfev < 3_001
    resumed, whole = search(**options), search(jac=gradient)
    assert_identical(resumed, whole)
    assert resumed.njev == whole.njev
