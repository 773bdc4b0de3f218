"""The 2026 instances, against values from the recipe that reproduces a submitted entry."""

import jax
import numpy as np
import pytest

from rsjax.benchmarks import _tunable_instances, tunable

pytestmark = pytest.mark.usefixtures("x64")


def test_the_tables_of_random_numbers():
    uniforms, normals = _tunable_instances._tables()
    assert uniforms.sum() == pytest.approx(4995.605799, abs=1e-6)
    assert normals.sum() == pytest.approx(-38.505541, abs=1e-6)
    assert normals[[0, 1, -1]].tolist() == [-0.6490137652, 1.1811660420, 1.9486053954]


@pytest.mark.parametrize(
    ("numbers", "begins", "at_origin", "beside"),
    [
        ((1, 1, 2), [-2.19466098, 1.71811353], 534.7391112, -45.76223286),
        ((10, 6, 20), [1.78303585, -1.33688698], 3.518377010, -206.4180922),
        ((3, 3, 5), [1.87599878, 0.32899472], 5949.496783, 212.0362111),
        ((4, 15, 5), [0.98931732, -0.51888667], 35421.97221, -3.533919653),
        ((5, 4, 10), [-2.23787612, -2.84644651], -373.3154431, -388.6156787),
        ((14, 7, 5), [0.56952582, -3.11190202], -309.4424986, -373.9672832),
        ((7, 2, 20), [1.76741525, 2.71617237], 387.0411554, 375.4829668),
        ((8, 12, 20), [4.08700072, -2.70872348], 8131.174690, 729.5184423),
    ],
)
def test_known_values(numbers, begins, at_origin, beside):
    problem = tunable(*numbers)
    np.testing.assert_allclose(problem.positions[0, :2], begins, atol=1e-8)
    points = np.vstack([0 * problem.positions[0], problem.positions[0] + 0.1, problem.positions])
    values = jax.jit(jax.vmap(problem.fun))(points)
    np.testing.assert_allclose(values[:2], [at_origin, beside], rtol=1e-9)
    np.testing.assert_allclose(values[2:], problem.minimum, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("numbers", "name"),
    [
        ((17, 1, 2), "problem"),
        ((1, 0, 2), "instance"),
        ((1, 1, 3), "dimension"),
        ((1.0, 1, 2), "problem"),
    ],
)
def test_numbers_outside_the_suite_are_refused(numbers, name):
    with pytest.raises(ValueError, match=f"{name} must be"):
        tunable(*numbers)
