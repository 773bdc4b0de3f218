"""Plain calls of an objective, with which its program is compared."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rsjax._core.config import Config
from rsjax._problem.objective import Objective, leaves, map_leaves
from rsjax._problem.tracing.program import is_traced

# Two of them come before the trace.
MOST_TRIALS = 6
_DRAWS, _CALLS_PER_VARIABLE = 32, 100  # of the constraints, in looking for a feasible point


class UnfitError(Exception):
    """The objective's program would not be the objective. The message says why."""


class Trial(NamedTuple):
    """What one call is given."""

    unit: np.ndarray  # (free,) the point, in the unit cube
    extra: tuple[int, ...]
    run: int


class Trials:
    """Calls at fixed feasible points of the box, spread over the objective's runs and times."""

    def __init__(self, objective: Objective, config: Config, extras: int) -> None:
        self.outputs: list[np.ndarray] = []
        self.uses_jax = False
        self._objective, self._config, self._needs_jax = objective, config, False
        self._random = np.random.default_rng(0)
        units = self._random.uniform(size=(MOST_TRIALS, config.dimension))
        runs = max((len(leaf) for leaf in leaves(objective.batched_args)), default=1)
        last = config.steps - 1
        times = [0, 0, last, last // 2, min(1, last), last]
        self.plan = [
            Trial(unit, (time,) * extras, index * runs // MOST_TRIALS)
            for index, (unit, time) in enumerate(zip(units, times, strict=True))
        ]
        if objective.constraints is not None:
            self.plan = self._feasible_plan()

    def point(self, trial: Trial) -> np.ndarray:
        """A trial's point in the box, rounded as the search's are."""
        config = self._config
        point = config.to_box(trial.unit[None])[0].astype(jnp.result_type(float)).astype(float)
        return point.clip(config.low, config.high)

    def call(self) -> None:
        """Make the next one."""
        objective, trial = self._objective, self.plan[len(self.outputs)]
        value = self._called(objective.at, trial)
        self.uses_jax |= any(isinstance(leaf, jax.Array) for leaf in leaves(value))
        output = objective.read(value)
        if objective.constraints is not None:
            output = np.append(output, self._called(objective.margins, trial))
        self.outputs.append(np.atleast_1d(output))

    def _called(self, function: Callable[..., Any], trial: Trial) -> Any:
        objective = self._objective
        inputs = (self.point(trial), trial.extra + objective.args, objective.own_of(trial.run))
        try:
            if not self._needs_jax:
                try:
                    return function(*inputs)
                except AttributeError as error:
                    if not hasattr(jax.Array, error.name or ""):  # such as `x.at`
                        raise
            self._needs_jax = True
            return function(*map_leaves(_as_jax, inputs))
        except Exception as error:  # if the fault is the function's own, the search will meet it
            raise UnfitError(f"a trial call raised {type(error).__name__}") from error

    def _feasible_plan(self) -> list[Trial]:
        found: list[Trial] = []
        for trial in self.plan:
            if (feasible := self._feasible(trial, found)) is None:
                break
            found.append(feasible)
        if not found:
            raise UnfitError("no feasible point turned up at which to compare fun with its program")
        return (found * MOST_TRIALS)[:MOST_TRIALS]

    def _feasible(self, trial: Trial, found: list[Trial]) -> Trial | None:
        """The trial at a feasible point: towards the last one, at random, or by descent."""
        from scipy.optimize import minimize  # slow to import

        def violation(unit: np.ndarray) -> float:
            amount = float(self._called(self._objective.margins, trial._replace(unit=unit))[0])
            if amount == 0:
                raise StopIteration(unit.copy())
            return min(amount, 1e300)

        draws = [
            last.unit + (trial.unit - last.unit) / 8**k for last in found[-1:] for k in range(8)
        ]
        draws += list(self._random.uniform(size=(_DRAWS, len(trial.unit))))
        try:
            start = min(draws, key=violation)
            options = {"maxfev": _CALLS_PER_VARIABLE * len(start), "xatol": 0, "fatol": 0}
            box = [(0, 1)] * len(start)
            minimize(violation, start, method="Nelder-Mead", bounds=box, options=options)
        except StopIteration as stop:
            return trial._replace(unit=stop.value)
        return None


def _as_jax(leaf: Any) -> Any:
    return jnp.asarray(leaf) if is_traced(leaf) else leaf
