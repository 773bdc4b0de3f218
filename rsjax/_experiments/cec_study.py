"""Running a method on the CEC'2013 suite."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from rsjax._api.minimize import search
from rsjax._api.result import Result
from rsjax._core.method import Method
from rsjax._experiments import competition
from rsjax._experiments.scores import PAPER_ACCURACIES, score_runs, standard_error
from rsjax._experiments.summary import Summary
from rsjax._files import atomic
from rsjax._problem.objective import checked_objective
from rsjax._problem.settings import configure
from rsjax._runtime.execution import Execution
from rsjax.benchmarks import Problem, cec2013

ACCURACY = 1e-5  # the finest that the suite's rules score


def solve(
    problem: Problem,
    seeds: Sequence[int],
    method: Method,
    execution: Execution,
    budget: int | None = None,
) -> list[Result]:
    """Run each seed. The search gets the function, the box, the budget and the accuracy."""
    # An archive that fits from the start saves a compilation. Results do not depend on its size.
    capacity = 32 * (1 + (problem.count + 8) // 32)
    config = configure(
        problem.bounds,
        budget=budget or problem.budget,
        tol=ACCURACY,
        method=method,
        capacity=capacity,
    )
    return search(config, checked_objective(problem.fun), list(seeds), execution, False, list)


def run_study(
    summary: Summary,
    numbers: Sequence[int],
    seeds: Sequence[int],
    method: Method,
    execution: Execution,
) -> Iterator[int]:
    """Add each problem to the summary unless it is there already, and yield its number."""
    todo = [number for number in numbers if not _finished(summary, number, len(seeds))]
    yield from (number for number in numbers if number not in todo)
    # Compiling takes one core, so the next problem compiles while this one runs.
    compiler = ThreadPoolExecutor(1)
    try:
        for place, number in enumerate(todo):
            if place + 1 < len(todo):
                compiler.submit(solve, cec2013(todo[place + 1]), seeds, method, execution, budget=1)
            began = time.perf_counter()
            results = solve(cec2013(number), seeds, method, execution)
            row = _recorded(cec2013(number), results, summary.folder)
            summary.add(str(number), row | {"seconds": round(time.perf_counter() - began, 2)})
            yield number
            compiler.submit(lambda: None).result()  # or the next problem would compile twice
    finally:
        compiler.shutdown(cancel_futures=True)


def _finished(summary: Summary, number: int, runs: int) -> bool:
    names = (competition.file_name(number, run) for run in range(1, runs + 1))
    folder = summary.folder
    return (
        folder is not None
        and str(number) in summary.rows
        and all((folder / n).exists() for n in names)
    )


def _recorded(problem: Problem, results: Sequence[Result], folder: Path | None) -> dict[str, Any]:
    """Write the competition files, and return the problem's row of the summary."""
    reports = [competition.report_of(result) for result in results]
    if folder is not None:
        for run, (report, values) in enumerate(reports, start=1):
            with atomic(folder / competition.file_name(problem.number, run)) as file:
                file.write(competition.render(report, values))
    scores = score_runs(problem, [report for report, _ in reports])
    peak_ratios = scores.peak_ratio[:, PAPER_ACCURACIES].mean(axis=1)
    return {
        "peak_ratio": float(peak_ratios.mean()),
        "standard_error": standard_error(peak_ratios),
        "success_rate": float(scores.success_rate[:, PAPER_ACCURACIES].mean()),
        "convergence_speed": float(scores.convergence_speed[:, PAPER_ACCURACIES].mean()),
        "static_f1": float(scores.static_f1.mean()),
        "dynamic_f1": float(scores.dynamic_f1.mean()),
        "peak_ratios": peak_ratios.tolist(),
        "evaluations": [result.nfev for result in results],
    }
