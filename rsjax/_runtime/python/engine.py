"""Advancing runs step by step, around an objective that is called from Python."""

import dataclasses
import itertools
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from rsjax._core.loop.state import Status
from rsjax._problem import returns
from rsjax._problem.objective import Objective
from rsjax._runtime.python.stepper import Stepper
from rsjax._runtime.python.workers import Evaluator, OutOfTimeError
from rsjax._runtime.runs import Runs


class PythonEngine:
    """Calls the objective for each charged point, and never for a masked or infeasible one.

    With a `pool` of workers or a vectorized objective, the runs' batches are evaluated together.
    """

    def __init__(
        self, runs: Runs, objective: Objective, pool: Evaluator | None, deadline: float
    ) -> None:
        self.runs, self._objective, self._pool = runs, objective, pool
        self.overhead = 0.002 * runs.size
        self._deadline = deadline
        self._steppers: dict[int, Stepper] = {}
        # How many equations there are shows in the first residuals.
        self._equations = runs.config.equations if runs.knows_its_equations else None
        self._begun = False

    def advance(self, until: int) -> None:
        going = np.flatnonzero(self.runs.status == Status.RUNNING).tolist()
        together = self._objective.vectorized or self._pool is not None
        # Each run is written back in place, into arrays that no earlier report has seen.
        self.runs = self.runs._replace(states=jax.tree.map(np.array, self.runs.states))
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
            extra, refusals = self._steppers[due[0]].extra, self._objective.fun.refusals
            due = [run for run in due if self._steppers[run].extra == extra]
            batches = [self._steppers[run].points for run in due]
            sizes = list(map(len, batches))
            values = self._values(np.concatenate(batches), extra, np.repeat(due, sizes))
            if self._objective.residuals and values.shape[1] != self.runs.config.equations:
                config = dataclasses.replace(self.runs.config, equations=values.shape[1])
                self._change(lambda runs, config=config: runs.enlarged(config))
            for run, size, end in zip(due, sizes, itertools.accumulate(sizes), strict=True):
                self._steppers[run].tell(values[end - size : end])
            if calls := self._objective.fun.refusals - refusals:
                self._change(lambda runs, calls={due[0]: calls}: runs.charged(calls))
            self._begun = True

    def _values(self, points: np.ndarray, extra: tuple[Any, ...], owners: np.ndarray) -> np.ndarray:
        objective = self._objective
        values: Any
        shared = extra + objective.args
        if objective.vectorized:
            value = objective.fun(objective.naming(points), *shared, *objective.own_of(owners))
            values = returns.real_rows(value, len(points), residuals=objective.residuals)
        else:
            named = [objective.naming(point) for point in points]
            if self._pool is None:
                rest = shared + objective.own_of(int(owners[0]))
                values = [objective.read(objective.fun(x, *rest)) for x in named]
            else:
                values = list(map(objective.read, self._pool(named, extra, owners.tolist())))
        for residuals in values if objective.residuals else ():
            returns.require_equations(len(residuals), self._equations)
            self._equations = len(residuals)
        return np.asarray(values)

    def _change(self, change: Callable[..., Runs]) -> None:
        group = list(self._steppers)
        self._put_back()
        changed = change(self.runs)
        self.runs = changed._replace(states=jax.tree.map(np.array, changed.states))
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
        leaves = jax.tree.leaves(self.runs.states)
        for run, stepper in self._steppers.items():
            for leaf, own in zip(leaves, jax.tree.leaves(stepper.state), strict=True):
                leaf[run] = own
        self._steppers = {}

    def _margins(self, own: tuple[Any, ...], x: np.ndarray, *extra: Any) -> np.ndarray:
        self._watch_the_time()
        return self._objective.margins(x, extra + self._objective.args, own)

    def _watch_the_time(self) -> None:
        # The first batch is always evaluated, so that there is something to return.
        begun = self._begun and any(each.evaluations for each in self._steppers.values())
        if (begun or self._objective.constraints) and time.monotonic() > self._deadline:
            raise OutOfTimeError
