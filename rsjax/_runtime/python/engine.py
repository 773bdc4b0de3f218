"""Advancing runs step by step, around an objective that is called from Python."""

import dataclasses
import operator
import time
from functools import partial
from typing import Any

import numpy as np

from rsjax._core.loop.state import Status
from rsjax._problem import returns
from rsjax._problem.objective import Call, Objective
from rsjax._runtime.python.stepper import Stepper
from rsjax._runtime.python.workers import Mapper, OutOfTimeError
from rsjax._runtime.runs import Runs


class PythonEngine:
    """Calls the objective for each charged point, and never for a masked or infeasible one.

    The batches of all the runs are evaluated together.
    """

    def __init__(self, runs: Runs, objective: Objective, mapper: Mapper, deadline: float) -> None:
        self.runs, self._objective, self._mapper = runs, objective, mapper
        self.overhead = 0.002 * runs.size
        self._deadline = deadline
        self._steppers: dict[int, Stepper] = {}
        # How many equations there are shows in the first residuals.
        self._equations = runs.config.equations if runs.states.evaluations.any() else None

    def advance(self, until: int) -> None:
        going = np.flatnonzero(self.runs.status == Status.RUNNING).tolist()
        together = self._objective.vectorized or self._mapper is not map
        for group in [going] if together else [[run] for run in going]:
            self._take_out(group)
            try:
                self._advance(until)
            finally:
                self._put_back()

    def _advance(self, until: int) -> None:
        while due := [
            run for run, s in self._steppers.items() if s.running and s.evaluations < until
        ]:
            self._watch_the_time()
            extra = self._steppers[due[0]].extra
            due = [run for run in due if self._steppers[run].extra == extra]
            batches = [self._steppers[run].points for run in due]
            owners = np.repeat(due, list(map(len, batches)))
            values = self._values(np.concatenate(batches), extra, owners)
            if self._objective.residuals and values.shape[1] != self.runs.config.equations:
                self._widen(values.shape[1])
            for run in due:
                self._steppers[run].tell(values[owners == run])

    def _values(self, points: np.ndarray, extra: tuple[Any, ...], owners: np.ndarray) -> np.ndarray:
        objective = self._objective
        values: Any
        shared = extra + objective.args
        if objective.vectorized:
            value = objective.fun(objective.naming(points), *shared, *objective.own_of(owners))
            values = returns.real_rows(value, len(points), residuals=objective.residuals)
        else:
            named = [objective.naming(point) for point in points]
            runs = set(owners.tolist()) if objective.batched_args else {0}
            calls = {run: Call(objective.fun, shared + objective.own_of(run)) for run in runs}
            if len(calls) == 1:
                results = self._mapper(calls[min(runs)], named)
            else:
                jobs = [partial(calls[run], x) for run, x in zip(owners, named, strict=True)]
                results = self._mapper(operator.call, jobs)
            values = [objective.read(value) for value in results]
        if len(values) != len(points):
            raise ValueError(f"workers must give {len(points)} values, got {len(values)}")
        for residuals in values if objective.residuals else ():
            returns.require_equations(len(residuals), self._equations)
            self._equations = len(residuals)
        return np.asarray(values)

    def _widen(self, equations: int) -> None:
        group = list(self._steppers)
        self._put_back()
        self.runs = self.runs.enlarged(dataclasses.replace(self.runs.config, equations=equations))
        self._take_out(group)

    def _take_out(self, group: list[int]) -> None:
        runs, constrained = self.runs, self._objective.constraints is not None
        self._steppers = {
            run: Stepper(
                runs.machine,
                runs.config,
                runs.state(run),
                partial(self._margins, self._objective.own_of(run)) if constrained else None,
            )
            for run in group
        }

    def _put_back(self) -> None:
        self.runs = self.runs.updated({run: each.state for run, each in self._steppers.items()})
        self._steppers = {}

    def _margins(self, own: tuple[Any, ...], x: np.ndarray, *extra: Any) -> np.ndarray:
        self._watch_the_time()
        return self._objective.margins(x, extra + self._objective.args, own)

    def _watch_the_time(self) -> None:
        # The first batch is always evaluated, so that there is something to return.
        begun = any(stepper.evaluations for stepper in self._steppers.values())
        if (begun or self._objective.constraints) and time.monotonic() > self._deadline:
            raise OutOfTimeError
