"""The scores of searches that get no `tol`, as users' do not, beside those that get one."""

import itertools
from functools import partial

import ioh
import jax
import numpy as np

import rsjax
from rsjax._experiments.bbob_study import FUNCTIONS, TARGETS
from rsjax._experiments.tunable_entries import score_run
from scripts.common import print_row, run_parts
from scripts.compare.sides import compared

BUDGET, DIMENSION = 10_000, 5


def bbob_errors(function: int, instance: int, seed: int) -> list[float]:
    """Of a search with `tol` = 1e-8, of one with none, and of random search."""
    problem, box = ioh.get_problem(function, instance, DIMENSION), [(-5, 5)] * DIMENSION
    search = partial(rsjax.minimize, problem, box, budget=BUDGET, jit=False, vectorized=True)
    points = np.random.default_rng(seed).uniform(-5, 5, (BUDGET, DIMENSION))
    values = [search(seed=seed, tol=tol).fun for tol in (1e-8, None)]
    return [value - problem.optimum.y for value in (*values, min(problem(points)))]


def tunable_scores(dimension: int, seeds: int) -> np.ndarray:
    """(problems, 2, seeds) on instance 1, with `tol` = 1e-5 and with none, from one loop."""
    problems = [rsjax.benchmarks.tunable(number, 1, dimension) for number in range(1, 17)]
    cases = np.repeat(np.arange(len(problems)), seeds)
    search = partial(
        rsjax.minimize_many,
        lambda x, case: jax.lax.switch(case, [problem.__call__ for problem in problems], x),
        problems[0].bounds,
        batched_args=(cases,),
        seeds=range(len(cases)),
        budget=problems[0].budget,
        jit=True,
    )
    scores = [
        score_run(problems[case], result.minima)["score"]
        for tol in (1e-5, None)
        for case, result in zip(cases, search(tol=tol), strict=True)
    ]
    return np.reshape(scores, (2, -1, seeds)).swapaxes(0, 1)


def on_bbob(seeds: int) -> None:
    problems = itertools.product(FUNCTIONS, range(6, 11), range(seeds))
    errors = np.array([bbob_errors(f, instance, instance + 100 * k) for f, instance, k in problems])
    shares = np.mean(errors[:, :2, None] <= TARGETS, axis=2)
    poor = np.sum(errors[:, :2] > 2 * errors[:, 2:], axis=0)
    print_row("BBOB", "With `tol`", "Without", "Difference", header=True)
    print_row("Share of the targets", *compared([tuple(shares.T)]))
    print_row(f"Runs of {len(errors)} twice as high as random search", *poor, "")


def on_tunable(seeds: int) -> None:
    with jax.enable_x64(True):
        scores = {size: tunable_scores(size, seeds) for size in (2, 5, 10, 20)}
    print_row("Tunable suite", "With `tol`", "Without", "Difference", header=True)
    for size, pairs in scores.items():
        print_row(f"D = {size}", *compared(pairs))
    print_row("Mean", *compared(np.concatenate(list(scores.values()))))


run_parts(__doc__, bbob=(on_bbob, 4), tunable=(on_tunable, 4))
