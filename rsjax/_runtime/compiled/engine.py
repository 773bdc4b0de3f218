"""Advancing runs by calls of a compiled loop, which takes their states packed."""

import abc
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from rsjax._runtime import programs
from rsjax._runtime.host.step import Shape
from rsjax._runtime.packing import Packed
from rsjax._runtime.runs import Runs

_OVERHEAD = 4  # of a call, in multiples of the time to pack: with unpacking, and moving both ways


class PackedEngine(abc.ABC):
    """Each of the `jobs` is one call, for some of the runs.

    Even a single thread is not the caller's. There Ctrl-C could fall into a launch, and XLA would
    make another error of it.
    """

    def __init__(self, runs: Runs, device: Any, jobs: Sequence[Any], threads: int) -> None:
        self.runs, self.overhead = runs, 0.0
        self._device, self._jobs, self._threads = device, jobs, threads

    def advance(self, until: int) -> None:
        runs, shape = self.runs, self._shape()
        loop, began = self._loop(shape), time.monotonic()
        config, packed = shape.config.pack(runs.config), shape.state.pack(runs.states)
        self.overhead = _OVERHEAD * (time.monotonic() - began)

        def carry_out(job: Any) -> None:
            with jax.enable_x64(shape.double), programs.own_settings():
                rows, states = self._call(loop, job, config, packed, until)
                for dtype, flat in states.items():
                    packed[dtype][rows] = flat

        pool = ThreadPoolExecutor(self._threads)
        try:
            list(pool.map(carry_out, self._jobs))
        finally:
            pool.shutdown(cancel_futures=True)  # after an error or Ctrl-C, no other job is begun
        self.runs = runs._replace(states=shape.state.unpack(packed))

    def _shape(self) -> Shape:
        return Shape.of(self.runs.algorithm, self.runs.config, self.runs.state(0), self._device)

    @abc.abstractmethod
    def _loop(self, shape: Shape) -> Callable[..., Packed]: ...

    @abc.abstractmethod
    def _call(
        self, loop: Any, job: Any, config: Packed, packed: Packed, until: int
    ) -> tuple[Any, Packed]:
        """Which runs the job has advanced, and their states."""
