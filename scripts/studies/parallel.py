"""What `parallel` saves and costs: batches, evaluations, time with workers, and peak ratios."""

import math
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from matplotlib import pyplot
from scipy import stats

import rsjax
from rsjax.benchmarks import cec2013
from scripts.common import print_row, run_parts, save
from scripts.problems import niching
from scripts.problems.landscapes import wells

WIDTHS = (1, 4, 16, 64, 256)
WORKERS, SLEEP = 32, 0.02
WELLS = wells(5, 5, 100_000)
PROBLEMS = {"32 wells, D = 5": (WELLS.fun, WELLS.bounds, 32, WELLS.budget)} | {
    f"{p.name}, D = {p.dimension}": (p.fun, p.bounds, p.count, p.budget)
    for p in map(cec2013, (10, 6, 7, 8, 9))
}


def until_most_are_held(name: str, parallel: int, seed: int) -> tuple[float, float]:
    """The batches and the evaluations until 90% of the minima are."""
    fun, bounds, count, budget = PROBLEMS[name]
    search, sizes = rsjax.Optimizer(bounds, budget=budget, seed=seed, parallel=parallel), []
    wanted, evaluate, rows = math.ceil(0.9 * count), jax.jit(jax.vmap(fun)), 16 * parallel
    while not search.done:
        points = search.ask()
        sizes.append(len(points))
        with jax.enable_x64(True):  # at one shape, so that it compiles once
            values = evaluate(np.resize(points, (rows, len(bounds))))
        search.tell(np.asarray(values)[: len(points)])
    result = search.result()
    if len(result.minima) > count:
        raise RuntimeError(f"{name} has {count} minima, but {len(result.minima)} are listed")
    if len(result.minima) < wanted:
        return np.inf, np.inf
    spent = np.sort(result.found_at)[wanted - 1]
    return np.searchsorted(np.cumsum(sizes), spent) + 1, spent


def batches(seeds: int) -> None:
    figure, axes = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    print_row("Batches; evaluations", *(f"K = {width}" for width in WIDTHS), header=True)
    table = []
    for name, (_, _, count, _) in PROBLEMS.items():
        runs = [[until_most_are_held(name, k, seed) for seed in range(seeds)] for k in WIDTHS]
        table.append(medians := np.median(runs, axis=1))
        print_row(f"{name}, {count} minima", *(f"{a:,.0f}; {b:,.0f}" for a, b in medians))
        for ax, column in zip(axes, medians.T, strict=True):
            ax.loglog(WIDTHS, column, "o-", label=name)
    ratios = stats.gmean(np.array(table) / np.array(table)[:, :1], axis=0)
    print_row("Against K = 1", *(f"1/{1 / a:.1f}; {b:.2f}" for a, b in ratios))
    for ax, label in zip(axes, ("batches", "evaluations"), strict=True):
        ax.set(xlabel="parallel", ylabel=f"{label} until 90% are held")
        ax.set_xticks(WIDTHS, map(str, WIDTHS))
    axes[0].legend()
    save(figure, "parallel")


def seconds_with_workers(name: str, parallel: int, seed: int) -> float:
    """From the first evaluation until all the minima are held."""
    fun, bounds, count, _ = PROBLEMS[name]
    fun, starts = jax.jit(fun), []

    def sleeping(x: np.ndarray) -> float:
        starts.append(time.monotonic())
        time.sleep(SLEEP)
        with jax.enable_x64(True):
            return float(fun(x))

    with ThreadPoolExecutor(WORKERS) as pool:
        rsjax.minimize(
            sleeping, bounds, max_minima=count, seed=seed, workers=pool.map, parallel=parallel
        )
    return time.monotonic() - starts[0]


def workers(seeds: int) -> None:
    widths = (1, 8, 16, 32)
    print_row(f"Seconds with {WORKERS} workers", *(f"K = {k}" for k in widths), header=True)
    for name in list(PROBLEMS)[:2]:  # which have no local minima to stop at
        times = [[seconds_with_workers(name, k, seed) for seed in range(seeds)] for k in widths]
        print_row(name, *(f"{median:.1f}" for median in np.median(times, axis=1)))


def peak_ratios(seeds: int) -> None:
    print_row("K", "CEC'2013, peak ratio", header=True)
    for width in (1, 8, 64):
        print_row(width, niching.peak_ratios(seeds, parallel=width)[-1])


run_parts(__doc__, batches=(batches, 5), workers=(workers, 5), cec=(peak_ratios, 10))
