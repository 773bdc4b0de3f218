"""One run, advanced a batch at a time from Python."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.config import Config
from rsjax._core.machine import Machine
from rsjax._core.search.state import Batch, Status
from rsjax._runtime.programs import small_program


class Stepper:
    """Shows only the charged rows of each batch, and passes over batches that have none."""

    def __init__(self, machine: Machine, config: Config, state: Any) -> None:
        leaves, structure = jax.tree.flatten(tree := (config, state))
        arrays = [np.asarray(leaf, jnp.result_type(leaf)) for leaf in leaves]
        self._machine = machine
        self._packing = _Packing(structure, tuple((a.shape, a.dtype.name) for a in arrays))
        self._accept(self._packing.pack(tree, np), _look(machine, *tree))

    @property
    def state(self) -> Any:
        """The state, with NumPy leaves."""
        return self._packing.unpack(jax.device_get(self._packed))[1]

    @property
    def running(self) -> bool:
        """Whether there are points to evaluate."""
        return bool(self._view.status == Status.RUNNING)

    @property
    def evaluations(self) -> int:
        """Spent so far."""
        return int(self._view.evaluations)

    @property
    def points(self) -> np.ndarray:
        """A fresh (k, D) float64 array of the points to evaluate."""
        return np.asarray(self._view.batch.points[self._view.batch.mask], float)

    @property
    def extra(self) -> tuple[Any, ...]:
        """What the objective gets after the point."""
        return tuple(value.item() for value in self._view.batch.extra)

    def tell(self, values: Sequence[float] | np.ndarray) -> None:
        """Take a value for each of `points`."""
        mask = self._view.batch.mask
        if len(values) != mask.sum():
            raise ValueError(
                f"values must have one number for each of the {mask.sum()} points asked, "
                f"got {len(values)}"
            )
        padded = np.zeros(len(mask))
        padded[mask] = values
        self._accept(*_step(self._machine, self._packing, self._packed, padded))

    def _accept(self, packed: Any, view: "_View") -> None:
        view = jax.tree.map(np.asarray, view)
        while view.status == Status.RUNNING and not view.batch.mask.any():
            packed, view = _step(
                self._machine, self._packing, packed, np.zeros(len(view.batch.mask))
            )
            view = jax.tree.map(np.asarray, view)
        self._packed, self._view = packed, view


class _View(NamedTuple):
    batch: Batch
    status: Array
    evaluations: Array


class _Packing(NamedTuple):
    """A pytree as one flat array for each type. A call costs more for its arrays than its work."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], str], ...]  # shapes and types

    def pack(self, tree: Any, xp: Any) -> dict[str, Any]:
        groups: dict[str, list[Any]] = {}
        for leaf, (_, dtype) in zip(jax.tree.leaves(tree), self.leaves, strict=True):
            groups.setdefault(dtype, []).append(xp.asarray(leaf, dtype).ravel())
        return {dtype: xp.concatenate(group) for dtype, group in groups.items()}

    def unpack(self, packed: dict[str, Any]) -> Any:
        leaves, used = [], dict.fromkeys(packed, 0)
        for shape, dtype in self.leaves:
            start, used[dtype] = used[dtype], used[dtype] + math.prod(shape)
            leaves.append(packed[dtype][start : used[dtype]].reshape(shape))
        return jax.tree.unflatten(self.structure, leaves)


def _view(machine: Machine, config: Config, state: Any) -> _View:
    return _View(machine.ask(config, state), machine.status(config, state), state.evaluations)


_look = small_program(_view, static=1)


@functools.partial(small_program, static=2)
def _step(machine: Machine, packing: _Packing, packed: dict[str, Array], values: Array) -> Any:
    config, state = packing.unpack(packed)
    state = machine.tell(config, state, values)
    return packing.pack((config, state), jnp), _view(machine, config, state)
