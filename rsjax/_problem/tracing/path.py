"""Choosing between compiling an objective and calling it from Python.

A tracer is not invisible: `except` catches its errors, and it stays in lists and attributes. So the
function is first called plainly, and its program is used only if it does what those calls did.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from rsjax._core.config import Config
from rsjax._problem.objective import Objective
from rsjax._problem.tracing.effects import Handlers, Snapshot, watching_handlers
from rsjax._problem.tracing.program import Program, Traced, precision_for_callbacks, trace
from rsjax._problem.tracing.trials import MOST_TRIALS, Trials, UnfitError


class Path(NamedTuple):
    """How an objective is evaluated, and why."""

    traced: Traced | None  # None to call it from Python
    reason: str


def choose_path(objective: Objective, config: Config, extras: int, jit: bool | None) -> Path:
    """The path that `jit` asks for, or for None the compiled one if that gives the same answer."""
    if jit is False:
        return Path(None, "jit=False or workers asks for calls from Python")
    if jit:
        try:
            return Path(_traced(objective, config, extras)[0], "jit=True asks for compilation")
        except UnfitError as unfit:
            error = unfit.__cause__ or TypeError(str(unfit))
            error.add_note("rsjax: jit=True needs a fun that JAX can trace; try jit=False")
            raise error from None
    try:
        traced = _verified(objective, config, extras)
    except UnfitError as unfit:
        return Path(None, str(unfit))
    return Path(traced, "JAX traced fun, and the program gave the values of plain calls")


def _verified(objective: Objective, config: Config, extras: int) -> Traced:
    trials = Trials(objective, config, extras)
    trials.call()  # this one may fill caches and lazy attributes
    before = Snapshot(objective.fun, objective.constraints, objective.args)
    trials.call()
    # A counter in JAX code is taken as it is under `jax.jit`: it counts traces.
    changes = before.changes()
    if changes and not (trials.uses_jax and all(isinstance(new, int | None) for new in changes)):
        raise UnfitError("fun changes some state, such as a list or a random generator")
    traced, handlers = _traced(objective, config, extras)
    if traced.program.calls_back and objective.constraints is not None:
        raise UnfitError("fun calls back into Python, which would happen at infeasible points too")
    if handlers.present and not trials.uses_jax:
        raise UnfitError("fun has a try statement, whose errors a compiled program cannot raise")
    # JAX code computes the same way traced or not, and is slow to call plainly.
    while len(trials.outputs) < (2 + extras if trials.uses_jax else MOST_TRIALS):
        trials.call()
    if not _agrees(traced, trials):
        raise UnfitError("the traced program of fun gave other values than plain calls did")
    return traced


def _traced(objective: Objective, config: Config, extras: int) -> tuple[Traced, Handlers]:
    try:
        with watching_handlers() as handlers:
            was_single = getattr(objective.fun, "single", False)
            traced = trace(objective, len(config.low), extras)
    except Exception as error:
        raise UnfitError(f"JAX cannot trace fun: {type(error).__name__}") from error
    if getattr(objective.fun, "single", False) != was_single:
        return _traced(objective, config, extras)  # the errors seen were those of the 64-bit try
    if handlers.caught:
        raise UnfitError(f"fun caught an error while it was traced: {handlers.caught}")
    return traced, handlers


def _agrees(traced: Traced, trials: Trials) -> bool:
    """Whether the values are the same, but for the rounding of another order of operations."""
    plan, count = trials.plan, len(trials.outputs)
    points, runs = np.array(list(map(trials.point, plan))), np.array([each.run for each in plan])
    extra, own = tuple(np.transpose([each.extra for each in plan])), [a[runs] for a in traced.own]
    with precision_for_callbacks(traced.program):
        values = _values(traced.program)(points, extra, own, traced.shared)
        compiled = np.asarray(values, float)[:count].reshape(count, -1)
    if any(len(output) != compiled.shape[1] for output in trials.outputs):
        return False
    plain = np.array(trials.outputs)
    eps = np.finfo(np.float32 if traced.program.narrow else values.dtype).eps
    slack = np.sqrt(max(traced.program.rounding, float(eps)))
    finite = np.ma.masked_invalid(plain)
    # A large constant term must not hide a difference in the part that varies.
    varying = np.where(finite.count(axis=0) > 1, finite.ptp(axis=0).filled(0), np.inf)
    with np.errstate(invalid="ignore"):
        allowed = slack * np.minimum(np.abs(plain), varying) + 64 * slack**2 * np.abs(plain)
        near = np.isfinite(plain) & (np.abs(compiled - plain) <= allowed)
    return bool(np.all(near | (compiled == plain) | (np.isnan(compiled) & np.isnan(plain))))


@functools.lru_cache(maxsize=32)
def _values(program: Program) -> Any:
    def one(x: Array, extra: tuple[Array, ...], own: list[Array], shared: list[Array]) -> Array:
        return program(x, *extra, *own, *shared)

    return jax.jit(jax.vmap(one, in_axes=(0, 0, 0, None)))
