"""Calling an objective through any map function, in this process or in another.

A call names its objective by a token. A process that does not know the token says so, and only then
is sent the function and its data, which it keeps.
"""

import contextlib
import dataclasses
import functools
import os
import random
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from rsjax._problem.objective import Objective
from rsjax._problem.reach import Snapshot

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

_own: dict[str, Objective] = {}  # of this process's searches, while they last
_received: dict[str, Objective] = {}  # from other processes, the latest last
_MOST_RECEIVED = 2


class _Unknown:
    """The answer of a process that has not been sent the objective."""


@dataclasses.dataclass(frozen=True)
class _Call:
    """Takes a point of one `run`, or if that is None a pair of a run and a point."""

    token: str
    double: bool
    extra: tuple[Any, ...]
    run: int | None
    of_jac: bool  # whether it calls that, and not `fun`
    pickled: bytes | None = None

    def __call__(self, job: Any) -> Any:
        with jax.enable_x64(self.double):
            if self.token in _own:
                return self._evaluated(_own[self.token], job)
            if self.token not in _received and self.pickled is None:
                return _Unknown()
            try:
                objective = _received.get(self.token) or self._receive()
                value = self._evaluated(objective, job)
                return value if self.of_jac or objective.jac is True else objective.read(value)
            except Exception as error:
                raise _sendable(error) from error
            finally:
                for stream in (sys.stdout, sys.stderr):  # the process may be killed
                    with contextlib.suppress(AttributeError, OSError, ValueError):
                        stream.flush()

    def _evaluated(self, objective: Objective, job: Any) -> Any:
        run, x = job if self.run is None else (self.run, job)
        function = objective.differentiator if self.of_jac else objective.fun
        return function(x, *self.extra, *objective.args, *objective.own_of(run))

    def _receive(self) -> Objective:
        import cloudpickle

        _received[self.token] = objective = cloudpickle.loads(self.pickled)
        for token in list(_received)[:-_MOST_RECEIVED]:
            _received.pop(token, None)
        _reseed(objective)
        return objective


class Remote:
    """An objective that can be evaluated through a map function, within a `with` statement."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self._token = objective, uuid.uuid4().hex

    @contextlib.contextmanager
    def registered(self) -> Iterator[None]:
        """Let the threads of this process find it."""
        _own[self._token] = self._objective
        try:
            yield
        finally:
            del _own[self._token]

    @functools.cached_property
    def pickled(self) -> bytes:
        """The function and its arguments. The constraints are called where the search is."""
        import cloudpickle

        return bytes(cloudpickle.dumps(dataclasses.replace(self._objective, constraints=None)))

    def values(
        self,
        mapper: Mapper,
        points: list[Any],
        extra: tuple[Any, ...],
        runs: list[int],
        of_jac: bool,
    ) -> list[Any]:
        """What `fun` or `jac` gives for each of the points, which belong to these runs."""
        alike = not self._objective.batched_args or len(set(runs)) == 1
        call = _Call(self._token, jax.enable_x64.value, extra, runs[0] if alike else None, of_jac)
        jobs = points if alike else list(zip(runs, points, strict=True))
        values = list(mapper(call, jobs))
        if len(values) != len(jobs):
            raise ValueError(f"workers must give {len(jobs)} values, got {len(values)}")
        if missed := [index for index, value in enumerate(values) if isinstance(value, _Unknown)]:
            again = dataclasses.replace(call, pickled=self.pickled)
            for index, value in zip(missed, mapper(again, [jobs[i] for i in missed]), strict=True):
                values[index] = value
        return values


def _reseed(objective: Objective) -> None:
    """Each process gets a copy of a random generator, and must not draw the same numbers."""
    for thing in Snapshot(objective.fun, objective.args, objective.batched_args).objects:
        if isinstance(thing, np.random.BitGenerator):
            thing.state = type(thing)().state
        elif isinstance(thing, random.Random):
            thing.seed(os.urandom(16))


def _sendable(error: Exception) -> Exception:
    """An exception that arrives in another process as this one, or at least with its words."""
    import cloudpickle

    for candidate in (error, _Parcel(error)):
        with contextlib.suppress(Exception):
            if str(cloudpickle.loads(cloudpickle.dumps(candidate))) == str(error):
                return candidate
    return RuntimeError(f"{type(error).__name__}: {error}")


class _Parcel(Exception):
    """Unpickles as the exception that it holds, without calling that one's `__init__`."""

    def __reduce__(self) -> tuple[Any, ...]:
        (error,) = self.args
        return _rebuilt, (type(error), error.args), vars(error)


def _rebuilt(kind: type[Exception], words: tuple[Any, ...]) -> Exception:
    error = kind.__new__(kind)
    error.args = words
    return error
