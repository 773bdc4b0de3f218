"""Time rsjax beside modcma and evosax, on an otherwise idle machine. It needs the `peers` extra."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from rsjax import Method
from rsjax._experiments.cec_study import Cec2013
from rsjax._experiments.parts import Search
from rsjax._runtime import programs
from rsjax.benchmarks import Problem, cec2013
from scripts.common import core_seconds, options, print_row
from scripts.speed.evosax_peer import evosax_runs
from scripts.speed.modcma_peer import PROBLEMS, modcma_run


def objective_runs(problem: Problem, runs: int) -> Callable[[], object]:
    """The objective alone, a generation at a time, compiled as rsjax compiles it."""
    offspring = int(6 * problem.dimension**0.5)
    points = np.random.default_rng(0).uniform(
        *np.transpose(problem.bounds), (offspring, problem.dimension)
    )

    def generation(_: int, values: jax.Array) -> jax.Array:
        return jax.vmap(problem.fun)(points + 1e-9 * values[:, None])

    count = runs * problem.budget // offspring

    def loop(values: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, values[0].astype(int), generation, 0 * values)

    counts = np.full(offspring, float(count))
    with jax.enable_x64(True):
        program = programs.on_cpu(loop, jax.devices("cpu")[0], (counts,), fused=True)

    def work() -> object:
        with jax.enable_x64(True):
            return program(counts).block_until_ready()

    return work


def rsjax_seconds(problem: Problem, method: str | None, runs: int) -> float:
    work = partial(Cec2013(problem, range(runs)).results, Search(Method.named(method), {}))
    work(budget=1)
    return core_seconds(work) / runs


def time_runs(runs: int) -> None:
    print("Core-seconds for one full-budget run, compilation excluded\n")
    print_row(
        "Problem",
        "Default",
        "`rs-cmsa-scout`",
        "`rs-cmsa-esii`",
        "modcma",
        "evosax",
        "objective alone",
        header=True,
    )
    table = []
    for problem in map(cec2013, PROBLEMS):
        table.append(
            [
                rsjax_seconds(problem, None, runs),
                rsjax_seconds(problem, "rs-cmsa-scout", runs),
                rsjax_seconds(problem, "rs-cmsa-esii", runs),
                core_seconds(partial(modcma_run, problem.number, 1)),
                core_seconds(evosax_runs(problem.fun, problem.bounds, problem.budget, runs)) / runs,
                core_seconds(objective_runs(problem, runs)) / runs,
            ]
        )
        print_row(problem.number, *(f"{seconds:.2f}" for seconds in table[-1]))
    print_row("Sum", *(f"{seconds:.2f}" for seconds in np.sum(table, axis=0)))


if __name__ == "__main__":
    time_runs(options(__doc__, runs=10).runs)
