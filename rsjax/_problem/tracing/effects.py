"""What a call does besides giving a value: the state that it changes, the errors that it hides."""

import collections
import contextlib
import dis
import gc
import itertools
import logging
import os
import random
import sys
import sysconfig
import types
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

_MOST_OBJECTS = 50_000  # that a snapshot looks into, nearest first
_LARGEST_ARRAY = 2**22  # bytes; a larger one is taken to be data that is only read
_INSTALLED = (
    *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")),
    f"{Path(__file__).parents[2]}{os.sep}",
)
_ATOMS = (str, bytes, int, float, complex, type(None), np.generic, jax.Array, types.CodeType)
# What these hold changes without any effect on a value. A jitted function holds its caches.
_NOT_STATE = (logging.Logger, types.FrameType, type(jax.jit(abs)))


class Snapshot:
    """Everything that can be reached from some objects, short of libraries' own modules."""

    def __init__(self, *roots: Any) -> None:
        self._held: dict[int, tuple[Any, list[Any]]] = {}
        queue = collections.deque([*roots, np.random.random, random.random])  # their generators
        while queue and len(self._held) < _MOST_OBJECTS:
            thing = queue.popleft()
            if not isinstance(thing, _ATOMS + _NOT_STATE) and id(thing) not in self._held:
                self._held[id(thing)] = thing, _parts(thing)
                queue.extend(self._held[id(thing)][1][:_MOST_OBJECTS])

    def changes(self) -> list[Any]:
        """What has been put in place since. It holds a None for each object that has changed."""
        found: list[Any] = []
        for thing, then in self._held.values():
            pairs = itertools.zip_longest(then, _parts(thing), fillvalue=self)
            if new := [now for old, now in pairs if not _same(old, now)]:
                found += [None, *(now for now in new if now is not self)]
        return found


def _parts(thing: Any) -> list[Any]:
    """What an object refers to, or else some bytes that stand for its contents."""
    if isinstance(thing, types.FunctionType):
        used = _names(thing.__code__) if _is_users(thing.__code__.co_filename) else []
        known = [thing.__globals__.get(name) for name in used]
        return [thing.__closure__, thing.__defaults__, thing.__kwdefaults__, thing.__dict__, *known]
    if isinstance(thing, type | types.ModuleType):
        name = thing.__module__ if isinstance(thing, type) else thing.__name__
        users = name == "__main__" or _is_users(getattr(sys.modules.get(name), "__file__", None))
        members = vars(thing).items() if users else ()
        return [value for key, value in members if not key.startswith("__") or callable(value)]
    if isinstance(thing, np.ndarray):
        if thing.dtype == object:
            return list(thing.flat)
        return [b"%d" % zlib.crc32(thing.tobytes())] if thing.nbytes <= _LARGEST_ARRAY else []
    if isinstance(thing, np.random.BitGenerator):
        return [repr(thing.state).encode()]
    if isinstance(thing, random.Random) and not isinstance(thing, random.SystemRandom):
        return [b"%d" % hash(thing.getstate())]
    if isinstance(thing, itertools.count):
        return [repr(thing).encode()]
    with contextlib.suppress(Exception):
        vars(thing)  # Python makes an instance's dict on first use, which is no change
    return gc.get_referents(thing)


def _names(code: types.CodeType) -> list[str]:
    inner = (_names(const) for const in code.co_consts if isinstance(const, types.CodeType))
    return [*code.co_names, *itertools.chain.from_iterable(inner)]


def _same(old: Any, now: Any) -> bool:
    return old is now or (
        type(old) is type(now) and type(old) in (bytes, int, float) and old == now
    )


def _is_users(path: str | None) -> bool:
    """Whether a file is neither part of Python nor an installed package."""
    if path is None or path.startswith((*_INSTALLED, "<frozen")):
        return False
    return "site-packages" not in path and "dist-packages" not in path


class Handlers:
    """What became of exceptions while a function was traced."""

    caught: str | None = None  # the first error that passed through code other than JAX's
    present: bool = False  # whether the user's code that ran has a `try` statement


@contextlib.contextmanager
def watching_handlers() -> Iterator[Handlers]:
    """Watch this thread's frames. If the block ends normally, any error seen was swallowed."""
    seen, debugger = Handlers(), sys.gettrace()

    def on_call(frame: types.FrameType, *_: Any) -> Any:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package in ("jax", "jaxlib", "rsjax") or package in sys.stdlib_module_names:
            return None
        frame.f_trace_lines = False
        if _is_users(frame.f_code.co_filename):
            seen.present = seen.present or _has_handler(frame.f_code)
        return on_event

    def on_event(frame: types.FrameType, event: str, details: Any) -> Any:
        if event == "exception" and seen.caught is None:
            routine = issubclass(details[0], StopIteration | GeneratorExit | ImportError)
            of_tracer = issubclass(details[0], jax.errors.JAXTypeError | jax.errors.JAXIndexError)
            if of_tracer or (_is_users(frame.f_code.co_filename) and not routine):
                seen.caught = f"{details[0].__name__} in {frame.f_code.co_name}"
        return on_event

    sys.settrace(on_call)
    try:
        yield seen
    finally:
        sys.settrace(debugger)


def _has_handler(code: types.CodeType) -> bool:
    if not code.co_exceptiontable:
        return False
    names = (instruction.opname for instruction in dis.get_instructions(code))
    return any(
        first == "PUSH_EXC_INFO" and second != "WITH_EXCEPT_START"
        for first, second in itertools.pairwise(names)
    )
