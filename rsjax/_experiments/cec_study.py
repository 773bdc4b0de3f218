"""Running a method on the CEC'2013 suite."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rsjax._api.minimize import search
from rsjax._api.result import Result
from rsjax._experiments import competition
from rsjax._experiments.parts import ACCURACY, Part, Search
from rsjax._experiments.reports import Report
from rsjax._experiments.scores import evaluated, records_of, score_runs, standard_error
from rsjax._experiments.tasks import Attempt, Task
from rsjax._problem.objective import checked_objective
from rsjax._problem.settings import configure
from rsjax._runtime.execution import Execution
from rsjax.benchmarks import Problem

_MEANS = ("success_rate", "convergence_speed", "static_f1", "dynamic_f1")


class Cec2013(Part):
    """A run for each seed on one problem."""

    def __init__(self, problem: Problem, seeds: Sequence[int]) -> None:
        self.problem, self.name, self.seeds = problem, str(problem.number), seeds
        runs = range(1, len(seeds) + 1)
        self.file_names = [competition.file_name(problem.number, run) for run in runs]

    def task(self, run: int) -> Task:
        problem, fun = self.problem, self.problem.fun
        return Task(lambda x, _: fun(x), problem.bounds, problem.budget, 1, self.seeds[run])

    def results(self, solver: Search, budget: int | None = None) -> list[Result]:
        """The search gets the function, the box, the budget and the accuracy."""
        problem = self.problem
        config = configure(
            problem.bounds,
            budget=budget or problem.budget,
            tol=ACCURACY,
            method=solver.method,
            # An archive that fits from the start saves a compilation, and changes no result.
            capacity=32 * (1 + (problem.count + 8) // 32),
        )
        execution = Execution(jit=True, progress=False, **solver.how)
        return search(config, checked_objective(problem.fun), [*self.seeds], execution, False, list)

    def prepare(self, search: Search) -> None:
        self.results(search, budget=1)

    def searched(self, search: Search) -> list[Attempt]:
        return [Attempt(competition.report_of(each), each.nfev) for each in self.results(search)]

    def scored(self, reports: Sequence[Report]) -> dict[str, Any]:
        records = records_of(self.problem, score_runs(self.problem, reports))
        ratios = np.array([record["score"] for record in records])
        return {
            "peak_ratio": float(ratios.mean()),
            "standard_error": standard_error(ratios),
            **{name: float(np.mean([record[name] for record in records])) for name in _MEANS},
            "peak_ratios": ratios.tolist(),
            "records": records,
        }

    def rendered(self, run: int, report: Report) -> bytes:
        return competition.render(report, evaluated(self.problem.fun, report.points))
