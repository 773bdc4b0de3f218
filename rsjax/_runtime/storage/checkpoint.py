"""Checkpoints: a NumPy .npz file of the states, with a JSON header and no pickle.

What a search has found, its counts and its pending batch open in every later release. The state of
its solvers, strategies and scheduler is used only if it still fits. If not, those begin afresh once
the pending batch has been told.
"""

import contextlib
import dataclasses
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np

from rsjax._core.algorithm import Algorithm
from rsjax._core.config import GIVEN_AGAIN, Config
from rsjax._core.loop.portfolio import SEGMENT
from rsjax._core.loop.state import NOBODY
from rsjax._core.method import FORMER_DEFAULTS, Method
from rsjax._files import StrPath, atomic, resolved
from rsjax._problem.checks import shown
from rsjax._runtime.runs import Runs, start
from rsjax._runtime.storage.migration import WORK_IN_PROGRESS, Arrays, migrated

FORMAT, VERSION = "rsjax-checkpoint", 4

Notes = dict[str, Any]


class AnotherSearchError(Exception):
    """A checkpoint is not of the search that wants to resume from it. The message says why."""


def save(path: Path, runs: Runs, notes: Notes) -> None:
    """Write the runs atomically, with `notes` on what else they depend on. Lock the path first."""
    header = {
        "format": FORMAT,
        "version": VERSION,
        "kind": runs.algorithm.name,
        "float64": bool(runs.states.archive.values.dtype == np.float64),
        "config": described(runs.config),
        "notes": notes,
    }
    with atomic(path) as file:
        np.savez_compressed(file, header=json.dumps(header), **_by_name(runs.states))


def load(path: StrPath, algorithm: Algorithm) -> tuple[Runs, Notes]:
    """Read back what `save` wrote."""
    with open(resolved(path), "rb") as file:
        try:
            arrays = dict(np.load(file, allow_pickle=False))
            # Before NumPy 2.2, versions 1 and 2 stored this option as if it were an array.
            arrays.pop("allow_pickle", None)
            header = json.loads(str(arrays.pop("header")))
            form, version, kind = header["format"], header["version"], header["kind"]
        except Exception as error:  # zip, zlib, NumPy and JSON each have their own kinds
            raise _unreadable(path) from error
    if form != FORMAT:
        raise _unreadable(path)
    if version not in range(1, VERSION + 1):
        raise ValueError(
            f"the checkpoint {path} has format version {version}, and this rsjax reads versions "
            f"up to {VERSION}: upgrade rsjax"
        )
    if kind != algorithm.name:
        raise ValueError(
            f"the checkpoint {path} is of a {kind} search, not a {algorithm.name} one: "
            "open it with the function or class that wrote it"
        )
    try:
        options = header["config"]["method"]  # only tracking heeds `pursuit`
        options.setdefault("pursuit", kind == "static" and options.get("newton", False))
        config = _config_from({"tracking": kind in ("live", "clocked")} | header["config"])
        with jax.enable_x64(header["float64"]):
            blank = start(algorithm, config, range(len(next(iter(arrays.values()))))).states
        if version < VERSION:
            arrays = migrated(arrays, version, _by_name(blank), config)
        states = jax.tree.unflatten(jax.tree.structure(blank), _leaves(arrays, _by_name(blank)))
        return Runs(algorithm, config, states), dict(header["notes"])
    except (AttributeError, LookupError, StopIteration, TypeError, ValueError) as error:
        raise _unreadable(path) from error


def evaluations_in(path: Path) -> int | None:
    """How far the first run in a file has come; None if it is missing, or no checkpoint."""
    with contextlib.suppress(Exception), open(path, "rb") as file, np.load(file) as arrays:
        return int(arrays["evaluations"][0])
    return None


def is_unprojected(path: StrPath) -> bool:
    """Whether a file holds a search that projects onto no equalities. False if it holds none."""
    with contextlib.suppress(Exception), open(resolved(path), "rb") as file, np.load(file) as saved:
        return not json.loads(str(saved["header"]))["config"].get("projected")
    return False


