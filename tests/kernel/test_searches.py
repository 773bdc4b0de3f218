"""Whole searches in a kernel: on the emulator, and compiled for a T4."""

import dataclasses
import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, MINIMA, assert_identical, assert_same_points, himmelblau

import rsjax
from rsjax import functional
from rsjax._core.algorithm import ANNOUNCED, CLOCKED, FITS, ROOTS, STATIC
from rsjax._core.evaluations import told_shape
from rsjax._kernel import cuda
from rsjax._kernel.source import kernel_of
from rsjax._problem.settings import objective_of
from rsjax._runtime.compiled import embedded, kernel, vmapped
from rsjax._runtime.packing import Packing

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def as_on_a_gpu(monkeypatch, side_by_side):
    monkeypatch.setattr(kernel, "is_available", lambda _: True)
    functional._told.clear_cache()
    yield
    functional._told.clear_cache()
    vmapped.vmapped.cache_clear()


def test_minima_under_constraints_with_gradients_whatever_the_batch(kernels):
    options = {
        "constraints": lambda x: x[0] + x[1] - 4,
        "jac": "auto",
        "budget": 2_000,
        "jit": True,
    }
    both = rsjax.minimize_many(himmelblau, BOX, seeds=[0, 1], batch_size=2, **options)
    for result in both:
        assert_same_points(result.minima, MINIMA[1:], atol=1e-5)
        assert (result.nfev, result.njev > 0) == (2_000, True)
        assert result.path_reason.endswith("in one kernel")
    assert_identical(both[1], rsjax.minimize(himmelblau, BOX, seed=1, **options))
    assert len(kernels) == 1


def test_tracking_with_batched_args():
    histories = rsjax.track_many(
        lambda x, t, speed: (x[0] ** 2 - 1 - speed * t) ** 2,
        [(-4, 4)],
        seeds=[0, 0],
        batched_args=([1.0, 3.0],),
        steps=2,
        budget=400,
        jit=True,
    )
    for history, place in zip(histories, [2**0.5, 2], strict=True):
        assert_same_points(history[1].minima, [-place, place])
        assert history.changes == 1


def test_roots_in_float32_under_the_users_own_vmap(kernels):
    config = functional.configure([(-5, 5)] * 2, roots=True, budget=300)

    def roots(square):
        state = functional.init(config, jax.random.key(0))
        state = functional.run(
            config, lambda x: jnp.array([x[0] ** 2 - square, x[1] - x[0]]), state
        )
        return functional.minima(config, state)

    points, _, live = jax.jit(jax.vmap(roots))(jnp.array([4.0, 9.0]))
    for own, mask, place in zip(points, live, [2, 3], strict=True):
        assert_same_points(own[mask], [[-place] * 2, [place] * 2], atol=1e-5)
    assert sorted(len(each.parts) for each in kernels) == [0, 1]  # the first step, and the loop


@pytest.mark.usefixtures("x64")
def test_it_takes_the_steps_that_xla_takes_and_compiles_for_a_t4(kernels):
    problem = rsjax.benchmarks.cec2013(19)
    config = functional.configure(problem.bounds, tol=1e-5, method="rs-cmsa-esii")
    fun, data = embedded.evaluator_of(objective_of(config, problem.fun), 10)
    config, start = config.unnamed, STATIC.blank(config.unnamed, np.zeros(2, np.uint32))
    loop = kernel.Loop(STATIC, fun, packing := Packing.of(start))
    theirs, *ours = (
        packing.unpack(jax.jit(form)(config, packing.pack(start), 200, data))
        for form in (loop.plain, loop.whole, loop.step_by_step)
    )
    assert theirs.steps > 10
    # The normal numbers have single precision, in which the two may round differently.
    for own in ours:
        jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-3, atol=1e-4), own, theirs)

    assert sorted(len(each.parts) for each in kernels) == [0, 1]
    program = jax.jit(loop.whole).trace(config, packing.pack(start), 200, data)
    assert program.lower(lowering_platforms=("cuda",)).as_text().count("custom_call") == 1
    for each in kernels:
        assert cuda.linked(each, "sm_75", cuda.afresh).startswith(b"\x7fELF")
        assert each.shared <= 48 * 2**10


def test_another_objective_needs_only_its_own_part_and_that_is_never_kept(kernels):
    table = np.linspace(0, 1, 50)
    for fun in (himmelblau, lambda x: jnp.sum(jnp.cos(31.4159 * table * x[0])) + x[1]):
        rsjax.minimize(fun, BOX, budget=20, method="rs-cmsa-esii", jit=True)
    first, second = kernels
    assert (first.main, first.parts != second.parts) == (second.main, True)
    kept = []
    cuda.linked(first, "sm_75", lambda description, make: kept.append(description) or make())
    assert [first.main in description for description in kept] == [True]


MIXED = [rsjax.Log(1, 9), rsjax.Periodic(0, 1), rsjax.Integer(0, 5), (1, 1), *[(0, 1)] * 4]


@pytest.mark.parametrize(
    ("algorithm", "options"),
    [
        (STATIC, {"parallel": 80, "capacity": 4_096, "x0": [1] * 8, "invariant": jnp.square}),
        (STATIC, {"method": "rs-cmsa-es"}),
        (ANNOUNCED, {"tracking": True, "stochastic": True}),
        (ROOTS, {"roots": True, "jac": "auto", "constraints": jnp.sum}),
        (FITS, {"jac": "auto"}),
        (CLOCKED, {"tracking": True, "parallel": 2, "constraints": jnp.sum}),
    ],
)
def test_every_part_of_the_step_can_be_translated(algorithm, options):
    config = functional.configure(MIXED, **options).unnamed
    if algorithm is FITS:
        config = dataclasses.replace(config, equations=9, fits=True)
    state = jax.eval_shape(algorithm.blank, config, np.zeros(2, np.uint32))
    rows = np.zeros(told_shape(config, jax.eval_shape(algorithm.ask, config, state).mask.size))
    step = jax.make_jaxpr(lambda *now: algorithm.ask(config, algorithm.tell(config, *now)))
    assert "__syncthreads" in kernel_of(step(state, rows), 64).main


WEIGHTS = list(np.random.default_rng(0).random((230, 2)))


@pytest.mark.parametrize(
    ("fun", "words"),
    [
        (lambda x: jnp.sort((x**2 - 1) ** 2)[1], "cannot have fun's sort"),
        (lambda x: jnp.mean(jnp.outer(x**2 - 1, jnp.linspace(0, 1, 10**5)) ** 2), "too costly"),
        (lambda x: sum(jnp.sum(w * (x**2 - 1) ** 2) for w in WEIGHTS), "over 200 arrays"),
    ],
)
def test_other_objectives_run_between_the_steps_and_the_result_says_why(fun, words):
    options = {"seeds": range(3), "budget": 1_500, "max_minima": 4, "jit": True}
    results = rsjax.minimize_many(fun, [(-2, 2)] * 2, **options)
    assert len({result.nfev for result in results}) > 1  # so some have waited for the others
    for result in results:
        assert re.search(f"step was a kernel of its own, since .*{words}", result.path_reason)
        assert_same_points(result.minima, [[-1, -1], [-1, 1], [1, -1], [1, 1]], atol=1e-3)
