"""Landscapes with known minima, shared so that their compiled programs are too."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from rsjax import functional

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"

BOX = [(-6, 6), (-6, 6)]
MINIMA = np.array([[3, 2], [-2.805118, 3.131313], [-3.779310, -3.283186], [3.584428, -1.848127]])


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


@jax.jit
def run_on_himmelblau(config, state):
    return functional.run(config, himmelblau, state)


def switched(functions):
    """Several functions as one program, which compiles once; and the `args` that select one."""
    names = list(functions)
    branches = [lambda x, f=f: jnp.asarray(f(x), float) for f in functions.values()]
    return (
        lambda x, case: jax.lax.switch(case, branches, x),
        lambda name: (np.int64(names.index(name)),),
    )


def assert_same_points(found, expected, atol=1e-3):
    """Each expected point was found exactly once, and nothing else was."""
    expected = np.reshape(expected, (len(expected), -1))
    assert np.shape(found) == expected.shape
    near = np.all(np.abs(np.asarray(found)[:, None] - expected[None]) <= atol, axis=2)
    assert np.all(near.sum(axis=0) == 1), found


def assert_identical(first, second):
    np.testing.assert_array_equal(first.minima, second.minima)
    np.testing.assert_array_equal(first.values, second.values)
    np.testing.assert_array_equal(first.found_at, second.found_at)
    assert (first.nfev, first.nit, first.message) == (second.nfev, second.nit, second.message)


def python(code, *arguments, **options):
    """Start a fresh interpreter on some code."""
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )


def output_of(process):
    try:
        out, errors = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return out
