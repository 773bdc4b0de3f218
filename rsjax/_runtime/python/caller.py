"""Calling the user's functions from Python, for a batch of points."""

import copy
import dataclasses
from functools import partial
from typing import Any

import jax
import numpy as np

from rsjax._core.space import Kind, Space
from rsjax._problem import jacobians, returns
from rsjax._problem.constraints import Constraints
from rsjax._problem.functions import UserFunction
from rsjax._problem.objective import Objective
from rsjax._problem.tracing.program import Traced, precision_for_callbacks, trace
from rsjax._runtime.python.workers import Evaluator
from rsjax._runtime.runs import Runs


class Caller:
    """It makes one call for a vectorized objective, and otherwise uses any `pool` of workers."""

    def __init__(self, objective: Objective, runs: Runs, pool: Evaluator | None) -> None:
        self._objective, self._pool, self._space = objective, pool, runs.config.space
        # How many equations there are shows in the first residuals.
        self._equations = runs.config.equations if runs.knows_its_equations else None
        if objective.jac == jacobians.AUTO:
            self._traced = _differentiated(objective, len(self._space.low))
            self._automatic = jax.jit(partial(self._traced.program, derivatives=True))

    def __call__(
        self, points: np.ndarray, extra: tuple[Any, ...], owners: np.ndarray, jac: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The values at points that belong to these runs, and the derivatives where `jac` is set.

        Those have the shape (points, D, numbers in a row that is told).
        """
        objective, given = self._objective, self._called(points, extra, owners, of_jac=False)
        paired = None
        if objective.jac is True:
            given, paired = zip(*(copy.deepcopy(jacobians.halves(p)) for p in given), strict=True)
        values: Any
        if objective.vectorized:
            values = returns.real_rows(given[0], len(points), residuals=objective.residuals)
        else:
            values = list(map(objective.read, given))
        for residuals in values if objective.residuals else ():
            returns.require_equations(len(residuals), self._equations)
            self._equations = len(residuals)
        if not jac.any():
            return np.asarray(values), None
        if objective.jac == jacobians.AUTO:
            return np.asarray(values), self._by_jax(points[jac], owners[jac])
        if paired is None:
            called = self._called(points[jac], extra, owners[jac], of_jac=True)
            slopes = self._read(called, jac.sum())
        else:
            slopes = self._read(paired, len(points))[jac]
        return np.asarray(values), self._with_barriers(slopes, points[jac], owners[jac])

    def _called(
        self, points: np.ndarray, extra: tuple[Any, ...], owners: np.ndarray, *, of_jac: bool
    ) -> Any:
        """What each call has returned."""
        objective, shared = self._objective, extra + self._objective.args
        function = objective.differentiator if of_jac else objective.fun
        if objective.vectorized:
            return [function(objective.naming(points), *shared, *objective.own_of(owners))]
        named = [objective.naming(point) for point in points]
        if self._pool is not None:
            return self._pool(named, extra, owners.tolist(), of_jac)
        rest = shared + objective.own_of(int(owners[0]))
        # Lazily, so that each result is read before a function can write over it.
        return (function(x, *rest) for x in named)

    def _read(self, given: Any, count: int) -> np.ndarray:
        """(count, D, equations or 1) from what the calls have returned."""
        shape = (self._equations or 1, len(self._space.low))
        own = (int(count), *shape) if self._objective.vectorized else shape
        slopes = [jacobians.read(each, self._objective.naming, own).copy() for each in given]
        return np.reshape(slopes, (count, *shape)).transpose(0, 2, 1)

    def _by_jax(self, points: np.ndarray, owners: np.ndarray) -> np.ndarray:
        with precision_for_callbacks(self._traced.program):
            jobs = zip(points, map(self._traced.data_of, owners), strict=True)
            slopes = np.array([self._automatic(x, *data) for x, data in jobs])
        return slopes.reshape(*points.shape, -1)

    def _with_barriers(
        self, slopes: np.ndarray, points: np.ndarray, owners: np.ndarray
    ) -> np.ndarray:
        """Append the derivatives of the violation, which is 0 here, and of the barrier."""
        objective, constraints = self._objective, self._objective.constraints
        if constraints is None:
            return slopes
        assert isinstance(constraints.function, Constraints)
        excesses = dataclasses.replace(constraints, function=constraints.function.excesses)
        slopes = np.pad(slopes, [(0, 0), (0, 0), (0, 2)])
        for x, run, own in zip(points, owners.tolist(), slopes, strict=True):
            rest = objective.args + objective.own_of(run)
            own[:, -1] = _barrier_slope(excesses, x, rest, self._space)
        return slopes


def _barrier_slope(
    excesses: UserFunction, x: np.ndarray, rest: tuple[Any, ...], space: Space
) -> Any:
    """By differences of the constraints, which are smooth where their barrier is steep."""
    widths = (space.high - space.low) * ~space.of_kind(Kind.INTEGER)
    sizes = np.where(space.of_kind(Kind.LOG), x, np.maximum(np.abs(x), widths))
    steps = np.minimum(np.finfo(float).eps ** 0.5 * sizes, widths / 2)
    steps = np.where(x - space.low > space.high - x, -steps, steps)
    here, slope = excesses(x, *rest), np.zeros(len(x))
    for index in np.flatnonzero(steps):
        moved = x + steps * (np.arange(len(x)) == index)
        there = excesses(moved, *rest)
        with np.errstate(all="ignore"):
            slope[index] = np.sum(1 - there / here, where=there != here) / (moved - x)[index]
    return slope


def _differentiated(objective: Objective, dimension: int) -> Traced:
    try:
        return trace(objective, dimension, 0)
    except Exception as error:
        raise ValueError(
            f'jac="auto" needs a fun that JAX can differentiate, but it raised '
            f"{type(error).__name__}: write it with jax.numpy, or give jac a function"
        ) from error
