"""Running a solver on BBOB through `ioh`, where only the best value counts."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from rsjax._api.minimize import minimize
from rsjax._experiments.parts import Part, Search
from rsjax._experiments.reports import MOMENTS, Report
from rsjax._experiments.tasks import Attempt, Solver, Task, attempted

FUNCTIONS, INSTANCES, DIMENSIONS = range(1, 25), range(1, 16), (2, 5, 10)
TARGETS = np.logspace(2, -8, 51)  # COCO's, above the least value
EVALUATIONS = 2_000  # for each variable


class Bbob(Part):
    """A run for each instance and seed, on one function in one dimension."""

    def __init__(
        self, function: int, dimension: int, instances: Sequence[int], seeds: Sequence[int]
    ) -> None:
        self._function, self._dimension = function, dimension
        self._instances, self.seeds = zip(*itertools.product(instances, seeds), strict=True)
        self.name = f"{function}-{dimension}"
        self._records: list[tuple[int, np.ndarray]] = []

    def task(self, run: int) -> Task:
        """Each point that is the best so far is noted, so the solver need report nothing."""
        problem, records = self._problem(run), self._records
        records.clear()

        def value(x: np.ndarray) -> float:
            best = problem.state.current_best.y
            if (y := problem(x)) < best:
                records.append((problem.state.evaluations, x[None]))
            return y

        box, budget = [(-5, 5)] * self._dimension, self._budget
        return Task(lambda points, _: list(map(value, points)), box, budget, 1, self.seeds[run])

    def attempted(self, run: int, solver: Solver) -> Attempt:
        def silent(task: Task) -> None:
            task.report([])
            solver(task)

        attempt = attempted(silent, self.task(run))
        records = [] if attempt.error else self._records
        return attempt._replace(report=Report.of_sets(records, self._dimension))

    def searched(self, search: Search) -> list[Attempt]:
        """The search gets no `tol`, as a user's does not."""

        def solver(task: Task) -> None:
            options = {"budget": task.budget, "seed": task.seed, "dtype": search.how["dtype"]}
            options |= {"jit": False, "vectorized": True, "progress": False}
            minimize(task.fun, task.bounds, method=search.method, **options)

        return [self.attempted(run, solver) for run in range(len(self.seeds))]

    def scored(self, reports: Sequence[Report]) -> dict[str, Any]:
        labels, records = {"problem": self._function, "dimension": self._dimension}, []
        for run, report in enumerate(reports):
            problem, sets = self._problem(run), report.held_at(MOMENTS * self._budget)
            errors = [problem(x[0]) - problem.optimum.y if len(x) else np.inf for x in sets]
            curve = np.mean(np.array(errors)[:, None] <= TARGETS[None], axis=1)
            figures = {"score": float(curve[-1]), "curve": curve.round(4).tolist()}
            records.append(labels | {"instance": self._instances[run]} | figures)
        return labels | {"score": float(np.mean([r["score"] for r in records])), "records": records}

    @property
    def _budget(self) -> int:
        return EVALUATIONS * self._dimension

    def _problem(self, run: int) -> Any:
        import ioh  # slow to import

        return ioh.get_problem(self._function, self._instances[run], self._dimension)
