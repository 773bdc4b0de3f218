"""Checkpoints: a NumPy .npz file of the states, with a JSON header and no pickle."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from rsjax._core.config import Config
from rsjax._core.machine import Machine
from rsjax._core.method import FORMER_DEFAULTS, Method
from rsjax._files import atomic
from rsjax._problem.checks import shown
from rsjax._runtime.migration import from_version_1
from rsjax._runtime.runs import Runs, template

FORMAT, VERSION = "rsjax-checkpoint", 2

StrPath = str | os.PathLike[str]


def save(path: StrPath, runs: Runs, notes: dict[str, Any]) -> None:
    """Write the runs atomically, with `notes` on what else they depend on."""
    header = {
        "format": FORMAT,
        "version": VERSION,
        "kind": runs.machine.name,
        "float64": bool(runs.states.archive.values.dtype == np.float64),
        "config": described(runs.config),
        "notes": notes,
    }
    with atomic(path) as file:
        np.savez_compressed(
            file, header=json.dumps(header), allow_pickle=False, **_by_name(runs.states)
        )


def load(path: StrPath, machine: Machine) -> tuple[Runs, dict[str, Any]]:
    """Read back what `save` wrote."""
    with open(path, "rb") as file:
        try:
            arrays = dict(np.load(file, allow_pickle=False))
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
    if kind != machine.name:
        raise ValueError(
            f"the checkpoint {path} is of a {kind} search, not a {machine.name} one: "
            "open it with the function or class that wrote it"
        )
    try:
        options = header["config"]["method"]  # only tracking heeds `pursuit`
        options.setdefault("pursuit", kind == "static" and options.get("newton", False))
        config = _config_from(header["config"])
        with jax.enable_x64(header["float64"]):
            expected = template(machine, config)
        if version == 1:
            arrays = from_version_1(arrays, _by_name(expected), config)
        leaves = [arrays[name] for name in _by_name(expected)]
        for leaf, want in zip(leaves, jax.tree.leaves(expected), strict=True):
            if leaf.shape != (len(leaves[0]), *want.shape) or leaf.dtype != want.dtype:
                raise ValueError(f"an array has shape {leaf.shape} and type {leaf.dtype}")
        states = jax.tree.unflatten(jax.tree.structure(expected), leaves)
        return Runs(machine, config, states), dict(header["notes"])
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise _unreadable(path) from error


def resume(path: StrPath, fresh: Runs, notes: dict[str, Any], default_method: bool) -> Runs:
    """The runs saved at `path`, which must be the same search as `fresh`; else `fresh`."""
    if not Path(path).exists():
        save(path, fresh, notes)  # a path that cannot be written fails now, not after an hour
        return fresh
    saved, saved_notes = load(path, fresh.machine)
    if default_method and saved.config.method in map(Method.named, FORMER_DEFAULTS):
        fresh = fresh._replace(config=dataclasses.replace(fresh.config, method=saved.config.method))
    may_differ = {"capacity", "max_minima", "rounding"}
    if fresh.machine.extras == 0 and fresh.config.budget > saved.config.budget:
        may_differ.add("budget")
    if fresh.config.equations == 1:  # as it is until a Python objective has been called
        may_differ.add("equations")
    if not saved.states.evaluations.any() and saved.config.equations < fresh.config.equations:
        saved = saved.enlarged(dataclasses.replace(saved.config, equations=fresh.config.equations))
    then, now = described(saved.config) | saved_notes, described(fresh.config) | notes
    for name, value in now.items():
        if name not in may_differ and then.get(name) != value:
            raise ValueError(
                f"the checkpoint {path} is of another search: its {_ARGUMENT.get(name, name)} "
                f"was {shown(then.get(name))}, not {shown(value)}. "
                "Use the same settings, or another path"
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
    "kinds": "kinds of variable",
}


def described(config: Config) -> dict[str, Any]:
    """A configuration as JSON's types."""
    lists = {
        name: np.array(getattr(config, name), object).tolist() for name in (*_ARRAYS, *_TUPLES)
    }
    return dataclasses.asdict(config) | lists


def _config_from(fields: dict[str, Any]) -> Config:
    typed: dict[str, Any] = {"method": Method(**fields["method"])}
    typed |= {name: np.array(fields[name], float) for name in _ARRAYS if fields.get(name)}
    typed |= {name: tuple(fields.get(name, ())) for name in _TUPLES}
    return Config(**(fields | typed))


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
