"""The archive, the hill-valley test and the three cases, on ends made by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rsjax import Method, functional
from rsjax._core.niching import archive as archives
from rsjax._core.niching.levels import unknown_level
from rsjax._core.niching.taboo import Taboos
from rsjax._core.restarts import cohort, placing
from rsjax._core.search import verdict
from rsjax._core.search.state import Phase, blank_state
from rsjax._ops.random import Stream

pytestmark = pytest.mark.usefixtures("x64")

KEY = np.array([0, 3], np.uint32)
TAU = 1 / np.sqrt(2)


def archive_of(xs, distances, values=None):
    archive = archives.empty_archive(8, 2)
    for x, distance, value in zip(xs, distances, values or [0] * len(xs), strict=True):
        archive = archives.append(
            archive, np.array([x, 0.5]), value, distance, 1, unknown_level(), 1
        )
    return archive


def judged(archive, x, value, landscape):
    """End a restart at (x, 0.5), and probe until the verdict. Return the state and the probes."""
    config = functional.configure([(0, 1)] * 2, method="rs-cmsa-esii", capacity=8)
    state = blank_state(config, KEY)
    elites = state.population.elites._replace(
        points=np.array([[x, 0.5]]), values=np.array([value], float)
    )
    state = state._replace(
        archive=archive,
        evaluations=np.array(100),
        phase=np.array(Phase.ENDED),
        population=state.population._replace(elites=elites),
        seen=state.seen._replace(best_end=np.array(0.0), value=np.array(0.0)),
    )
    state, probes = functional.tell(config, state, np.zeros(8)), []
    while state.phase != Phase.EVOLVING:
        points, mask = map(np.asarray, functional.ask(config, state))
        assert mask.sum() == 1
        probes.append(points[0, 0])
        state = functional.tell(config, state, np.where(mask, landscape(points[:, 0]), -1e9))
    assert state.evaluations == 100 + len(probes)
    return state.archive, np.array(probes)


def ripples(x):
    return np.sin(10 * np.pi * x) ** 2  # a minimum at each tenth


def test_case_1_probes_the_five_nearest_and_appends_with_the_10th_percentile():
    distances = [1, 2, 3, 4, 5, 6]
    archive, probes = judged(archive_of([0.1, 0.2, 0.3, 0.4, 0.5, 0.6], distances), 0.7, 0, ripples)
    assert len(probes) == 5
    shares = (0.7 - probes) / [0.1, 0.2, 0.3, 0.4, 0.5]
    assert np.all((shares >= 0.1) & (shares <= 0.9))
    np.testing.assert_allclose(archive.taboo_distances[:7], [*distances, 1.5])
    assert archive.live.sum() == 7


def test_case_2_takes_ten_probes_and_applies_equation_5():
    archive, probes = judged(archive_of([0.1, 0.2, 0.3], [1, 2, 3]), 0.20001, 1e-7, ripples)
    assert len(probes) == 10
    np.testing.assert_allclose(
        archive.taboo_distances[:3], np.array([1, 2, 3]) * np.exp(TAU * np.array([-0.25, 1, -0.25]))
    )
    assert archive.live.tolist() == [True] * 3 + [False] * 5


def test_case_2_keeps_the_better_point_and_logs_the_swap():
    archive, _ = judged(archive_of([0.1, 0.20007], [1, 2], [0, 5e-6]), 0.2, 0, ripples)
    np.testing.assert_array_equal(archive.points[archive.live, 0], [0.1, 0.2])
    assert archive.dropped_at[1] == archive.found_at[2] == 110
    assert archive.taboo_distances[2] == pytest.approx(2 * np.exp(TAU))


def test_case_3_takes_no_probe_and_applies_equation_6():
    archive, probes = judged(archive_of([0.1, 0.2], [1, 2]), 0.5, 2e-5, ripples)
    assert len(probes) == 0
    np.testing.assert_allclose(
        archive.taboo_distances[:2], np.array([1, 2]) * np.exp(-TAU * 0.5 / 2)
    )


def test_a_better_end_drops_what_it_beats_by_tol():
    archive, _ = judged(archive_of([0.1, 0.2], [3, 3], [0, 5e-6]), 0.5, -6e-6, ripples)
    np.testing.assert_array_equal(archive.points[archive.live, 0], [0.1, 0.5])


def test_a_merge_test_walks_from_the_minimum_and_stops_at_the_first_hill():
    def wall(x):
        return np.where(x > 0.5, 2.0, 0)

    config = functional.configure([(0, 1)] * 2, method="rs-cmsa-esii", capacity=8)
    blank = blank_state(config, KEY)
    elites = blank.population.elites._replace(points=np.array([[1.0, 0.5]]), values=np.ones(1))
    testing = blank._replace(
        archive=archive_of([0.0], [1]),
        phase=np.array(Phase.MERGE_TEST),
        population=blank.population._replace(elites=elites),
    )
    for landscape, count, restarts in [(wall, 6, 0), (lambda x: x, 10, 1)]:
        state, probes = verdict.propose_probe(config, testing), []
        while state.phase == Phase.MERGE_TEST:
            probes.append(state.batch.points[0, 0])
            state = functional.tell(config, state, landscape(state.batch.points[:, 0]))
        np.testing.assert_allclose(probes, 0.05 + 0.1 * np.arange(count))
        assert state.restarts == restarts
        assert state.archive.taboo_distances[0] == pytest.approx(np.exp(TAU * restarts))


def test_the_2017_rule_for_taboo_distances():
    landings = np.array([0, 0, 0, 1, archives.ELSEWHERE, archives.ELSEWHERE, archives.NOWHERE])
    archive = archives.after_landings(archive_of([0.1, 0.2, 0.3], [1, 2, 3]), landings, 1, 0.5)
    # Six reached a minimum, so each of the three expects one landing: δ = 2, 0 and −1.
    np.testing.assert_allclose(archive.taboo_distances[:3], [3**TAU, 2, 3 * 2**-TAU])


@pytest.mark.parametrize("radius", [0.05, 0.7])
def test_a_restart_is_placed_clear_of_every_region(radius):
    points, distances = np.random.default_rng(0).random((6, 2)), np.arange(1.0, 7) / 2
    taboos = Taboos(points, distances, np.ones(6, bool))
    draws = 100 * jnp.arange(50, dtype=np.uint32)
    spots = jax.vmap(lambda n: placing.place(Stream(KEY, n), taboos, jnp.array(radius))[1])(draws)
    room = np.min(np.linalg.norm(spots.point[:, None] - points[None], axis=2) / distances, axis=1)
    np.testing.assert_allclose(spots.radius, np.minimum(room, radius))
    assert np.all(spots.radius == radius) if radius < 0.1 else np.all(spots.radius > 0.1)


def test_first_step_size_and_next_radius():
    np.testing.assert_allclose(placing.first_step_size(np.array([0.1, 0.2])), [0.2, 0.3])
    np.testing.assert_allclose(placing.next_radius(np.array([0.5, 0.99]), 4), [0.52, 1])


@pytest.mark.parametrize(
    ("budget", "size", "offspring"), [(99_000, 10, 16), (20_000, 10, 12), (12_000, 5, 8)]
)
def test_the_2017_population_doubles_then_grows_less_then_sheds_subpopulations(
    budget, size, offspring
):
    config = functional.configure([(0, 1)] * 2, budget=budget, method=Method(subpopulations=10))
    last = cohort.no_cohort(config)._replace(size=np.array(10))  # 100 generations of 8 each
    assert cohort.next_sizes(config, last, np.array(8_000)) == (size, offspring)
