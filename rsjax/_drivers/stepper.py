"""One run, advanced a batch at a time from Python."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from rsjax._core.config import Config
from rsjax._core.machine import Machine
from rsjax._core.state import Status
from rsjax._drivers import programs


class Stepper:
    """Shows only the charged rows of each batch, and passes over batches that have none."""

    def __init__(self, machine: Machine, config: Config, state: Any) -> None:
        self._program = programs.step(machine)
        self._config, state = jax.device_put((config, state))
        self._accept(state, *_look(machine, self._config, state))

    @property
    def running(self) -> bool:
        """Whether there are points to evaluate."""
        return self._status == Status.RUNNING

    @property
    def evaluations(self) -> int:
        """Spent so far."""
        return int(np.asarray(self.state.evaluations))

    @property
    def points(self) -> np.ndarray:
        """A fresh (k, D) float64 array of the points to evaluate."""
        return np.asarray(self._batch.points)[np.asarray(self._batch.mask)].astype(float)

    @property
    def extra(self) -> tuple[Any, ...]:
        """What the objective gets after the point."""
        return tuple(np.asarray(value).item() for value in self._batch.extra)

    def tell(self, values: Sequence[float] | np.ndarray) -> None:
        """Take a value for each of `points`."""
        mask = np.asarray(self._batch.mask)
        if len(values) != mask.sum():
            raise ValueError(
                f"values must have one number for each of the {mask.sum()} points asked, "
                f"got {len(values)}"
            )
        padded = np.zeros(len(mask))
        padded[mask] = values
        self._accept(*self._program(self._config, self.state, padded))

    def _accept(self, state: Any, batch: Any, status: Any) -> None:
        while np.asarray(status) == Status.RUNNING and not np.asarray(batch.mask).any():
            state, batch, status = self._program(self._config, state, np.zeros(len(batch.mask)))
        self.state, self._batch, self._status = state, batch, int(np.asarray(status))


@functools.partial(jax.jit, static_argnums=0)
def _look(machine: Machine, config: Config, state: Any) -> Any:
    return machine.ask(config, state), machine.status(config, state)
