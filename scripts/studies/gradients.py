"""What `jac` saves: evaluations beside SciPy's L-BFGS-B, the memory at D = 1,000, and CEC'2013."""

import resource
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import rsjax
from scripts.common import print_row, run_parts
from scripts.problems import niching

DIMENSION, DOUBLED, BUDGET = 100, 3, 50_000
COUNT, BOX = 2**DOUBLED, [(-2, 2)] * DIMENSION
ROTATION = stats.ortho_group.rvs(DIMENSION, random_state=0)


def wells(rest: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Two wells along each of the first variables, and a function of the others."""
    return lambda x: jnp.sum((x[:DOUBLED] ** 2 - 1) ** 2) + rest(x[DOUBLED:])


def ellipsoid(condition: float) -> Callable[[Any], Any]:
    return lambda x: jnp.sum(np.geomspace(1, condition, len(x)) * x**2)


def rosenbrock(x: Any) -> Any:
    return jnp.sum(10 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2 / 10)


# Each is a function of the variables that a matrix gives.
PROBLEMS = {
    "Sphere": (wells(ellipsoid(1)), np.eye(DIMENSION)),
    "Ellipsoid, condition 100": (wells(ellipsoid(1e2)), np.eye(DIMENSION)),
    "The same, rotated": (wells(ellipsoid(1e2)), ROTATION),
    "Condition 10,000, rotated": (wells(ellipsoid(1e4)), ROTATION),
    "Rosenbrock": (wells(rosenbrock), np.eye(DIMENSION)),
}


def of_lbfgs(both: Callable, matrix: np.ndarray, seed: int) -> float:
    spent, held = 0, set()
    for start in 4 * stats.qmc.Sobol(DIMENSION, seed=seed).random(2**10) - 2:
        end = optimize.minimize(both, start, jac=True, bounds=BOX)
        spent += end.nfev
        if end.fun < 1e-3:
            held.add(tuple((matrix @ end.x)[:DOUBLED] > 0))
        if len(held) == COUNT:
            return spent
    return np.inf


def of_rsjax(both: Callable, _: np.ndarray, seed: int) -> float:
    settings = {"jac": True, "jit": False, "budget": BUDGET, "max_minima": COUNT, "seed": seed}
    result = rsjax.minimize(both, BOX, **settings)
    return result.nfev if np.sum(result.values < 1e-3) == COUNT else np.inf


def evaluations(seeds: int) -> None:
    print_row(f"{COUNT} minima, D = {DIMENSION}", "rsjax", "L-BFGS-B", "Ratio", header=True)
    ratios = []
    for name, (fun, matrix) in PROBLEMS.items():
        both = jax.jit(jax.value_and_grad(lambda x, fun=fun, matrix=matrix: fun(matrix @ x)))
        ours, theirs = (
            np.median([method(both, matrix, seed) for seed in range(seeds)])
            for method in (of_rsjax, of_lbfgs)
        )
        ratios.append(ours / theirs)
        print_row(name, f"{ours:,.0f}", f"{theirs:,.0f}", f"{ratios[-1]:.2f}")
    print_row("Geometric mean", "", "", f"{stats.gmean(ratios):.2f}")


def thousand(seeds: int) -> None:
    for seed in range(seeds):
        began, box = time.monotonic(), [(-2, 2)] * 1_000
        result = rsjax.minimize(wells(ellipsoid(10)), box, jac="auto", max_minima=COUNT, seed=seed)
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
        print(f"D = 1,000: {result.message} {time.monotonic() - began:.0f} s, {megabytes:,.0f} MB")


def peak_ratios(seeds: int) -> None:
    print_row("Problem", "Peak ratio", header=True)
    cells = niching.peak_ratios(seeds, jac="auto")
    for label, cell in zip([*niching.PROBLEMS, "Mean"], cells, strict=True):
        print_row(label, cell)


jax.config.update("jax_enable_x64", True)
run_parts(__doc__, thousand=(thousand, 1), evaluations=(evaluations, 10), cec=(peak_ratios, 10))
