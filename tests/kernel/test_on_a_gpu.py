"""What only a real GPU can show. The other tests of this folder run on it too, if there is one."""

import os
import signal
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, MINIMA, assert_identical, assert_same_points, himmelblau

import rsjax
from rsjax._kernel import cuda

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not cuda.is_available(), reason="needs a GPU")]


def search(fun=himmelblau, **options):
    usual = {"seeds": range(40), "budget": 20_000, "device": "gpu"}
    return rsjax.minimize_many(fun, BOX, **usual | options)


def test_a_seed_gives_one_result_whatever_its_batch_and_wherever_it_pauses(tmp_path):
    whole, path = search(), tmp_path / "saved.npz"
    assert whole[0].path_reason.endswith("in one kernel")
    assert search(checkpoint=path, time_limit=1e-9)[0].nfev < 2_000
    others = search(checkpoint=path), search(batch_size=7), search(seeds=range(3))
    for results in others:
        for own, other in zip(results, whole, strict=False):
            assert_identical(own, other)
            assert_same_points(own.minima, MINIMA, atol=1e-5)


@pytest.mark.parametrize("fun", [himmelblau, lambda x: jnp.sort(himmelblau(x) + 0 * x)[0]])
def test_a_time_limit_and_ctrl_c_end_a_long_search_at_once(fun):
    search(fun)
    began = time.monotonic()
    assert "time limit" in search(fun, budget=10**9, time_limit=1)[0].message
    threading.Timer(3, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt) as raised:
        search(fun, budget=10**9)
    assert time.monotonic() - began < 20
    assert_same_points(raised.value.partial_result[0].minima, MINIMA, atol=1e-5)


def test_an_archive_grows():
    grid = np.stack(np.meshgrid(*[np.arange(-5.5, 6)] * 2), -1).reshape(-1, 2)
    for result in search(lambda x: jnp.sum(jnp.cos(jnp.pi * x) ** 2), budget=60_000):
        assert_same_points(result.minima, grid, atol=1e-5)


def test_a_study_goes_to_the_gpu_unless_jax_has_another_default():
    assert "kernel" in search(device=None, seeds=range(1_000), time_limit=1)[0].path_reason
    with jax.default_device(jax.devices("cpu")[0]):
        assert "kernel" not in search(device=None, seeds=range(1_000), time_limit=1)[0].path_reason


def test_a_fit_to_data_that_is_on_the_gpu():
    times = jnp.linspace(0, 3, 500)

    def residuals(rates, data):
        return jnp.exp(-rates[0] * times) + jnp.exp(-rates[1] * times) - data

    data = residuals(np.array([1.0, 4.0]), 0)
    fit = rsjax.least_squares(residuals, [(0, 9)] * 2, (data,), device="gpu")
    assert fit.path_reason.endswith("in one kernel")
    assert_same_points(fit.minima, [[1, 4], [4, 1]], atol=1e-4)
