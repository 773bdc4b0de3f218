"""Minima against evaluations, beside SciPy and pycma. It needs the `peers` extra."""

import warnings
from collections.abc import Callable, Iterator

import cma
import ioh
import numpy as np
from matplotlib import pyplot
from scipy import optimize, stats

from rsjax.benchmarks import cec2013
from scripts.common import options, print_row, save
from scripts.problems.landscapes import SMOOTH, Landscape

Finds = Iterator[tuple[int, np.ndarray]]
MOST_SHGO_VARIABLES, MOST_SHGO_POINTS = 5, 2**11  # its triangulation outgrows the search


class Counted:
    """A function that counts its calls."""

    def __init__(self, fun: Callable) -> None:
        self.fun, self.calls = fun, 0

    def __call__(self, x: np.ndarray) -> float:
        self.calls += 1
        return float(self.fun(x))


def starts(problem: Landscape, seed: int) -> np.ndarray:
    unit = stats.qmc.Sobol(len(problem.bounds), seed=seed).random(2**13)
    return stats.qmc.scale(unit, *np.transpose(problem.bounds))


def lbfgs(problem: Landscape, fun: Counted, seed: int) -> Finds:
    """L-BFGS-B from Sobol starts, with its finite differences charged."""
    for start in starts(problem, seed):
        end = optimize.minimize(fun, start, method="L-BFGS-B", bounds=problem.bounds).x
        yield fun.calls, end


def restarts(problem: Landscape, fun: Counted, seed: int) -> Finds:
    """CMA-ES from Sobol starts, with its default population."""
    low, high = np.transpose(problem.bounds).astype(float)
    for index, start in enumerate(starts(problem, seed)):
        settings = {
            "bounds": [0, 1],
            "tolfun": 1e-6,
            "verbose": -9,
            "seed": 1 + 10**4 * seed + index,
        }
        strategy = cma.CMAEvolutionStrategy((start - low) / (high - low), 0.2, settings)
        strategy.optimize(lambda unit: fun(low + unit * (high - low)))
        yield fun.calls, low + strategy.result.xbest * (high - low)


def shgo(problem: Landscape, fun: Counted, _: int) -> Finds:
    """With ever more Sobol points. Each size is charged for itself alone."""
    points = 16
    while points <= MOST_SHGO_POINTS and len(problem.bounds) <= MOST_SHGO_VARIABLES:
        fun.calls = 0
        ends = optimize.shgo(fun, problem.bounds, n=points, sampling_method="sobol").xl
        yield from ((fun.calls, end) for end in ends)
        points *= 2


def times_of(peer: Callable, problem: Landscape, plain: Callable, seed: int) -> np.ndarray:
    times = problem.times([])
    finds = []
    for find in peer(problem, Counted(plain), seed):
        finds.append(find)
        if np.min(np.linalg.norm(problem.solutions - find[1], axis=1)) < problem.radius:
            times = problem.times(finds)
        else:
            finds.pop()
        if find[0] > problem.budget or times[-1] < np.inf:
            break
    return times


def rugged(number: int) -> tuple[Landscape, Callable]:
    """A composition function of CEC'2013, and ioh's form of it, which is quick to call."""
    problem = cec2013(number)
    theirs = ioh.get_problem(1100 + number, 1, problem.dimension, ioh.ProblemClass.CEC2013)
    landscape = Landscape(problem.fun, list(problem.bounds), problem.fun.shifts, 50_000, 1e-4)
    return landscape, lambda x: -theirs(x)


warnings.simplefilter("ignore")
arguments = options(__doc__, seeds=20, cma=3)
peers = {
    "L-BFGS-B": (lbfgs, arguments.seeds),
    "shgo": (shgo, 1),
    "pycma": (restarts, arguments.cma),
}
problems = {name: (problem, problem.fun) for name, problem in SMOOTH.items()}
problems |= {"CF3, D = 2": rugged(13), "CF4, D = 5": rugged(17)}

figure, axes = pyplot.subplots(2, 3, figsize=(12, 6.5), layout="constrained")
print("Median evaluations until all are held, or else the mean number held at the budget\n")
print_row("Problem", "Budget", "rsjax", *peers, header=True)
ratios = []
for ax, (name, (problem, plain)) in zip(axes.flat, problems.items(), strict=True):
    table = {"rsjax": problem.times_of_rsjax(range(arguments.seeds))}
    for label, (peer, seeds) in peers.items():
        table[label] = np.array([times_of(peer, problem, plain, seed) for seed in range(seeds)])
    cells, grid = [], np.geomspace(10, problem.budget, 300)
    for label, times in table.items():
        held = f"{np.sum(times < np.inf) / len(times):.1f} of {len(problem.solutions)}"
        held = "not run" if label == "shgo" and len(problem.bounds) > MOST_SHGO_VARIABLES else held
        cells.append(f"{cost:,.0f}" if (cost := problem.cost(times)) <= problem.budget else held)
        ax.semilogx(grid, np.sum(times[..., None] <= grid, axis=1).mean(axis=0), label=label)
    ax.set(title=name, xlabel="evaluations", ylabel="minima held")
    print_row(name, f"{problem.budget:,}", *cells)
    if name in SMOOTH:
        ratios.append(
            (
                problem.cost(table["rsjax"]) / problem.cost(table["L-BFGS-B"]),
                np.mean(table["rsjax"][:, -1] < np.inf),
            )
        )
ratio, complete = stats.gmean(np.transpose(ratios)[0]), np.mean(np.transpose(ratios)[1])
print(
    f"\nSmooth problems: {ratio:.2f} times L-BFGS-B's evaluations; {complete:.0%} of runs hold all"
)
axes[0, 0].legend()
save(figure, "multistart")
