"""The three ways to run a search, and the one choice among them.

| Path | For | Engine |
|---|---|---|
| A step led from the host | A Python objective, or a short search on a CPU | `host.engine` |
| One run's loop | Any other compiled search on a CPU | `compiled.loop` |
| `vmap` of that loop, as a kernel if it can be | An accelerator | `compiled.vmapped` |
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from rsjax._problem.objective import Objective
from rsjax._problem.tracing import sums
from rsjax._problem.tracing.program import Traced, precision_for_callbacks
from rsjax._runtime import devices, placement
from rsjax._runtime.compiled.loop import LoopEngine
from rsjax._runtime.compiled.vmapped import VmapEngine
from rsjax._runtime.execution import Execution
from rsjax._runtime.host.engine import AroundProgram, AroundPython
from rsjax._runtime.python.caller import Caller
from rsjax._runtime.python.workers import pool_of
from rsjax._runtime.runs import Engine, Runs
from rsjax._runtime.storage.spot_checks import Functions

# Compiling a loop takes about as long as the host does to lead through this many batches.
SHORT = 12_000


@contextlib.contextmanager
def engine_for(
    runs: Runs,
    objective: Objective,
    traced: Traced | None,
    execution: Execution,
    deadline: float,
    note: Callable[..., Any],
) -> Iterator[tuple[Engine, Functions, str]]:
    """The engine, what gives its values, and any remark on that. No earlier call has a say."""
    if traced is None:
        with pool_of(execution.workers, objective, deadline) as pool:
            caller = Caller(objective, runs, pool)
            yield AroundPython(runs, caller, deadline, note), caller, ""
        return
    config, program = runs.config, traced.program
    short = (
        execution.jit is None and runs.size * config.steps * config.budget <= SHORT * config.slots
    )
    portable = sums.portable(program) if short else None
    where = execution.devices or placement.chosen(runs.size, config, program, short=bool(portable))
    with precision_for_callbacks(program):
        if devices.takes_vmap(where[0].platform):
            if execution.double:
                devices.require_float64(where[0])
            engine = VmapEngine(runs, traced, where, execution.batch_size)
            yield engine, traced, f". {engine.form}"
        elif portable:
            yield AroundProgram(runs, traced._replace(program=portable), where[0]), traced, ""
        else:
            yield LoopEngine(runs, traced, where[0]), traced, ""
