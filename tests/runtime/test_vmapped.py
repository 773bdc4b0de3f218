"""Runs under a plain `vmap`, as an accelerator with no kernel takes them."""

import functools

import numpy as np
import pytest
from helpers import BOX, MINIMA, assert_identical, assert_same_points, himmelblau

import rsjax
from rsjax._runtime.compiled.vmapped import vmapped

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]


def test_each_run_of_a_batch_finds_all_with_exactly_its_budget(request):
    solve = functools.partial(
        rsjax.minimize_many, himmelblau, BOX, seeds=range(4), budget=9_001, batch_size=4
    )
    built = vmapped.cache_info()
    alone = solve()
    assert vmapped.cache_info() == built
    request.getfixturevalue("side_by_side")
    results = solve()
    assert vmapped.cache_info() != built
    for result, other in zip(results, alone, strict=True):
        assert_same_points(result.minima, MINIMA, atol=1e-5)
        assert result.nfev == 9_001
        # Rounding makes the two forms part ways in time, but hardly before the first minimum.
        assert abs(result.found_at.min() - other.found_at.min()) <= 12


@pytest.mark.usefixtures("side_by_side")
def test_a_run_that_is_over_stays_as_it_is_while_others_go_on():
    def solve(seeds):
        options = {"budget": 9_001, "max_minima": 4, "batch_size": 4}
        return rsjax.minimize_many(himmelblau, BOX, seeds=seeds, **options)

    seeds = [0, 4, 26, 2]
    results = solve(seeds)
    spent = [result.nfev for result in results]
    assert max(spent) > 1.5 * min(spent)
    quickest = int(np.argmin(spent))
    assert_identical(solve([seeds[quickest]] * 4)[0], results[quickest])


@pytest.mark.usefixtures("side_by_side")
def test_tracking_in_a_batch_notices_each_change_once():
    histories = rsjax.track_many(
        lambda x, t: himmelblau(x - 0.2 * t),
        BOX,
        seeds=[0, 1],
        steps=3,
        budget=4_001,
        batch_size=2,
    )
    for history in histories:
        assert (history.changes, history.nfev) == (2, 3 * 4_001)
        for t, result in enumerate(history):
            assert_same_points(result.minima, MINIMA + 0.2 * t)


@pytest.mark.usefixtures("side_by_side")
def test_roots_in_a_batch():
    def equations(x):
        return [x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7]

    for result in rsjax.find_roots_many(equations, BOX, seeds=range(3), budget=901, batch_size=3):
        assert_same_points(result.minima, MINIMA, atol=1e-6)
        assert result.nfev == 901
