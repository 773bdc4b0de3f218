"""Advancing runs in a compiled loop."""

import math
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from rsjax._problem.tracing import Traced
from rsjax._runtime import programs
from rsjax._runtime.runs import Runs, host_row, state_bytes
from rsjax._runtime.workers import cores

# Runs in one call on a CPU. Being fixed, it lets one program serve any number of seeds, and
# spare rows cost nothing because a finished run leaves its loop at once.
_CPU_ROWS = 8
# Working memory allowed on an accelerator, and a run's need of it in multiples of its state.
_DEVICE_BYTES = 2 * 2**30
_WORKING_COPIES = 16


class Engine(Protocol):
    """Something that evaluates an objective for runs."""

    runs: Runs  # always whole and as recent as can be, even after `advance` has raised
    overhead: float  # about how many seconds a call of `advance` takes for no work

    def advance(self, until: int) -> None:
        """Take each run to `until` evaluations, or to its end or pause."""


class _Chunk(NamedTuple):
    """The runs of one call."""

    runs: np.ndarray  # (rows,) spare rows repeat the first
    places: np.ndarray  # the rows that are not spare
    own: list[Any]  # their data, on the devices
    sharding: Any


class CompiledEngine:
    """Runs chunks of runs on all local devices, and on a CPU on all cores."""

    def __init__(
        self, runs: Runs, traced: Traced, devices: tuple[Any, ...], batch_size: int | None
    ) -> None:
        self.runs, layout = runs, choose_layout(runs, devices, batch_size)
        self._program = programs.loop(runs.machine, traced.program, layout)
        # The user's arrays may be held by any device.
        self._shared = jax.device_put(traced.shared, layout.everywhere)
        self._double = jax.enable_x64.value
        self._compiled_capacity, self.overhead = 0, 0.0
        self._threads = max(1, cores() // len(layout.devices)) if layout.on_cpu else 1
        rows = layout.rows * len(layout.devices)
        calls = self._threads * math.ceil(runs.size / (rows * self._threads))
        parts = np.array_split(np.arange(runs.size), min(runs.size, calls))
        self._chunks = [_chunk(part, rows, traced.own, layout) for part in parts]

    def advance(self, until: int) -> None:
        if self._compiled_capacity != self.runs.config.capacity:
            self._call(self._chunks[0], 0)  # or else each thread would compile for itself
            self._compiled_capacity = self.runs.config.capacity
        pool = ThreadPoolExecutor(self._threads)
        try:
            calls = list(pool.map(lambda chunk: self._call(chunk, until), self._chunks))
        finally:
            pool.shutdown(cancel_futures=True)
        parts, overheads = zip(*calls, strict=True)
        states = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
        self.runs, self.overhead = self.runs._replace(states=states), sum(overheads)

    def _call(self, chunk: _Chunk, until: int) -> tuple[Any, float]:
        """The chunk's states, and the seconds that moving them in and out takes, roughly."""
        began = time.monotonic()
        with jax.enable_x64(self._double):
            untils = np.isin(np.arange(len(chunk.runs)), chunk.places) * until
            states, untils = jax.device_put((self.runs.state(chunk.runs), untils), chunk.sharding)
            moving = time.monotonic() - began
            states = self._program(self.runs.config, states, untils, self._shared, chunk.own)
            return host_row(jax.tree.map(np.asarray, states), chunk.places), 2 * moving


def _chunk(runs: np.ndarray, rows: int, own: list[Any], layout: programs.Layout) -> _Chunk:
    # The real runs are spread evenly over the rows, and so over the devices.
    places, padded = np.arange(len(runs)) * rows // len(runs), np.full(rows, runs[0])
    padded[places] = runs
    data = jax.device_put([leaf[padded] for leaf in own], layout.split)
    return _Chunk(padded, places, data, layout.split)


def choose_layout(runs: Runs, devices: tuple[Any, ...], batch_size: int | None) -> programs.Layout:
    """Vectorise on an accelerator, as widely as memory allows. A CPU is faster run by run."""
    devices = devices[: runs.size]
    if batch_size is None and devices[0].platform == "cpu":
        return programs.Layout(devices, _CPU_ROWS, vectorised=False)
    if batch_size is None:
        need = _WORKING_COPIES * state_bytes(runs.machine, runs.config)
        batch_size = max(1, _DEVICE_BYTES // need)
    each = math.ceil(runs.size / len(devices))
    return programs.Layout(devices, math.ceil(each / math.ceil(each / batch_size)), vectorised=True)
