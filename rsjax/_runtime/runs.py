"""The states of a batch of runs, held on the host between calls of a program."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from rsjax._core.algorithm import Algorithm
from rsjax._core.config import Config
from rsjax._core.dynamic import tracking
from rsjax._core.loop.state import Status
from rsjax._problem.settings import MOST_MINIMA
from rsjax._runtime.packing import Packing
from rsjax._runtime.programs import own_settings, small_program

MOST_BYTES = 4 * 2**30  # for the states of one batch


class Engine(Protocol):
    """Something that evaluates an objective for runs."""

    runs: "Runs"  # always whole and as recent as can be, even after `advance` has raised
    overhead: float  # about how many seconds a call of `advance` takes for no work

    def advance(self, until: int) -> None:
        """Take each run to `until` evaluations, or to its end or pause."""


class Runs(NamedTuple):
    """Searches that share a configuration."""

    algorithm: Algorithm
    config: Config
    states: Any  # NumPy leaves with a leading axis of runs

    @property
    def size(self) -> int:
        """How many runs there are."""
        return len(self.states.evaluations)

    @property
    def status(self) -> np.ndarray:
        """The `Status` of each run."""
        return np.asarray(self.algorithm.status(self.config, self.states))

    def state(self, rows: int | np.ndarray) -> Any:
        """The state of one run, or the stacked states of several."""
        return host_row(self.states, rows)

    @property
    def room(self) -> np.ndarray:
        """The evaluations that each run has left, in its time step if it has those."""
        steps = np.minimum(self.states.time + 1, self.config.steps) if self.algorithm.timed else 1
        return steps * self.config.budget - self.states.evaluations

    @property
    def knows_its_equations(self) -> bool:
        """A search for the roots of a Python function assumes one, until it has seen residuals."""
        return self.config.equations != 1 or bool(np.any(self.states.stats.value < np.inf))

    def holdings(self, run: int) -> list[Any]:
        """What a run has found, with an `archive` and a `seen`, in each time step so far."""
        state = self.state(run)
        if not self.algorithm.timed:
            return [state]
        past = [host_row(state.snapshots, time) for time in range(state.time)]
        return [*past, state.present.detector.search][: self.config.steps]

    def charged(self, calls: Mapping[int, int], jac_calls: int = 0) -> "Runs":
        """A copy in which runs have also paid for calls that their searches did not ask for."""
        if not any(calls.values()):
            return self
        copy, room = self._replace(states=jax.tree.map(np.array, self.states)), self.room
        for run, count in calls.items():
            copy.states.evaluations[run] += min(count, room[run])
        if jac_calls:
            copy.states.stats.jac.calls[0] += jac_calls
        return copy

    def enlarged(self, config: Config) -> "Runs":
        """A copy that is padded to the sizes of `config`."""
        states = _enlarge(self.algorithm, config, self.states)
        return Runs(self.algorithm, config, states)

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
        fits = self.size * state_bytes(self.algorithm, config) <= MOST_BYTES
        return self.resized(config.capacity) if fits else self


def host_row(tree: Any, rows: int | np.ndarray) -> Any:
    """One row, or several, of every NumPy leaf."""
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def start(algorithm: Algorithm, config: Config, seeds: Sequence[int]) -> Runs:
    """A run for each seed, before its first evaluation."""
    several = len(seeds) * config.steps * config.parallel > 1  # one search always fits
    if several and (size := len(seeds) * state_bytes(algorithm, config)) > MOST_BYTES:
        raise ValueError(
            f"the states of {len(seeds):,} runs would take {size / 2**30:,.1f} GiB, and the limit "
            f"is {MOST_BYTES // 2**30} GiB: use fewer seeds (or steps) in one call"
        )
    # The two words of `jax.random.key(seed)` in 64-bit mode.
    keys = np.array([divmod(seed, 2**32) for seed in seeds], np.uint32)
    return Runs(algorithm, config, _blank(algorithm, config, keys))


def after_change(runs: Runs) -> Runs:
    """A single live run, once it has been told that the landscape has changed."""
    return runs._replace(states=_after_change(runs.algorithm, runs.config, runs.states))


def state_bytes(algorithm: Algorithm, config: Config) -> int:
    """The size of one run's state."""
    return _state_bytes(algorithm, Packing.of(config.unnamed))


@functools.lru_cache(maxsize=256)
def _state_bytes(algorithm: Algorithm, config: Packing) -> int:
    with own_settings():
        inputs = config.unpack(config.blank()), np.zeros(2, np.uint32)
        blank = jax.eval_shape(algorithm.blank, *inputs)
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(blank))


@small_program
def _blank(algorithm: Algorithm, config: Config, keys: Any) -> Any:
    return jax.vmap(lambda key: algorithm.blank(config, key))(keys)


@small_program
def _enlarge(algorithm: Algorithm, config: Config, states: Any) -> Any:
    return jax.vmap(lambda state: algorithm.enlarge(config, state))(states)


@small_program
def _after_change(_: Algorithm, config: Config, states: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[None], tracking.after_change(config, host_row(states, 0)))
