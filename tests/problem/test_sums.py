"""With its sums in a fixed order, a function is the same function."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun

from rsjax._problem.tracing.sums import in_order

pytestmark = pytest.mark.usefixtures("x64")

BLOCK = np.random.default_rng(0).normal(size=(2, 3, 4))


def ordered(fun, x):
    program = jax.jit(jaxpr_as_fun(in_order(jax.make_jaxpr(fun)(x))))
    text = program.lower(x).as_text()
    assert "stablehlo.reduce" not in text
    assert "stablehlo.dot_general" not in text
    return program(x)[0]


@pytest.mark.parametrize(
    "fun",
    [
        lambda xp, a: xp.sum(a, axis=(0, 2)),
        lambda xp, a: xp.prod(a, axis=1),
        lambda xp, a: xp.sum(a[:, :0], axis=1) + xp.prod(a[:0]) + xp.sum(a[0, 0, 0]),
        lambda xp, a: a[0].T @ a[1] + a[0, 0] @ a[1, 1],
        lambda xp, a: xp.einsum("ibk,jbk->bji", a, a + 1),
        lambda xp, a: xp.einsum("ijk,ijk->j", a, 1j * a),
        lambda xp, a: xp.linalg.norm(a) + xp.mean(a),
    ],
    ids=["axes", "product", "no terms", "matrices", "batches", "complex", "nested"],
)
def test_the_values_are_numpys(fun):
    np.testing.assert_allclose(ordered(functools.partial(fun, jnp), BLOCK), fun(np, BLOCK), 1e-13)


@pytest.mark.parametrize("count", [30, 200])
def test_the_terms_are_taken_from_first_to_last_even_in_a_branch(count):
    terms = np.r_[2.0**53, np.ones(count)]  # each 1 is rounded away, unless it meets another first
    total = ordered(lambda x: jax.lax.cond(x[0] > 0, jnp.sum, jnp.prod, x), terms)
    assert total == 2**53 < terms.sum()


def test_16_bit_terms_are_not_lost():
    ones = jnp.ones(600, jnp.bfloat16)  # in which 256 + 1 is 256
    assert ordered(lambda x: x @ x, ones) == 600
