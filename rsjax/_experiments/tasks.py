"""Running anyone's optimiser on one problem, by the rules of its suite."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rsjax._experiments.reports import Report
from rsjax._problem import checks


class Attempt(NamedTuple):
    """What one run has done."""

    report: Report
    evaluations: int
    error: str | None = None  # why it failed, and then its report is empty


class BudgetError(RuntimeError):
    """A solver has asked for more evaluations than it has left."""


class Task:
    """What a solver is given. It returns the points that it has found, as a (k, D) array.

    Attributes:
        bounds: (D, 2), the low and high end of each variable.
        budget: The evaluations that it may spend, over all the time steps.
        steps: The time steps, which share the budget equally; 1 on a static suite.
        seed: For its random numbers.
        evaluations: Spent so far.
    """

    def __init__(
        self,
        values: Callable[[np.ndarray, int], Any],
        bounds: Any,
        each: int,
        steps: int,
        seed: int,
    ) -> None:
        self._values, self._each, self._steps, self._spent = values, each, steps, 0
        self._sets: list[tuple[int, np.ndarray]] = []
        self._lock = threading.Lock()  # it also keeps the count from being copied to a process
        self._dimension = len(bounds)
        self.bounds, self.seed = np.array(bounds, float), seed
        self.budget, self.steps = each * steps, steps

    @property
    def evaluations(self) -> int:
        return self._spent

    def fun(self, points: Any) -> Any:
        """The float64 value at one point, or the (k,) values at (k, D) points.

        A call that would pass the budget evaluates nothing, and raises a `RuntimeError`. A solver
        that lets this end it is scored by what it has reported.
        """
        rows, budget = self._rows(points), self._each * self._steps
        with self._lock:
            if (first := self._spent) + len(rows) > budget:
                raise BudgetError(
                    f"the budget of {budget:,} evaluations has {budget - first:,} left, "
                    f"and {len(rows):,} were asked for"
                )
            self._spent += len(rows)
            times, values = (first + np.arange(len(rows))) // self._each, np.empty(len(rows))
            for t in range(first // self._each, times.max(initial=-1) + 1):
                values[times == t] = self._values(rows[times == t], t)
        return values if np.ndim(points) == 2 else values[0]

    def report(self, points: Any) -> None:
        """Say which points are held now. A time step is scored by the last report within it."""
        if not np.isfinite(rows := self._rows(points)).all():
            raise ValueError(f"reported points must be finite, got {checks.shown(points)}")
        with self._lock:
            self._sets.append((self._spent, rows))

    def _rows(self, points: Any) -> np.ndarray:
        rows, size = np.array(points, float), self._dimension
        if rows.shape != (0,) and (rows.ndim not in (1, 2) or rows.shape[-1] != size):
            raise ValueError(f"points must have shape ({size},) or (k, {size}), got {rows.shape}")
        return rows.reshape(-1, size)


Solver = Callable[[Task], Any]


def attempted(solver: Solver, task: Task) -> Attempt:
    """Run a solver. Whatever goes wrong in it, short of Ctrl-C, costs only this run."""
    try:
        try:
            if (points := solver(task)) is not None:
                task.report(points)
        except BudgetError:
            if not task._sets:
                raise
        if not task._sets:
            raise ValueError("the solver neither returned nor reported any points")
    except (Exception, SystemExit) as error:
        words = f"{type(error).__name__}: {error}"
        return Attempt(Report.of_sets([], task._dimension), task.evaluations, words)
    return Attempt(Report.of_sets(task._sets, task._dimension), task.evaluations)
