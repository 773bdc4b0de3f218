"""Running a method on the CEC'2013 suite, or by its rules on the user's own problems."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from rsjax._api.result import Result
from rsjax._core.algorithm import STATIC
from rsjax._experiments import competition
from rsjax._experiments.parts import Part, Search
from rsjax._experiments.reports import Report
from rsjax._experiments.scores import evaluated, records_of, score_runs, standard_error
from rsjax._experiments.tasks import Attempt, Task
from rsjax.benchmarks import Custom, Problem

_MEANS = ("success_rate", "convergence_speed", "static_f1", "dynamic_f1")
_KNOWN_VALUES = 16


class Cec2013(Part):
    """A run for each seed on one problem."""

    def __init__(self, problem: Problem, seeds: Sequence[int]) -> None:
        self.problem, self.name, self.seeds = problem, str(problem.number), seeds
        runs = range(1, len(seeds) + 1)
        self.file_names = [competition.file_name(problem.number, run) for run in runs]

    def task(self, run: int) -> Task:
        problem, fun = self.problem, self.problem.fun
        return Task(lambda x, _: fun(x), problem.bounds, problem.budget, 1, self.seeds[run])

    def results(self, search: Search, **options: Any) -> list[Result]:
        """Of rsjax, for each seed."""
        problem = self.problem
        # An archive that fits from the start saves a compilation, and changes no result.
        capacity = 32 * (1 + (problem.count + 8) // 32)
        usual = {"fun": problem.fun, "budget": problem.budget, "capacity": capacity}
        return search.results(STATIC, bounds=problem.bounds, seeds=self.seeds, **usual | options)

    def prepare(self, search: Search) -> None:
        self.results(search, time_limit=1e-9)  # a smaller budget might take another device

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


class Own(Cec2013):
    """The same on a problem of the user's, whose function need not be JAX's. It has no files."""

    problem: Custom

    def __init__(self, problem: Custom, seeds: Sequence[int]) -> None:
        self.problem, self.name, self.seeds = problem, problem.name, seeds
        self.stem = hashlib.sha256(ascii(problem.name).encode()).hexdigest()[:12]

    def prepare(self, search: Search) -> None:
        """The function may not be safe to call from another thread."""

    def searched(self, search: Search) -> list[Attempt]:
        results = self.results(search, fun=self.problem.given, jit=None)
        return [Attempt(competition.report_of(each), each.nfev) for each in results]


def facts_of(problem: Custom) -> list[float]:
    """Numbers by which a folder knows a problem again."""
    low, high = np.transpose(problem.bounds)
    points = np.random.default_rng(0).uniform(low, high, (_KNOWN_VALUES, len(low)))
    values = np.nan_to_num(problem.fun(points))
    return np.r_[problem.budget, low, high, problem.positions.ravel(), values].tolist()
