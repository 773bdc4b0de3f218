"""Equalities that curve hold to rounding, at every point that is evaluated."""

import math
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, assert_same_points
from scipy.optimize import LinearConstraint, NonlinearConstraint

import rsjax

pytestmark = pytest.mark.slow

CIRCLE = NonlinearConstraint(lambda x: x @ x, 1, 1)
HALF = 0.5**0.5


def product(x):
    return x[0] * x[1]


@pytest.mark.parametrize("bounds", [BOX, [(-1, 1)] * 2, [(-1e6, 1e6)] * 2])
def test_both_minima_on_a_circle(bounds):
    result = rsjax.minimize(product, bounds, constraints=CIRCLE, budget=4_000)
    assert (result.success, result.compiled) == (True, True)
    assert "isolated" not in result.message
    assert_same_points(result.minima, [[HALF, -HALF], [-HALF, HALF]], 1e-6)
    np.testing.assert_allclose(np.sum(result.minima**2, axis=1), 1, rtol=1e-14)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).x, result.x)


def test_a_python_objective_sees_only_points_on_it():
    seen = []
    circle = {"type": "eq", "fun": lambda x, r: math.hypot(*x) - r, "args": (1,)}
    result = rsjax.minimize(
        lambda x: seen.append(x) or product(x), BOX, constraints=circle, budget=1_500
    )
    assert len(seen) == result.nfev
    np.testing.assert_allclose(np.linalg.norm(seen, axis=1), 1, rtol=1e-12)
    assert_same_points(result.minima, [[HALF, -HALF], [-HALF, HALF]], 1e-6)


def test_minima_where_it_meets_the_bounds():
    result = rsjax.minimize(product, [(-0.5, 2), (0, 2)], constraints=CIRCLE, budget=4_000)
    assert_same_points(result.minima, [[-0.5, 0.75**0.5]], 1e-6)


def test_one_function_with_an_equality_and_an_inequality():
    both = NonlinearConstraint(lambda x: [x @ x, x[0]], [1, 0.8], [1, np.inf])
    result = rsjax.minimize(product, BOX, constraints=both, budget=4_000)
    assert_same_points(result.minima, [[0.8, -0.6]], 1e-6)


def test_the_same_equality_twice():
    again = NonlinearConstraint(jnp.linalg.norm, 1, 1)
    result = rsjax.minimize(product, BOX, constraints=[CIRCLE, again], budget=4_000)
    assert_same_points(result.minima, [[HALF, -HALF], [-HALF, HALF]], 1e-6)


def test_beside_a_linear_equality():
    """On this great circle x y z is least where two are equal, and the third is negative."""
    constraints = [CIRCLE, LinearConstraint([1, 1, 1], 0, 0)]
    result = rsjax.minimize(jnp.prod, [(-1, 1)] * 3, constraints=constraints, budget=6_000)
    assert_same_points(result.minima, (1 - 3 * np.eye(3)) / 6**0.5, 1e-6)


def test_with_an_invariant_copies_on_it_are_one_minimum():
    result = rsjax.minimize(product, BOX, constraints=CIRCLE, invariant=jnp.sort, budget=4_000)
    assert_same_points(np.sort(result.minima), [[-HALF, HALF]], 1e-6)


def test_one_that_cannot_hold():
    never = NonlinearConstraint(lambda x: x @ x, -1, -1)
    result = rsjax.minimize(product, BOX, constraints=never, jit=True)
    assert (result.success, len(result.values)) == (False, 0)
    assert "No feasible point" in result.message


@pytest.mark.parametrize("strength", [40.0, 3.0, -40.0])
def test_a_logarithm_has_its_one_root_however_near_a_bound_that_is(strength):
    """A + B = AB with totals of 1 and 2, where ln K is the strength."""
    totals = NonlinearConstraint(lambda c: c[:2] + c[2], [1, 2], [1, 2])
    weak = math.exp(-strength)
    root = math.sqrt(weak**2 + 6 * weak + 1)
    free = 2 * weak / (1 + weak + root)
    for result in rsjax.find_roots_many(
        lambda c, strength: jnp.log(c[2]) - jnp.log(c[0]) - jnp.log(c[1]) - strength,
        [(0, 3)] * 3,
        args=(strength,),
        seeds=range(6),
        budget=6_000,
        constraints=totals,
    ):
        np.testing.assert_allclose(result.minima, [[free, 1 + free, 4 / (3 + weak + root)]], 1e-4)
