"""A digest of the code and the numbers that a function can reach, the same in every process.

Objects are taken apart as `pickle` would take them. Of a library's function or class only the name
counts, and a string that names a file stands for that file's size and time too.
"""

import collections
import contextlib
import dis
import hashlib
import io
import logging
import os
import types
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from rsjax._problem.functions import is_key
from rsjax._problem.reach import is_users, members_of, names_in

_MOST_OBJECTS = 1_000_000
_PLAIN = (type(None), bool, int, float, complex, bytes, range, slice, types.EllipsisType)


def fingerprint(*roots: Any) -> str | None:
    """The digest, or None if some object cannot be looked into."""
    digest, queue = hashlib.sha256(), collections.deque(roots)
    visited: dict[int, Any] = {}  # they are kept alive, so that no id is used twice
    try:
        while queue:
            thing = queue.popleft()
            if not isinstance(thing, (*_PLAIN, str, tuple)):
                if id(thing) in visited:
                    continue
                visited[id(thing)] = thing
            label, parts = _taken_apart(thing)
            digest.update(label if isinstance(label, bytes) else repr(label).encode())
            queue.extend(parts)
            if len(visited) + len(queue) > _MOST_OBJECTS:
                return None
    except Exception:  # a user's `__reduce__` may raise anything
        return None
    return digest.hexdigest()[:16]


def _taken_apart(thing: Any) -> tuple[Any, Iterable[Any]]:
    """What an object says by itself, and the objects that it holds."""
    if type(thing) in _PLAIN or isinstance(thing, np.dtype):
        return (thing,), ()
    if isinstance(thing, str | os.PathLike):
        return (str(thing), _state_of_file(thing)), ()
    if isinstance(thing, jax.Array):
        return "array", [np.asarray(jax.random.key_data(thing) if is_key(thing) else thing)]
    if type(thing) is np.ndarray and not thing.dtype.hasobject:
        return f"{thing.dtype}{thing.shape}".encode() + thing.tobytes(), ()
    if type(thing) in (list, tuple):
        return len(thing), thing
    if type(thing) is dict:
        return len(thing), thing.items()
    if isinstance(thing, set | frozenset):  # whose order differs between processes
        return sorted(str(fingerprint(each)) for each in thing), ()
    if isinstance(thing, logging.Logger | io.TextIOBase) and not _is_readable(thing):
        return "output", ()
    return _code_taken_apart(thing) or ("object", _reduced(thing))


def _code_taken_apart(thing: Any) -> tuple[Any, Iterable[Any]] | None:
    if isinstance(thing, types.CodeType):
        steps = list(dis.get_instructions(thing))
        words = [(step.opname, step.argrepr * (step.opcode not in dis.hasconst)) for step in steps]
        return words, [step.argval for step in steps if step.opcode in dis.hasconst]
    if isinstance(thing, types.FunctionType):
        held = [thing.__closure__, thing.__defaults__, thing.__kwdefaults__]
        if not is_users(thing.__code__.co_filename):
            return thing.__qualname__, held
        known = map(thing.__globals__.get, names_in(thing.__code__))
        return "function", [*held, thing.__dict__, thing.__code__, *known]
    if isinstance(thing, types.CellType):
        return "cell", [thing.cell_contents]
    if isinstance(thing, types.MethodType):
        return "method", [thing.__func__, thing.__self__]
    if isinstance(thing, type | types.ModuleType):
        # Descriptors hold no numbers, and dataclasses and ABCs add caches of their own.
        members = members_of(thing).items()
        kept = [(k, v) for k, v in members if not (k.startswith("_abc") or _is_slot(v))]
        return thing.__name__, [*kept, *getattr(thing, "__bases__", ())]
    if isinstance(thing, property | staticmethod | classmethod):
        return "descriptor", [thing.fget if isinstance(thing, property) else thing.__func__]
    if callable(thing) and hasattr(thing, "__wrapped__"):  # by `jax.jit`, or by a cache
        return "wrapped", [thing.__wrapped__]
    return None


def _reduced(thing: Any) -> list[Any]:
    parts = thing.__reduce_ex__(4)
    if isinstance(parts, str):
        return [parts]
    return [*parts[:3], *(list(items) for items in parts[3:5] if items is not None)]


def _is_slot(member: Any) -> bool:
    return hasattr(member, "__set__") and not isinstance(member, property)


def _is_readable(stream: Any) -> bool:
    return isinstance(stream, io.TextIOBase) and stream.readable()


def _state_of_file(path: Any) -> tuple[int, int] | None:
    with contextlib.suppress(OSError, ValueError):
        if os.path.isfile(path):
            return (status := os.stat(path)).st_size, status.st_mtime_ns
    return None
