"""The states of a batch of runs, held on the host between calls of a program."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from rsjax._core.config import Config
from rsjax._core.loop.state import Status
from rsjax._core.machine import Machine
from rsjax._problem.settings import MOST_MINIMA
from rsjax._runtime.programs import small_program

MOST_BYTES = 4 * 2**30  # for the states of one batch


class Runs(NamedTuple):
    """Searches that share a configuration."""

    machine: Machine
    config: Config
    states: Any  # NumPy leaves with a leading axis of runs

    @property
    def size(self) -> int:
        """How many runs there are."""
        return len(self.states.evaluations)

    @property
    def status(self) -> np.ndarray:
        """The `Status` of each run."""
        return np.asarray(self.machine.status(self.config, self.states))

    def state(self, rows: int | np.ndarray) -> Any:
        """The state of one run, or the stacked states of several."""
        return host_row(self.states, rows)

    def updated(self, states: dict[int, Any]) -> "Runs":
        """A copy with the states of some runs replaced."""

        def replace(leaf: np.ndarray, *new: Any) -> np.ndarray:
            leaf = leaf.copy()
            for run, values in zip(states, new, strict=True):
                leaf[run] = values
            return leaf

        return self._replace(states=jax.tree.map(replace, self.states, *states.values()))

    def enlarged(self, config: Config) -> "Runs":
        """A copy that is padded to the sizes of `config`."""
        states = jax.device_get(_enlarge(self.machine, config, self.states))
        return Runs(self.machine, config, states)

    def resized(self, capacity: int) -> "Runs":
        """A copy whose archives have this many rows."""
        if capacity == self.config.capacity:
            return self
        return self.enlarged(dataclasses.replace(self.config, capacity=capacity))

    def with_room(self) -> "Runs":
        """A copy with larger archives if one is full, unless that would pass a limit."""
        if not np.any(self.status == Status.ARCHIVE_FULL):
            return self
        config = dataclasses.replace(
            self.config, capacity=min(4 * self.config.capacity, MOST_MINIMA)
        )
        fits = self.size * state_bytes(self.machine, config) <= MOST_BYTES
        return self.resized(config.capacity) if fits else self


def host_row(tree: Any, rows: int | np.ndarray) -> Any:
    """One row, or several, of every NumPy leaf."""
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def start(machine: Machine, config: Config, seeds: Sequence[int]) -> Runs:
    """A run for each seed, before its first evaluation."""
    if (size := len(seeds) * state_bytes(machine, config)) > MOST_BYTES:
        raise ValueError(
            f"the states of {len(seeds):,} runs would take {size / 2**30:,.1f} GiB, and the limit "
            f"is {MOST_BYTES // 2**30} GiB: use fewer seeds (or steps) in one call"
        )
    # The two words of `jax.random.key(seed)` in 64-bit mode.
    keys = np.array([divmod(seed, 2**32) for seed in seeds], np.uint32)
    return Runs(machine, config, jax.device_get(_blank(machine, config, keys)))


def template(machine: Machine, config: Config) -> Any:
    """The shapes and types of one run's state."""
    return jax.eval_shape(machine.blank, config, np.zeros(2, np.uint32))


def state_bytes(machine: Machine, config: Config) -> int:
    """The size of one run's state."""
    return sum(
        leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(template(machine, config))
    )


@functools.partial(small_program, static=1)
def _blank(machine: Machine, config: Config, keys: Any) -> Any:
    return jax.vmap(lambda key: machine.blank(config, key))(keys)


@functools.partial(small_program, static=1)
def _enlarge(machine: Machine, config: Config, states: Any) -> Any:
    return jax.vmap(lambda state: machine.enlarge(config, state))(states)
