"""The loop on the host that all drivers share.

It advances the runs a fraction of a second at a time. In between it enlarges archives, shows
progress, saves checkpoints and answers Ctrl-C. Results do not depend on where it pauses.
"""

import contextlib
import dataclasses
import hashlib
import math
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from tqdm import tqdm

from rsjax._core.config import Config
from rsjax._core.loop.state import Status
from rsjax._core.machine import Machine
from rsjax._problem import checks
from rsjax._problem.objective import Objective, is_numeric, leaves
from rsjax._problem.tracing.constants import contents
from rsjax._problem.tracing.path import Path, choose_path
from rsjax._problem.tracing.program import precision_for_callbacks
from rsjax._runtime import devices, hosts
from rsjax._runtime.compiled.engines import Engine, LockstepEngine, SerialEngine
from rsjax._runtime.python.engine import PythonEngine
from rsjax._runtime.python.workers import Mapper, OutOfTimeError, checked_workers, mapper
from rsjax._runtime.runs import Runs, start
from rsjax._runtime.storage import checkpoint as checkpoints

_STRETCH_SECONDS = 0.5
_SAVE_SECONDS = 2.0
_CALLBACK_BATCHES = 10  # fixed, so that stopping from a callback is repeatable

Report = TypeVar("Report")


@dataclasses.dataclass(kw_only=True)
class Execution:
    """How to carry a search out, as opposed to what it is. The fields are `minimize`'s."""

    jit: bool | None = None
    workers: int | Mapper = 1
    batch_size: int | None = None
    dtype: Any = "float64"
    time_limit: float | None = None
    callback: Callable[[Any], object] | None = None
    checkpoint: checkpoints.StrPath | None = None
    progress: bool | None = None
    device: devices.Device = None
    across_hosts: bool = False
    default_method: bool = False  # so a checkpoint may bring a former default

    def __post_init__(self) -> None:
        self.double = checks.precision(self.dtype)
        self.devices = devices.checked(self.device)
        self.jit = checks.flag("jit", self.jit, optional=True)
        self.progress = checks.flag("progress", self.progress, optional=True)
        self.workers = checked_workers(self.workers)
        if self.workers != 1:
            if self.jit:
                raise ValueError(
                    "workers is for objectives called from Python: drop it or jit=True"
                )
            self.jit = False
        if self.batch_size is not None:
            self.batch_size = checks.integer("batch_size", self.batch_size, 1, checks.MOST_RUNS)
        if self.time_limit is not None:
            self.time_limit = checks.number("time_limit", self.time_limit, most=math.inf)
        if self.callback is not None:
            checks.function("callback", self.callback)
        if self.checkpoint is not None and not isinstance(self.checkpoint, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path, got {checks.shown(self.checkpoint)}")
        self.across_hosts = self.across_hosts and jax.process_count() > 1
        if self.across_hosts and self.checkpoint is not None:
            self.checkpoint = f"{os.fspath(self.checkpoint)}.{jax.process_index()}"


class Outcome(NamedTuple):
    """How far a search has come."""

    runs: Runs
    ending: str | None  # why the runs were cut short, if they were
    path: Path


def drive(
    machine: Machine,
    config: Config,
    objective: Objective,
    seeds: Sequence[int],
    execution: Execution,
    report: Callable[[Outcome], Report],
    path: Path | None = None,
) -> Report:
    """Run a search for each seed, by `path` if that is chosen already, and `report` on them.

    Whatever is raised on the way carries the report so far as its `partial_result`.
    """
    if objective.vectorized and execution.workers != 1:
        raise ValueError("vectorized=True makes one call for a batch: drop it or workers")
    deadline = time.monotonic() + (execution.time_limit or math.inf)
    count = len(seeds)
    with jax.enable_x64(execution.double), contextlib.ExitStack() as stack:
        path = path or choose_path(objective, config, machine.extras, execution.jit)
        traced = path.traced
        if execution.across_hosts:
            mine = hosts.share(count)
            seeds, objective = [seeds[run] for run in mine], objective.select(mine)
            traced = traced and traced._replace(own=[leaf[mine] for leaf in traced.own])
        if traced is not None:
            equations = traced.program.size if objective.residuals else 0
            config = dataclasses.replace(
                config, rounding=traced.program.rounding, equations=equations
            )
        runs = start(machine, config, seeds)
        notes: dict[str, Any] = {"seeds": list(seeds), "dtype": np.dtype(execution.dtype).name}
        if execution.checkpoint is not None:
            notes["args"] = _digest(objective)
            runs = checkpoints.resume(execution.checkpoint, runs, notes, execution.default_method)
        engine: Engine
        if traced is None:
            pool = stack.enter_context(mapper(execution.workers, objective, deadline))
            engine = PythonEngine(runs, objective, pool, deadline)
        else:
            stack.enter_context(precision_for_callbacks(traced.program))
            where = execution.devices or devices.chosen(runs.size, traced.program.flops)
            if where[0].platform == "cpu" and execution.batch_size is None:
                may_borrow = count == 1 and execution.jit is None
                engine = SerialEngine(runs, traced, where[0], may_borrow=may_borrow)
            else:
                engine = LockstepEngine(runs, traced, where, execution.batch_size)

        def save() -> None:
            if execution.checkpoint is not None:
                checkpoints.save(execution.checkpoint, engine.runs, notes)

        def so_far(ending: str | None = None) -> Report:
            return report(Outcome(engine.runs, ending, path))

        try:
            try:
                ending = _supervise(engine, execution, deadline, save, so_far)
            finally:
                save()
        except BaseException as error:
            _attach(error, so_far(f"{type(error).__name__} interrupted the search"))
            raise
        runs = hosts.gather(engine.runs, count) if execution.across_hosts else engine.runs
        return report(Outcome(runs, ending, path))


def _supervise(
    engine: Engine,
    execution: Execution,
    deadline: float,
    save: Callable[[], None],
    so_far: Callable[[], Any],
) -> str | None:
    """Advance the runs to their end and return None, or cut them short and return the reason."""
    saved_at, callback = time.monotonic(), execution.callback
    with _progress_bar(engine.runs, execution.progress) as bar, contextlib.suppress(OutOfTimeError):
        for runs in _stretches(engine, steady=callback is not None):
            bar.update(int(runs.states.evaluations.sum()) - bar.n)
            if time.monotonic() > saved_at + _SAVE_SECONDS:
                save()
                saved_at = time.monotonic()
            if callback is not None and _asks_to_stop(callback, so_far()):
                return "the callback stopped the search"
            if time.monotonic() > deadline:
                break
        else:
            return None
    return "the time limit is reached"


def _stretches(engine: Engine, *, steady: bool) -> Iterator[Runs]:
    """The runs after each stretch of work, until all have ended."""
    slots = engine.runs.config.slots
    stride = slots * (_CALLBACK_BATCHES if steady else 1)
    engine.runs = engine.runs.with_room()
    while np.any(going := engine.runs.status == Status.RUNNING):
        began = time.monotonic()
        engine.advance(min(int(engine.runs.states.evaluations[going].min()) + stride, 2**31 - 1))
        if not steady:
            seconds = max(_STRETCH_SECONDS, 20 * engine.overhead)
            growth = min(seconds / max(time.monotonic() - began, 1e-6), 8)
            stride = max(int(stride * growth), slots)
        engine.runs = engine.runs.with_room()
        yield engine.runs


def _progress_bar(runs: Runs, wanted: bool | None) -> Any:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=runs.size * runs.config.steps * runs.config.budget,
        initial=int(runs.states.evaluations.sum()),
        unit=" evaluations",
        unit_scale=True,
        disable=not (watched if wanted is None else wanted),
        delay=0 if wanted else 5,
        leave=False,
    )


def _asks_to_stop(callback: Callable[[Any], object], report: Any) -> bool:
    try:
        return bool(callback(report))
    except StopIteration:
        return True


def _attach(error: BaseException, report: Any) -> None:
    with contextlib.suppress(AttributeError):  # an exception may be frozen
        error.partial_result = report  # type: ignore[attr-defined]
        error.add_note(
            "rsjax: what was found so far is this exception's `partial_result` "
            "(at a prompt, `sys.last_value.partial_result`)."
        )


def _digest(objective: Objective) -> str:
    """Stands for the numbers in the arguments, so that a checkpoint is not resumed with others."""
    try:
        shared, own = map(jax.tree.leaves, (objective.args, objective.batched_args))
    except (TypeError, ValueError):  # a dict whose keys JAX cannot sort
        shared, own = map(leaves, (objective.args, objective.batched_args))
    digest = hashlib.sha256()
    for leaf in [*filter(is_numeric, shared), *own]:
        if isinstance(leaf, jax.Array) or np.asarray(leaf).dtype != object:
            digest.update(contents(leaf))
    return digest.hexdigest()[:16]
