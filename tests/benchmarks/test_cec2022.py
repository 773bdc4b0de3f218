"""The official instances, against a NumPy transcription of the organisers' code; and the score."""

import jax
import numpy as np
import pytest

from rsjax.benchmarks import cec2022
from rsjax.benchmarks._matlab import Twister

pytestmark = pytest.mark.usefixtures("x64")

# In the suite's own sign: f(1, ..., 1) at t = 0, 1 and 59, and where the first optimum is at 59.
VALUES = {
    1: (61.35292, 63.56458, 63.66029, 3.174389, -0.809126),
    2: (48.16718, 47.82563, 49.54525, -4.073556, -1.847626),
    3: (69.40983, 69.56158, 69.67053, -3.518924, -1.509648),
    4: (75.00000, 72.85761, 72.39894, -4.073556, -1.847626),
    5: (-1437.03724, -1343.16003, -1509.77224, -2.201670, 2.159985),
    6: (-808.65572, -788.26738, -848.67444, -4.278865, 0.448010),
    7: (-1499.17422, -1737.26081, -1428.00484, -2.201670, 2.159985),
    8: (-1076.82328, -1365.23037, -901.44681, -4.278865, 0.448010),
    9: (-1076.82328, -1365.23037, -901.44681, -4.278865, 0.448010),
    10: (-1076.82328, -1304.02457, -976.70032, -2.149881, 0.736870),
    11: (-1076.82328, -1388.45737, -1026.01870, -1.670908, -2.617360),
    12: (-1076.82328, -1097.05946, -1011.48018, 0.705328, 2.274101),
    13: (-1200.23684, -939.75893, -1367.84156, -0.779423, 2.060926),
    14: (-1240.20604, -1176.51479, -889.59569, -1.096470, 3.253033),
    15: (-1076.63189, -1648.85689, -967.50707, -3.682685, -0.056632),
    16: (-1076.63189, -567.78680, -978.68590, -4.623881, -0.971989),
    17: (54.71308, 58.21939, 50.84153, -1.598824, 2.428563),
    18: (37.05267, 38.08870, 21.24632, -0.987660, -0.185345),
    19: (67.09431, 67.61292, 61.75544, -0.677492, -0.165793),
    20: (75.00000, 74.89140, 64.44861, -0.987660, -0.185345),
    21: (-1071.90509, -1047.55590, -1711.43803, -0.941664, 3.763044),
    22: (-1002.80663, -969.72254, -885.95635, 0.854096, 0.947143),
    23: (-1932.65473, -1869.07154, -1494.99990, -0.941664, 3.763044),
    24: (-1595.02477, -1520.56250, -1206.50462, 0.854096, 0.947143),
}
evaluate = jax.jit(lambda fun, x, t: fun(x, t))


@pytest.mark.parametrize("number", VALUES)
def test_values_and_minima(number):
    problem, chaotic = cec2022(number), number == 12
    values = [-evaluate(problem.fun, np.ones(problem.dimension), t) for t in (0, 1, 59)]
    np.testing.assert_allclose(values, VALUES[number][:3], atol=0.01 if chaotic else 1e-5, rtol=0)
    np.testing.assert_allclose(problem.positions[59, 0, :2], VALUES[number][3:], atol=1e-6)
    for x in problem.positions[30, problem.active[30]]:
        assert evaluate(problem.fun, x, 30) == pytest.approx(problem.minimum, abs=1e-12)
    assert (problem.steps, problem.budget) == (60, 5_000 * problem.dimension)


def test_the_counts_of_minima_are_those_of_runs_in_matlab():
    counts = "".join(map(str, cec2022(16).active.sum(axis=1)))
    assert counts == "727563778875483676375374836383875234888683658282772747227756"
    assert cec2022(15).active.sum() == 300


def test_matlabs_draws():
    assert Twister().pick(10, 10) == [6, 1, 7, 5, 8, 0, 3, 2, 4, 9]
    assert Twister().pick(8, 4) == [5, 3, 6, 2]
    assert Twister().normal() == pytest.approx(0.5376671395)


def test_a_minimum_counts_once_by_its_place_and_its_value():
    problem = cec2022(2)  # cones with a slope of 12
    tips, step = problem.positions[0], np.eye(5)[0] / 12
    points = np.array(
        [tips[0], tips[0], tips[1] + 5e-5 * step, tips[2] + 5e-4 * step, tips[3] + step]
    )
    ratios = problem.peak_ratio(points, accuracy=np.array([1e-3, 1e-4, 1e-5]), t=0)
    assert (4 * ratios).tolist() == [3, 2, 1]
    assert problem.peak_ratio(points[:0], t=0) == 0


def test_an_unknown_problem():
    with pytest.raises(ValueError, match="1 to 24, got 25"):
        cec2022(25)
