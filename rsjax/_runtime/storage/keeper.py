"""The checkpoint of one call: whether it is of this problem, and saving to it as the search goes.

Settings and numeric arguments must match. For all else that holds numbers there are fingerprints.
If those differ or cannot be taken, the objective is called again where its values are stored.
"""

import hashlib
import math
import os
import time
import warnings
from typing import Any, Protocol

import jax
import numpy as np

from rsjax._core.config import Config
from rsjax._core.machine import Machine
from rsjax._files import resolved
from rsjax._problem.fingerprint import fingerprint
from rsjax._problem.functions import is_numeric, leaves
from rsjax._problem.objective import Objective, is_array
from rsjax._problem.plain import Plain
from rsjax._problem.tracing.constants import contents
from rsjax._problem.tracing.path import Path
from rsjax._runtime import answers
from rsjax._runtime.runs import Runs
from rsjax._runtime.storage import checkpoint
from rsjax._runtime.storage.checkpoint import AnotherSearchError, Notes, StrPath

_SAVE_SECONDS = 2.0
_FREE_CHECKS = 8  # of a compiled objective. One from Python is charged, so it gets one check.


class _Options(Protocol):
    jit: bool | None
    default_method: bool


class Keeper:
    """With no path it does nothing. `notes` are what the search depends on besides its `Config`."""

    def __init__(
        self, path: StrPath | None, machine: Machine, objective: Objective, notes: Notes
    ) -> None:
        self.remark = ""  # for the result's message
        self._name, self._objective, self._saved_at = path, objective, time.monotonic()
        self._file = None if path is None else resolved(path)
        self._saved: Runs | None = None
        self._then: Notes = {}
        if self._file is not None:
            self._identity = notes | {"args": _digest_of_numbers(objective)}
            self._notes: Notes = {"fingerprints": [self._fingerprints()]}
            if os.path.lexists(self._file):
                self._saved, self._then = checkpoint.load(self._file, machine)

    def reason_for_python(self, config: Config) -> str | None:
        """What earlier trial calls have shown against compiling this search, if anything."""
        same = self._saved is not None and self._saved.config.budget == config.budget
        return self._then.get("reason_for_python") if same else None

    def room_for_trials(self, config: Config) -> float:
        """How many plain calls a run can be charged, and still have one evaluation left."""
        if self._saved is None:
            return config.budget - 2
        if self._then.get("compiled"):
            return math.inf
        return int(self._saved.room.min()) + config.budget - self._saved.config.budget - 2

    def forget(self) -> None:
        """Let new runs take the place of the saved ones."""
        self._saved = None

    def resume(self, fresh: Runs, path: Path, options: _Options) -> Runs:
        """The saved runs, which must be of the same problem; or if there are none, `fresh`."""
        if self._file is None:
            return fresh
        by_trials = path.traced is None and options.jit is None
        self._notes["compiled"] = path.traced is not None
        self._notes["reason_for_python"] = path.reason if by_trials else None
        if self._saved is None:
            self._write(fresh)  # a path that cannot be written fails now, not after an hour
            return fresh
        try:
            notes = self._then, self._identity
            runs = checkpoint.fitted(self._saved, fresh, notes, options.default_method)
            runs = self._checked(runs, compiled=path.traced is not None)
            self._notes["remark"] = self.remark = self.remark or self._then.get("remark", "")
            return runs
        except AnotherSearchError as error:
            raise ValueError(
                f"the checkpoint {self._name} is of another search: {error}. "
                "Use the same settings, or another path"
            ) from None

    def save(self, runs: Runs, *, last: bool = False) -> None:
        """Save if it is time to. A failure costs only the saving, and is tried again next time."""
        if self._file is None or not (last or time.monotonic() > self._saved_at + _SAVE_SECONDS):
            return
        if self._saved and np.array_equal(self._saved.states.evaluations, runs.states.evaluations):
            return  # this call has added nothing, so the file stays that of the function before
        if last:  # a function that keeps a log now has the fingerprints that it will resume with
            self._notes["fingerprints"][1:] = [self._fingerprints()]
        try:
            self._write(runs)
        except OSError as error:
            words = f"The checkpoint {self._name} could not be saved: {error}."
            if last:
                self.remark += f" {words}"
            else:
                warnings.warn(f"{words} The search goes on.", RuntimeWarning, stacklevel=2)
        self._saved_at = time.monotonic()

    def _write(self, runs: Runs) -> None:
        assert self._file is not None
        checkpoint.save(self._file, runs, self._identity | self._notes)

    def _fingerprints(self) -> dict[str, str | None]:
        objective = self._objective
        return {
            "args": fingerprint(objective.args, objective.batched_args),
            "fun": fingerprint(*(each.function for each in objective.functions)),
        }

    def _checked(self, runs: Runs, *, compiled: bool) -> Runs:
        """The runs, which have paid for any call that it took to recognise their problem."""
        now, before = self._notes["fingerprints"][0], self._then.get("fingerprints", [])
        changed = [
            name
            for name, digest in now.items()
            if before and digest not in (each[name] for each in before)
        ]
        same = bool(before) and not changed and all(now.values())
        if not runs.states.evaluations.any() or (same and not compiled):
            return runs
        plain = Plain(self._objective, runs.config)
        if not compiled:  # an earlier release's search goes on with the batch that it had asked for
            plain.most_calls = int(runs.room.min()) - 1 if before else 0
        confirmed = answers.has_stored_values(plain, runs, _FREE_CHECKS if compiled else 1)
        if confirmed is False:
            raise AnotherSearchError(
                "fun or the constraints no longer give the values that it holds"
            )
        if confirmed is None and "args" in changed:
            raise AnotherSearchError("its args held other numbers")
        if changed and confirmed:
            self.remark = (
                " fun or its data have changed since the checkpoint was saved, and could not be"
                " checked except at the best points."
            )
        elif not (same or confirmed):
            self.remark = (
                " It could not be checked that the checkpoint is of this fun and its data."
            )
        return runs if compiled else runs.charged(plain.calls)


def _digest_of_numbers(objective: Objective) -> str:
    """Of the arrays and numbers among the arguments' leaves. Every release has taken it so."""
    flatten: Any = jax.tree.leaves
    try:
        shared, own = map(flatten, (objective.args, objective.batched_args))
    except (TypeError, ValueError):  # a dict whose keys JAX cannot sort
        shared, own = map(leaves, (objective.args, objective.batched_args))
    digest = hashlib.sha256()
    for leaf in [*filter(is_numeric, shared), *filter(is_array, own)]:
        if isinstance(leaf, jax.Array) or np.asarray(leaf).dtype != object:
            digest.update(contents(leaf))
    return digest.hexdigest()[:16]
