"""Several descents at once: one archive, one budget, and far fewer batches."""

import dataclasses
import itertools
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, MINIMA, assert_identical, assert_same_points, himmelblau

import rsjax
from rsjax._api.solve import solve
from rsjax._core.algorithm import STATIC

CORNERS = list(itertools.product([-1, 1], repeat=5))


def wells(x):
    return np.sum((x**2 - 1) ** 2, axis=-1)


def search(fun=himmelblau, **options):
    return rsjax.minimize(fun, BOX, **{"budget": 3_001, "parallel": 8, "jit": False} | options)


def batches_until(count, parallel, seed):
    sizes = []

    def fun(points):
        sizes.append(len(points))
        return wells(points)

    options = {"parallel": parallel, "seed": seed, "vectorized": True, "jit": False}
    result = rsjax.minimize(fun, [(-2, 2)] * 5, budget=30_001, **options)
    assert_same_points(result.minima, CORNERS)
    assert result.nfev == sum(sizes) == 30_001
    return np.searchsorted(np.cumsum(sizes), np.sort(result.found_at)[count - 1]) + 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_64_descents_hold_most_minima_in_a_tenth_of_the_batches_and_none_twice(seed):
    assert 10 * batches_until(29, 64, seed) < batches_until(29, 1, seed)


@pytest.mark.main_path
def test_a_seed_gives_one_result_however_the_points_are_evaluated():
    plain = search()
    assert_same_points(plain.minima, MINIMA, atol=1e-5)
    assert plain.nfev == 3_001
    assert_identical(plain, search(lambda points: [*map(himmelblau, points)], vectorized=True))
    with ThreadPoolExecutor(4) as pool:
        assert_identical(plain, search(workers=pool.map))
    assert not np.array_equal(plain.found_at, search(seed=1).found_at)


def test_ask_and_tell_give_that_result_too_across_a_save(tmp_path):
    optimizer, sizes = rsjax.Optimizer(BOX, budget=3_001, parallel=8), []
    while not optimizer.done:
        points = optimizer.ask()
        if len(sizes) in (7, 60):
            optimizer.save(tmp_path / "search.npz")
            optimizer = rsjax.Optimizer.load(tmp_path / "search.npz")
        sizes.append(len(points))
        optimizer.tell([*map(himmelblau, points)])
    assert_identical(optimizer.result(), search())
    assert 3 * 8 <= max(sizes) <= 8 * 8
    assert max(sizes[-5:]) <= 8  # in the end one descent is left


def test_it_resumes_from_a_checkpoint_of_the_same_width_only(tmp_path):
    path = tmp_path / "search.npz"
    assert search(checkpoint=path, callback=lambda so_far: so_far.nfev > 300).nfev < 3_001
    with pytest.raises(ValueError, match="its parallel was 8, not 1"):
        search(checkpoint=path, parallel=1)
    assert_identical(search(checkpoint=path), search())


@pytest.mark.slow
@pytest.mark.usefixtures("either_layout")
def test_compiled_runs():
    options = {"budget": 3_001, "parallel": 8, "jit": True, "seeds": range(4)}
    for seed, result in enumerate(rsjax.minimize_many(himmelblau, BOX, **options)):
        assert_same_points(result.minima, MINIMA, atol=1e-5)
        assert result.nfev == 3_001
        assert abs(result.found_at.min() - search(seed=seed).found_at.min()) <= 64


@pytest.mark.slow
def test_a_small_budget_finishes_some_descents_and_does_not_begin_all():
    method = dataclasses.replace(rsjax.Method.named(), newton=False)  # whose descents are long
    for seed in range(5):
        result = search(lambda x: np.abs(np.abs(x) - 3).sum(), seed=seed, method=method)
        assert result.success
        np.testing.assert_allclose(np.abs(result.minima), 3, atol=1e-5)


@pytest.mark.slow
def test_an_archive_that_fills_within_one_batch_loses_nothing():
    result = search(lambda x: np.sum(np.sin(np.pi * x / 1.25) ** 2), budget=40_000)
    lattice = 1.25 * np.array(list(itertools.product(range(-4, 5), repeat=2)))
    assert_same_points(result.minima, lattice)


@pytest.mark.slow
def test_each_guess_gets_a_descent_of_its_own():
    optimizer = rsjax.Optimizer(BOX, parallel=8, x0=MINIMA + 0.01)
    points = optimizer.ask()
    assert [
        np.sum(np.all(np.isclose(points, x, atol=1e-9, rtol=0), axis=1)) for x in MINIMA + 0.01
    ] == [1] * 4


@pytest.mark.slow
def test_roots():
    result = rsjax.find_roots(
        lambda x: jnp.sin(np.pi * x), [(-1.4, 1.4)] * 3, budget=6_001, parallel=32
    )
    assert_same_points(result.minima, list(itertools.product([-1, 0, 1], repeat=3)), atol=1e-9)
    assert result.nfev == 6_001


@pytest.mark.slow
def test_tracking_under_a_constraint():
    history = rsjax.track(
        lambda x, t: himmelblau(x - 0.2 * t),
        BOX,
        steps=3,
        budget=6_001,
        parallel=4,
        constraints=lambda x, t: -x[0],
    )
    assert (history.changes, history.nfev) == (2, 3 * 6_001)
    for t, result in enumerate(history):
        assert_same_points(result.minima, MINIMA[[0, 3]] + 0.2 * t)


@pytest.mark.filterwarnings("ignore")  # of Dask's own
def test_one_search_uses_a_dask_cluster():
    distributed = pytest.importorskip("distributed")

    def fun(x):
        assert distributed.get_worker()
        return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2

    options = {"n_workers": 2, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        result = search(fun, budget=500, workers=client.get_executor().map)
    assert_identical(result, search(budget=500))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"parallel": 0}, "parallel must be"),
        ({"parallel": 2.5}, "parallel must be"),
        ({"method": "rs-cmsa-es"}, "one subpopulation"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        search(**options)


@pytest.mark.slow
@pytest.mark.usefixtures("either_layout")
def test_ends_that_wait_for_room_change_no_result():
    given = {"fun": himmelblau, "bounds": BOX, "budget": 1_500, "seed": 0, "parallel": 8}
    small, large = (solve(STATIC, given | {"capacity": size, "jit": None}) for size in (2, 8))
    assert_identical(small, large)
