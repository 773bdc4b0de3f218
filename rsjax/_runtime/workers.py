"""Evaluating a batch of a Python objective in parallel."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from rsjax._problem import checks

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def checked_workers(workers: Any) -> int | Mapper:
    """A map function as it is, or a number of workers; -1 is one for each core."""
    if callable(workers):
        return workers
    if isinstance(workers, int) and workers == -1:
        return cores()
    return checks.integer(
        "workers (a number, -1 for all cores, or a map function)", workers, 1, 1_024
    )


@contextlib.contextmanager
def mapper(workers: int | Mapper, payload: object) -> Iterator[Mapper]:
    """A map function over processes, or over threads if `payload` cannot be sent to a process."""
    if callable(workers) or workers == 1:
        yield workers if callable(workers) else map
        return
    # Unlike the standard pool, loky sends lambdas and notebook functions, and never forks JAX.
    import cloudpickle
    import loky

    double = jax.enable_x64.value
    try:
        cloudpickle.dumps(payload)
    except Exception:
        with ThreadPoolExecutor(workers, initializer=_set_precision, initargs=(double,)) as threads:
            yield threads.map
        return
    pool = loky.ProcessPoolExecutor(workers, env={"JAX_ENABLE_X64": str(int(double))})
    try:
        yield pool.map
    finally:
        pool.shutdown(kill_workers=True)


def _set_precision(double: bool) -> None:
    jax.enable_x64(double).__enter__()  # for the life of this thread, and no other
