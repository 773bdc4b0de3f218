"""Running a method on the tunable suite."""

import time
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from rsjax._api.minimize import search
from rsjax._core.method import Method
from rsjax._experiments.summary import Summary
from rsjax._experiments.tunable_entries import MEASURES, Run, render, score_run
from rsjax._files import atomic
from rsjax._problem.objective import checked_objective
from rsjax._problem.settings import configure
from rsjax._runtime.execution import Execution
from rsjax.benchmarks import tunable

ACCURACY = 1e-5  # that earns full credit


def run_study(
    summary: Summary,
    groups: Sequence[Sequence[Run]],
    seed: int,
    method: Method,
    execution: Execution,
) -> Iterator[None]:
    """Add each group, the instances of one problem in one dimension, unless it is there already."""
    for runs in groups:
        name, folder = f"{runs[0].problem}-{runs[0].dimension}", summary.folder
        written = folder is not None and all((folder / run.file_name).exists() for run in runs)
        if not (written and name in summary.rows):
            summary.add(name, _solved(summary, runs, seed, method, execution))
        yield


def scores_in(summary: Summary) -> dict[Run, dict[str, float]]:
    """The scores of every run that a summary holds."""
    return {
        Run(row["problem"], instance, row["dimension"]): scores
        for row in summary.rows.values()
        for instance, scores in zip(summary.settings["instances"], row["runs"], strict=True)
    }


def _solved(
    summary: Summary, runs: Sequence[Run], seed: int, method: Method, execution: Execution
) -> dict[str, Any]:
    """Run the instances as one batch. The search gets the function, the box and the rules."""
    began, problems = time.perf_counter(), [tunable(*run) for run in runs]
    bounds, budget = problems[0].bounds, problems[0].budget
    config = configure(bounds, budget=budget, tol=ACCURACY, method=method, capacity=64)
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    objective = checked_objective(lambda x, problem: problem(x), (), (batch,), len(problems))
    results = search(config, objective, [seed] * len(runs), execution, False, list)
    scores = []
    for run, problem, result in zip(runs, problems, results, strict=True):
        scores.append(score_run(problem, result.minima))
        if summary.folder is not None:
            with atomic(summary.folder / run.file_name) as file:
                file.write(render(result.minima, result.values))
    return {
        "problem": runs[0].problem,
        "dimension": runs[0].dimension,
        **{measure: float(np.mean([each[measure] for each in scores])) for measure in MEASURES},
        "runs": scores,
        "seconds": round(time.perf_counter() - began, 2),
    }