def fitted(saved: Runs, fresh: Runs, notes: tuple[Notes, Notes], default_method: bool) -> Runs:
    """The `saved` runs with the settings of the `fresh` ones, which must be the same search.

    The `notes` of the two must be equal too.
    """
    if default_method and saved.config.method in map(Method.named, FORMER_DEFAULTS):
        fresh = fresh._replace(config=dataclasses.replace(fresh.config, method=saved.config.method))
    may_differ = {"capacity", "max_minima", "rounding"}
    if not fresh.algorithm.timed and fresh.config.budget > saved.config.budget:
        may_differ.add("budget")
    if fresh.config.equations == 1:  # as it is until a Python objective has been called
        may_differ.add("equations")
    if saved.config.equations < fresh.config.equations and not saved.knows_its_equations:
        saved = saved.enlarged(dataclasses.replace(saved.config, equations=fresh.config.equations))
    then, now = described(saved.config) | notes[0], described(fresh.config) | notes[1]
    for name, value in now.items():
        if name not in may_differ and then.get(name) != value:
            raise AnotherSearchError(
                f"its {_ARGUMENT.get(name, name)} was {shown(then.get(name))}, not {shown(value)}"
            )
    sizes = {name: then[name] for name in ("capacity", "equations")}
    return saved._replace(config=dataclasses.replace(fresh.config, **sizes))


_ARRAYS, _TUPLES = ("low", "high", "guesses"), ("free", "kinds", "names")
_ARGUMENT = {
    "low": "lower bounds",
    "high": "upper bounds",
    "adaptive_tol": "tol's adaptation",
    "guesses": "x0",
    "constrained": "use of constraints",
    "projected": "use of nonlinear equalities",
    "invariants": "size of invariant",
    "fits": "use of least_squares",
    "kinds": "kinds of variable",
}


def described(config: Config) -> dict[str, Any]:
    """A configuration as JSON's types."""
    lists = {
        name: np.array(getattr(config, name), object).tolist() for name in (*_ARRAYS, *_TUPLES)
    }
    fields = dataclasses.asdict(config.unnamed) | lists
    return {name: value for name, value in fields.items() if name not in (*GIVEN_AGAIN, "zoom")}


def _config_from(fields: dict[str, Any]) -> Config:
    typed: dict[str, Any] = {"method": Method(**fields["method"])}
    typed |= {name: np.array(fields[name], float) for name in _ARRAYS if fields.get(name)}
    typed |= {name: tuple(fields.get(name, ())) for name in _TUPLES}
    return Config(**(fields | typed))


def _leaves(arrays: Arrays, blank: Arrays) -> list[np.ndarray]:
    """The stored arrays in the order of the `blank` ones, which stand in for work that is lost."""

    def fits(name: str) -> bool:
        stored, wanted = arrays.get(name), blank[name]
        return stored is not None and (stored.shape, stored.dtype) == (wanted.shape, wanted.dtype)

    work = list(filter(WORK_IN_PROGRESS.fullmatch, blank))
    if not all(map(fits, work)):
        # Tracking checks no sentinel beside a probe, so the batch depends on whether it is one.
        (name,) = (name for name in work if name.endswith("restart.solver"))
        solver = np.where(arrays[name] == SEGMENT, SEGMENT, NOBODY).astype(blank[name].dtype)
        arrays = arrays | {name: blank[name] for name in work} | {name: solver}
    if misfits := [name for name in blank if not fits(name)]:
        raise ValueError(f"{misfits[0]} is missing, or has the wrong shape or type")
    return [arrays[name] for name in blank]


def _by_name(states: Any) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(states)
    }


def _unreadable(path: StrPath) -> ValueError:
    return ValueError(
        f"{path} is not an rsjax checkpoint, or it is damaged. It was left as it is: "
        "move it away or give another path"
    )
