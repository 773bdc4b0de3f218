"""Choosing between compiling an objective and calling it from Python.

A tracer is not invisible: `except` catches its errors, and it stays in lists and attributes. So the
function is first called plainly, and its program is used only if it does what those calls did. The
choice never depends on a clock, so a seed always gives the same result.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from rsjax._problem.functions import UserFunction
from rsjax._problem.objective import Objective
from rsjax._problem.plain import CallError, Plain
from rsjax._problem.reach import Snapshot
from rsjax._problem.tracing import sums
from rsjax._problem.tracing.comparison import DisagreementError, compare
from rsjax._problem.tracing.effects import TooLongError, Tracing, watching_output, watching_trace
from rsjax._problem.tracing.program import Traced, trace
from rsjax._problem.tracing.trials import trial_places

# About how many microseconds it takes to evaluate plain code from Python, and to compile it: for
# a function that does nothing, and for each operation. A loop of its own holds the step too.
_CALL, _CALLED_OPERATION = 25, 0.1
_PROGRAM, _COMPILED_OPERATION, _LOOP = 10_000, 1_000, 5_000_000
_LEAST_CALLS = 6  # that trials need

_FEW = "calls from Python take less time than compiling fun would"


class Path(NamedTuple):
    """How an objective is evaluated, and why."""

    traced: Traced | None  # None to call it from Python
    reason: str


class _UnfitError(Exception):
    """The objective's program would not be the objective, or not be worth it."""


def choose_path(
    plain: Plain,
    extras: int = 0,
    *,
    jit: bool | None = None,
    runs: int = 1,
    evaluations: float = math.inf,
    most_calls: float = math.inf,
) -> Path:
    """The path that `jit` asks for.

    For None that is the compiled one, if it gives the same answer and takes no longer over so
    many `evaluations`. Finding out takes at most `most_calls` plain calls.
    """
    objective = plain.objective
    if jit:
        try:
            return Path(_traced(plain, extras)[0], "jit=True asks for compilation")
        except _UnfitError as unfit:
            error = unfit.__cause__ or TypeError(str(unfit))
            error.add_note("rsjax: jit=True needs a fun that JAX can trace; try jit=False")
            raise error from None
    reason = "jit=False or workers asks for calls from Python"
    if jit is None:
        plain.most_calls = most_calls
        try:
            traced = _verified(plain, extras, runs, evaluations)
            return Path(traced, "JAX traced fun, and the program gave the values of plain calls")
        except (_UnfitError, DisagreementError, CallError) as unfit:
            reason = str(unfit)  # if the fault is the function's own, the search will meet it
        finally:
            plain.most_calls = math.inf
    # Values from Python are not checked. But a key is known to draw other numbers in each mode.
    for function in objective.functions if plain.double != jax.enable_x64.value else ():
        if Snapshot(function, objective.args, objective.batched_args).uses_jax_random():
            function.double = plain.double
    return Path(None, reason)


def _verified(plain: Plain, extras: int, runs: int, evaluations: float) -> Traced:
    objective = plain.objective

    def pays(operations: int, overhead: int = _PROGRAM) -> bool:
        compiling = overhead + _COMPILED_OPERATION * operations * (1 + operations / 1_000)
        return plain.uses_jax or compiling <= evaluations * (_CALL + _CALLED_OPERATION * operations)

    if jax.config.values["jax_disable_jit"]:
        raise _UnfitError("jax.disable_jit() is in force")
    if plain.most_calls < _LEAST_CALLS:
        raise _UnfitError(_FEW)
    if not (places := trial_places(plain, extras, runs)):
        raise _UnfitError("no feasible point turned up at which to try fun")
    value = plain(objective.fun, places[0])  # this call may fill caches and lazy attributes
    if not pays(0):
        raise _UnfitError(_FEW)
    before = _require_repeatable(objective, "fun", value, lambda: plain(objective.fun, places[0]))
    if isinstance(objective.jac, UserFunction):
        slopes = partial(plain.derivatives, places[0])
        _require_repeatable(objective, "jac", slopes(), slopes)
    # JAX code computes the same way traced or not, and is slow to call plainly.
    places = places[: 1 + (extras or runs > 1)] if plain.uses_jax else places
    values = [value, *(plain(objective.fun, place) for place in places[1:])]
    if len(places) > 1 and before.has_changed():
        raise _UnfitError("fun changes some state, such as a list or a random generator")
    while True:
        traced = _fit(plain, extras, pays)
        try:
            for place, value in zip(places, values, strict=True):
                compare(plain, traced, place, value=value, inside=True)
            return traced
        except DisagreementError as disagreement:
            narrower = jax.enable_x64.value and not plain.double and plain.uses_jax
            if disagreement.function.double is not None or not narrower:
                raise
            disagreement.function.double = False  # and trace it again, in the caller's mode


def _require_repeatable(
    objective: Objective, name: str, value: np.ndarray, call: Callable[[], np.ndarray]
) -> Snapshot:
    """Repeat a call of "fun" or "jac", which must give the same value and do nothing else."""
    before = Snapshot(getattr(objective, name).function, objective.constraints, objective.args)
    with watching_output() as output:
        again = call()
    if before.has_changed():
        raise _UnfitError(f"{name} changes some state, such as a list or a random generator")
    if output:
        raise _UnfitError(f"{name} calls {output[0]}(), which a compiled program would not")
    if not np.array_equal(value, again):
        raise _UnfitError(f"{name} gave two values at one point")
    return before


def _fit(plain: Plain, extras: int, pays: Callable[..., bool]) -> Traced:
    """The program, unless it would hide an effect or take too long to compile."""
    traced, seen = _traced(plain, extras, pays)
    if traced.program.jaxpr.effects:
        raise _UnfitError("fun has side effects, which would happen for masked points too")
    if seen.has_handler and not plain.uses_jax:
        raise _UnfitError("fun has a try statement, whose errors a compiled program cannot raise")
    if not pays(seen.operations, _LOOP) and sums.portable(traced.program) is None:
        raise _UnfitError(_FEW)
    return traced


def _traced(
    plain: Plain, extras: int, may_go_on: Callable[[int], bool] = lambda _: True
) -> tuple[Traced, Tracing]:
    objective = plain.objective
    refusals = sum(function.refusals for function in objective.functions)
    try:
        with watching_trace(may_go_on) as seen:
            traced = trace(objective, len(plain.config.low), extras)
    except TooLongError:
        raise _UnfitError(_FEW) from None
    except Exception as error:
        what = "fun" if objective.jac is None else "fun with its jac"
        raise _UnfitError(f"JAX cannot trace {what}: {type(error).__name__}") from error
    if sum(function.refusals for function in objective.functions) > refusals:
        return _traced(plain, extras, may_go_on)  # the errors seen were those of the first try
    if seen.caught:
        raise _UnfitError(f"fun caught an error while it was traced: {seen.caught}")
    return traced, seen
