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
from rsjax._problem.objective import Objective
from rsjax._runtime.python.caller import Caller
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
        self.runs, self._objective, self._caller = runs, objective, Caller(objective, runs, pool)
        self._together = objective.vectorized or pool is not None
        self.overhead = 0.002 * runs.size
        self._deadline = deadline
        self._steppers: dict[int, Stepper] = {}
        self._begun = False

    def advance(self, until: int) -> None:
        going = np.flatnonzero(self.runs.status == Status.RUNNING).tolist()
        # Each run is written back in place, into arrays that no earlier report has seen.
        self.runs = self.runs._replace(states=jax.tree.map(np.array, self.runs.states))
        for group in [going] if self._together else [[run] for run in going]:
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
            owners = np.array(due).repeat(sizes := list(map(len, batches)))
            jac = np.concatenate([self._steppers[run].jac for run in due])
            values, slopes = self._caller(np.concatenate(batches), extra, owners, jac)
            if self._objective.residuals and values.shape[1] != self.runs.config.equations:
                config = dataclasses.replace(self.runs.config, equations=values.shape[1])
                self._change(lambda runs, config=config: runs.enlarged(config))
            for run, size, end in zip(due, sizes, itertools.accumulate(sizes), strict=True):
                own = None if slopes is None else slopes[owners[jac] == run]
                self._steppers[run].tell(values[end - size : end], own)
            if calls := self._objective.fun.refusals - refusals:
                self._change(lambda runs, calls={due[0]: calls}: runs.charged(calls))
            self._begun = True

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
        if time.monotonic() <= self._deadline:
            return
        # The first batch is always evaluated, so that there is something to return.
        begun = self._begun and any(each.evaluations for each in self._steppers.values())
        if begun or self._objective.constraints:
            raise OutOfTimeError
