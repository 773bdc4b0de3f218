"""One run, advanced a batch at a time from Python."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from rsjax._core.config import Config
from rsjax._core.evaluations import told_shape
from rsjax._core.loop.state import Status
from rsjax._core.machine import Machine
from rsjax._runtime import devices
from rsjax._runtime.compiled.step import Shape, Step, View, step_of, view
from rsjax._runtime.programs import small_program


class Stepper:
    """Shows only the charged rows of each batch, and passes over batches that have none.

    `margins` gives the violation and the barrier at a point, if there are constraints.
    """

    evaluations: int  # spent so far

    def __init__(
        self, machine: Machine, config: Config, state: Any, margins: Callable[..., Any] | None
    ) -> None:
        self._margins, self._told_shape = margins, functools.partial(told_shape, config)
        self._shape = shape = Shape.of(machine, config, state, devices.host())
        self._config = jax.device_put(shape.config.pack(config), shape.device)
        self._screen: _Screen | None = None
        self._accept(shape.state.pack(state), _look(machine, config, state))

    def __reduce__(self) -> tuple[Any, ...]:
        """Devices and compiled programs cannot be copied or pickled, so they are left behind."""
        shape = self._shape
        config = shape.config.unpack(jax.device_get(self._config))
        return _restored, (shape.double, shape.machine, config, self.state, self._margins)

    @property
    def state(self) -> Any:
        """The state, with NumPy leaves."""
        return self._shape.state.unpack(jax.device_get(self._packed))

    @property
    def status(self) -> Status:
        """Whether the search goes on, and if not, why."""
        self._screened()
        return self._status

    @property
    def running(self) -> bool:
        """Whether there are points to evaluate."""
        return self.status == Status.RUNNING

    @property
    def points(self) -> np.ndarray:
        """A fresh (k, D) float64 array of the points to evaluate."""
        mask = self._screened().mask
        return np.asarray(self._batch.points[mask], float)

    @property
    def extra(self) -> tuple[Any, ...]:
        """What the objective gets after the point."""
        return tuple(value.item() for value in self._batch.extra)

    @property
    def jac(self) -> np.ndarray:
        """(k,) at which of the `points` derivatives are wanted too."""
        mask, wanted = self._screened().mask, np.zeros(len(self._batch.mask), bool)
        if (jac := self._batch.jac) is not None:
            wanted[:: len(mask) // len(jac)] = jac
        return wanted[mask]

    def tell(self, values: np.ndarray, derivatives: np.ndarray | None = None) -> None:
        """Take a value, or a row of residuals, for each of `points`; and any (D, ...) `jac`."""
        mask, rows = self._screened()
        if len(values) != np.count_nonzero(mask):
            raise ValueError(
                f"values must have one number for each of the {mask.sum()} points asked, "
                f"got {len(values)}"
            )
        table = rows.reshape(len(rows), -1)
        own, slopes = table[: len(mask)], table[len(mask) :]
        own[mask, : values[0].size] = values.reshape(len(values), -1)
        if derivatives is not None and (jac := self._batch.jac) is not None:
            told = jac & mask[:: len(mask) // len(jac)]
            slopes.reshape(len(jac), -1, own.shape[1])[told] = derivatives
        self._step(rows)

    def _screened(self) -> "_Screen":
        """The next batch with a feasible point. If the constraints raise, nothing is lost."""
        while self._screen is None:
            batch, running = self._batch, self._status == Status.RUNNING
            mask, rows = batch.mask.copy(), np.zeros(self._told_shape(len(batch.mask)))
            if self._margins is not None and running:
                with jax.enable_x64(self._shape.double):
                    for index in np.flatnonzero(mask):
                        point = np.array(batch.points[index], float)
                        rows[index, -2:] = self._margins(point, *self.extra)
                # A violation must not round to 0 in the search.
                least, refused = np.finfo(batch.points.dtype).tiny, rows[:, -2] > 0
                rows[refused, -2] = np.maximum(rows[refused, -2], least)
                mask &= ~refused[: len(mask)]
                mask &= batch.room is None or np.cumsum(mask) <= np.asarray(batch.room)
            if mask.any() or not running:
                self._screen = _Screen(mask, rows)
            else:
                self._step(rows)
        return self._screen

    def _step(self, rows: np.ndarray) -> None:
        self._accept(*self._compiled.tell(self._config, self._packed, rows))

    @functools.cached_property
    def _compiled(self) -> Step:
        return step_of(self._shape)

    def _accept(self, packed: Any, seen: View) -> None:
        self._batch, status, evaluations = jax.tree.map(np.asarray, seen)
        self._status, self.evaluations = Status(int(status)), int(evaluations)
        self._packed, self._screen = packed, None


def _restored(double: bool, *parts: Any) -> Stepper:
    with jax.enable_x64(double):
        return Stepper(*parts)


class _Screen(NamedTuple):
    mask: np.ndarray  # the rows that need a value
    rows: np.ndarray  # what is known of each so far


_look = small_program(view)
