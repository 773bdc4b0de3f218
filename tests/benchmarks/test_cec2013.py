import dataclasses
import shutil

import ioh
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rsjax.benchmarks import _components, _data, _waves, cec2013, random_composition

pytestmark = pytest.mark.usefixtures("x64")


def central_differences(fun, point, directions, step):
    return np.array(
        [(fun(point + step * d) - fun(point - step * d)) / (2 * step) for d in directions]
    )


@pytest.mark.parametrize("number", range(1, 21))
def test_values_match_ioh_and_gradients_are_right_and_finite(number):
    problem, random = cec2013(number), np.random.default_rng(number)
    oracle = ioh.get_problem(1100 + number, 1, problem.dimension, ioh.ProblemClass.CEC2013)
    low, high = np.transpose(problem.bounds)
    minima = np.array([optimum.x for optimum in oracle.optima])
    assert len(minima) == problem.count

    anywhere = random.uniform(low, high, (100, problem.dimension))
    near = [minima + scale * random.normal(size=minima.shape) for scale in (0, 1e-9, 1e-5, 1e-2)]
    kinks = np.arange(0, 30.1, 2.5)[:, None] if number == 1 else np.stack([low, high])
    points = np.clip(np.concatenate([anywhere, *near, kinks]), low, high)
    both = jax.jit(jax.vmap(jax.value_and_grad(problem.fun)))
    values, gradients = jax.device_get(both(points))
    np.testing.assert_allclose(values, -np.array(oracle(points)), rtol=1e-9, atol=1e-8)
    np.testing.assert_allclose(values[100 : 100 + problem.count], problem.minimum, atol=1e-6)
    assert np.isfinite(gradients).all()

    # Weierstrass's terms go down to a period of 3e-11, so a step has to be far shorter than that.
    step, tolerance = (1e-6, 1e-5) if number <= 10 else (2.0**-43, 1e-2)
    direction = np.resize([1.0, -1.0], problem.dimension)
    slopes = central_differences(lambda x: np.asarray(both(x)[0]), points, [direction], step)[0]
    errors = np.abs(slopes - gradients @ direction)[:100]
    assert np.mean(errors <= tolerance * np.linalg.norm(gradients[:100], axis=1) + 1e-7) >= 0.9


def test_the_official_budgets_and_radii():
    problems = [cec2013(number) for number in range(1, 21)]
    assert [p.budget // 1000 for p in problems] == [50] * 5 + [200, 200, 400, 400] + [200] * 4 + [
        400
    ] * 7
    assert [p.radius for p in problems] == [0.01] * 4 + [0.5, 0.5, 0.2, 0.5, 0.2] + [0.01] * 11
    with pytest.raises(ValueError, match="1 to 20, got 21"):
        cec2013(21)


def test_the_fast_waves_match_the_plain_ones():
    z = np.random.default_rng(0).uniform(-3, 3, (500, 1))
    np.testing.assert_allclose(_waves.cos_turns(z), np.cos(2 * np.pi * z), atol=1e-14)
    k = np.arange(21)
    plain = np.sum(0.5**k * (np.cos(2 * np.pi * 3.0**k * (z + 0.5)) + 1), axis=1)
    np.testing.assert_allclose(jax.jit(_components.weierstrass)(z), plain, atol=1e-10)


@pytest.mark.main_path
def test_missing_or_altered_data_is_reported(tmp_path, monkeypatch):
    original = _data._data_folder() / "optima.dat"
    monkeypatch.setattr(_data, "_data_folder", lambda: tmp_path)
    with pytest.raises(OSError, match=r"cannot read.*install ioh"):
        cec2013.__wrapped__(11)
    shutil.copy(original, tmp_path)
    assert cec2013.__wrapped__(11).count == 6
    np.savetxt(tmp_path / "optima.dat", np.loadtxt(original) + 1e-9)
    with pytest.raises(OSError, match="differs from the official"):
        cec2013.__wrapped__(11)


def test_a_batch_of_new_compositions_has_its_minima_at_its_shifts():
    keys = jax.random.split(jax.random.key(0), 3)
    batch = jax.jit(jax.vmap(lambda key: random_composition(key, 4, 7)))(keys)
    values = jax.jit(jax.vmap(lambda f: jax.vmap(f)(jnp.vstack([f.shifts, f.shifts + 0.01]))))(
        batch
    )
    np.testing.assert_allclose(values[:, :8], 0, atol=1e-9)
    assert np.all(values[:, 8:] > 1e-4)
    assert not np.allclose(batch.shifts[0], batch.shifts[1])
    np.testing.assert_allclose(
        batch.rotations[1, 2] @ batch.rotations[1, 2].T, np.eye(7), atol=1e-12
    )


@pytest.mark.parametrize("number", [11, 12, 14, 15])
def test_gradients_in_the_shifts_and_rotations(number):
    fun = cec2013(number).fun
    both = jax.jit(jax.value_and_grad(lambda f, x: f(x)))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(both(fun, fun.shifts[2])))

    x = fun.shifts[0] + 0.3
    gradient = both(fun, x)[1]
    for name in ("shifts", "rotations"):
        table = getattr(fun, name)
        units = np.eye(table.size).reshape(-1, *table.shape)

        def value(changed, name=name):
            return float(both(dataclasses.replace(fun, **{name: changed}), x)[0])

        slopes = central_differences(value, table, units, 2.0**-44)
        expected = np.ravel(getattr(gradient, name))
        assert np.linalg.norm(slopes - expected) < 0.02 * np.linalg.norm(expected)
