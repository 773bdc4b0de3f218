import numpy as np
import pytest
from helpers import MINIMA

import rsjax
from rsjax._api.result import Record
from rsjax._experiments import competition
from rsjax._experiments.reports import Report
from rsjax._experiments.scores import count_found, score_run
from rsjax.benchmarks import cec2013

EQUAL_MINIMA = cec2013(2)  # at 0.1, 0.3, … 0.9, with a radius of 0.01 and a budget of 50,000


def scored(*rows):
    x, evaluations, actions = np.transpose(rows)
    return score_run(EQUAL_MINIMA, Report(x[:, None], evaluations, actions))


def test_a_point_within_the_radius_of_a_better_kept_one_does_not_count():
    points = np.array([[0.016], [0.008], [0.0], [0.5]])
    values = -1 + np.array([3e-6, 2e-6, 1e-6, 5e-3])
    assert count_found(EQUAL_MINIMA, points, values).tolist() == [3, 3, 2, 2, 2]


def test_the_count_is_capped_at_the_number_of_minima():
    assert count_found(EQUAL_MINIMA, np.linspace(0, 1, 9)[:, None], -np.ones(9)).tolist() == [5] * 5


@pytest.mark.main_path
def test_a_worked_run():
    scores = scored((0.1, 10_000, 1), (0.2, 20_000, 1), (0.3, 30_000, 1), (0.2, 40_000, -1))
    np.testing.assert_allclose(scores.peak_ratio, 2 / 5)
    np.testing.assert_allclose(scores.static_f1, 4 / 7)
    np.testing.assert_allclose(scores.dynamic_f1, (0 + 2 / 6 + 2 / 7 + 4 / 8 + 4 / 7) / 5)
    assert not scores.success_rate.any()
    assert np.all(scores.convergence_speed == 50_000)


def test_success_and_speed_depend_on_the_accuracy():
    # 0.901 is 7.4e-4 above the minimum.
    scores = scored((0.1, 1, 1), (0.3, 2, 1), (0.5, 3, 1), (0.901, 700, 1), (0.7, 4, 1))
    assert scores.success_rate.tolist() == [1, 1, 1, 0, 0]
    assert scores.convergence_speed.tolist() == [700, 700, 700, 50_000, 50_000]


def test_action_0_clears_the_set_and_a_point_outside_the_box_finds_nothing():
    scores = scored((0.1, 1, 1), (0.3, 2, 1), (0.5, 3, 0), (1.1, 4, 1))
    np.testing.assert_allclose(scores.static_f1, 2 / 7)


def result_with(points, found_at, dropped_at):
    log = Record(
        np.array(points), np.full(len(points), -200.0), np.array(found_at), np.array(dropped_at)
    )
    fields = dict.fromkeys(
        ["minima", "values", "found_at", "nfev", "njev", "nit", "tol", "success", "message"]
    )
    return rsjax.Result(**fields, _log=log)


def test_a_file_holds_every_change_exactly():
    result = result_with(MINIMA / 3, [10, 20, 30, 40], [30, 0, 0, 0])
    text = competition.render(competition.report_of(result), np.full(5, -200))
    assert text.splitlines()[0] == b"1 0.66666666666666663 = 200 @ 10 0 1"
    report = competition.parse(text, 2, "file")
    np.testing.assert_array_equal(report.points, MINIMA[[0, 1, 0, 2, 3]] / 3)
    assert report.evaluations.tolist() == [10, 20, 30, 30, 40]
    assert report.actions.tolist() == [1, 1, -1, 1, 1]
