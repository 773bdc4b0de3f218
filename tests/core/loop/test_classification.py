"""The hill-valley test and the three cases, on ends that a stub of a solver reports."""

from functools import partial

import jax
import numpy as np
import pytest
from helpers import archive_of

from rsjax import functional
from rsjax._core import portfolios
from rsjax._core.algorithm import Static
from rsjax._core.archive import table
from rsjax._core.loop.classification import archived, classify
from rsjax._core.loop.portfolio import SEGMENT
from rsjax._core.loop.state import blank_state, context_of
from rsjax._core.restarts.interface import Case
from rsjax._core.solvers.interface import LocalResult, Reason, Request, Solver

pytestmark = pytest.mark.usefixtures("x64")

CONFIG = functional.configure([(0, 1)] * 2, method="rs-cmsa-esii", capacity=8)
TAU = 1 / np.sqrt(2)


class Stub(Solver):
    """Its state is the end that it reports."""

    def init(self, job, last):
        return last or LocalResult.none(portfolios.minima(CONFIG).problem)

    def ask(self, context, state, draws):
        return state, Request(np.zeros((8, 2)), np.zeros(8, bool))

    def tell(self, context, state, points, told):
        return state, True

    def end(self, context, state, normal):
        return state, state


def portfolio():
    portfolio = portfolios.minima(CONFIG)
    portfolio.solvers["cmsa"] = Stub()
    return portfolio


tell = partial(Static("stubbed", lambda _: portfolio()).tell, CONFIG)


def on_a_line(xs, *columns):
    return archive_of([[x, 0.5] for x in xs], *columns)


def ended(archive, x, value, landscape, reason=Reason.CONVERGED):
    """End a restart at (x, 0.5), and evaluate the probes. Return the state, and where they were."""
    state = tell(blank_state(portfolio(), np.array([0, 3], np.uint32)), np.zeros(8))
    end = state.solvers["cmsa"]._replace(
        reason=np.int64(reason), point=np.array([x, 0.5]), value=np.float64(value)
    )
    state = state._replace(
        archive=archive,
        evaluations=np.int64(100),
        solvers=state.solvers | {"cmsa": end},
        stats=state.stats._replace(best_end=np.float64(0), value=np.float64(0)),
    )
    state, probes = tell(state, np.zeros(8)), []
    while state.restart.solver == SEGMENT:
        points, mask = np.asarray(state.points), np.asarray(state.wanted)
        assert mask.sum() == 1
        probes.append(points[0, 0])
        state = tell(state, np.where(mask, landscape(points[:, 0]), -1e9))
    assert state.evaluations == 100 + len(probes)
    return jax.device_get(state), np.array(probes)


def classified(*arguments):
    state, probes = ended(*arguments)
    return state.archive, probes


def ripples(x):
    return np.sin(10 * np.pi * x) ** 2  # a minimum at each tenth


def test_case_1_probes_the_five_nearest_and_appends_with_the_10th_percentile():
    distances = [1, 2, 3, 4, 5, 6]
    archive, probes = classified(
        on_a_line([0.1, 0.2, 0.3, 0.4, 0.5, 0.6], distances), 0.7, 0, ripples
    )
    assert len(probes) == 5
    shares = (0.7 - probes) / [0.1, 0.2, 0.3, 0.4, 0.5]
    assert np.all((shares >= 0.1) & (shares <= 0.9))
    np.testing.assert_allclose(archive.taboo_distances[:7], [*distances, 1.5])
    assert archive.live.sum() == 7


def test_case_2_takes_ten_probes_and_applies_equation_5():
    archive, probes = classified(on_a_line([0.1, 0.2, 0.3], [1, 2, 3]), 0.20001, 1e-7, ripples)
    assert len(probes) == 10
    np.testing.assert_allclose(
        archive.taboo_distances[:3], np.array([1, 2, 3]) * np.exp(TAU * np.array([-0.25, 1, -0.25]))
    )
    assert archive.live.tolist() == [True] * 3 + [False] * 5


def test_case_2_keeps_the_better_point_and_logs_the_swap():
    archive, _ = classified(on_a_line([0.1, 0.20007], [1, 2], [0, 5e-6]), 0.2, 0, ripples)
    np.testing.assert_array_equal(archive.points[archive.live, 0], [0.1, 0.2])
    assert archive.dropped_at[1] == archive.found_at[2] == 110
    assert archive.taboo_distances[2] == pytest.approx(2 * np.exp(TAU))


def test_case_3_takes_no_probe_and_applies_equation_6():
    archive, probes = classified(on_a_line([0.1, 0.2], [1, 2]), 0.5, 2e-5, ripples)
    assert len(probes) == 0
    np.testing.assert_allclose(
        archive.taboo_distances[:2], np.array([1, 2]) * np.exp(-TAU * 0.5 / 2)
    )


def test_a_better_end_drops_what_it_beats_by_tol():
    archive, _ = classified(on_a_line([0.1, 0.2], [3, 3], [0, 5e-6]), 0.5, -6e-6, ripples)
    np.testing.assert_array_equal(archive.points[archive.live, 0], [0.1, 0.5])


def test_a_merge_test_walks_from_the_minimum_and_stops_at_the_first_hill():
    def wall(x):
        return np.where(x > 0.5, 2.0, 0)

    for landscape, count, restarts in [(wall, 6, 0), (lambda x: x, 10, 1)]:
        state, probes = ended(on_a_line([0.0], [1]), 1.0, 1.0, landscape, Reason.NEARING)
        np.testing.assert_allclose(probes, 0.05 + 0.1 * np.arange(count))
        assert state.restarts == restarts
        assert state.archive.taboo_distances[0] == pytest.approx(np.exp(TAU * restarts))


@pytest.mark.parametrize(("before", "after"), [(1, 1), (2, 3)])
def test_by_default_a_merge_is_a_hit_only_once_two_descents_have_come_all_the_way(before, after):
    default = portfolios.minima(functional.configure([(0, 1)] * 2, capacity=8))
    state = blank_state(default, np.array([0, 3], np.uint32))
    state = state._replace(
        archive=on_a_line([0.0], [1])._replace(hits=before * np.eye(8, dtype=int)[0])
    )
    end = state.restart.end._replace(reason=np.int64(Reason.NEARING), value=np.float64(1e6))
    restart = state.restart._replace(solver=np.int64(SEGMENT), end=end)
    no_hill = state.restart.end._replace(reason=np.int64(Reason.NO_HILL))
    context, outcome = archived(
        default, classify(default, context_of(default, state), restart, no_hill)
    )
    assert (outcome.case, context.archive.hits[0]) == (Case.KNOWN, after)


def test_the_2017_rule_for_taboo_distances():
    archive = on_a_line([0.1, 0.2, 0.3, 0.4, 0.5], [1, 2, 3, 4, 5])
    archive.found_at[3:5] = 2  # these are new
    hits = np.array([3, 1, 0, 1, 1, 0, 0, 0.0])
    archive = table.adapted(archive, table.after_hits(archive, hits, 1, 0.5))
    # Six reached a minimum, so each of the three expects one hit: δ = 2, 0 and −1.
    np.testing.assert_allclose(archive.taboo_distances[:5], [3**TAU, 2, 3 * 2**-TAU, 4, 5])
