"""Choosing between compiling an objective and calling it from Python.

A tracer is not invisible: `except` catches its errors, and it stays in lists and attributes. So the
function is first called plainly, and its program is used only if it does what those calls did.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.config import Config
from rsjax._problem.effects import Handlers, Snapshot, watching_handlers
from rsjax._problem.objective import Objective, leaves, map_leaves, real_value
from rsjax._problem.tracing import Program, Traced, is_traced, precision_for_callbacks, trace

# Plain calls that a program is compared with. Two of them come before the trace.
MOST_TRIALS = 6


class Path(NamedTuple):
    """How an objective is evaluated, and why."""

    traced: Traced | None  # None to call it from Python
    reason: str


class _UnfitError(Exception):
    """The objective's program would not be the objective. The message says why."""


def choose_path(objective: Objective, config: Config, extras: int, jit: bool | None) -> Path:
    """The path that `jit` asks for, or for None the compiled one if that gives the same answer."""
    if jit is False:
        return Path(None, "jit=False or workers asks for calls from Python")
    if jit:
        try:
            return Path(_traced(objective, config, extras)[0], "jit=True asks for compilation")
        except _UnfitError as unfit:
            error = unfit.__cause__ or TypeError(str(unfit))
            error.add_note("rsjax: jit=True needs a fun that JAX can trace; try jit=False")
            raise error from None
    try:
        traced = _verified(objective, config, extras)
    except _UnfitError as unfit:
        return Path(None, str(unfit))
    return Path(traced, "JAX traced fun, and the program gave the values of plain calls")


class _Trials:
    """Plain calls of an objective at fixed points of the box, spread over its runs and times."""

    def __init__(self, objective: Objective, config: Config, extras: int) -> None:
        unit = np.random.default_rng(0).uniform(size=(MOST_TRIALS, config.dimension))
        runs = max((len(leaf) for leaf in leaves(objective.batched_args)), default=1)
        self.points = config.to_box(unit).astype(jnp.result_type(float)).astype(float)
        self.points = self.points.clip(config.low[None], config.high[None])
        self.runs = np.arange(MOST_TRIALS) * runs // MOST_TRIALS
        last = config.steps - 1
        self.extra = (np.array([0, 0, last, last // 2, min(1, last), last]),) * extras
        self.values: list[float] = []
        self.uses_jax = False
        self._objective, self._needs_jax = objective, False

    def call(self) -> None:
        """Make the next one."""
        index = len(self.values)
        extra = (int(times[index]) for times in self.extra)
        rest = self._objective.arguments_of(int(self.runs[index]))
        try:
            value = self._value((self.points[index].copy(), *extra, *rest))
        except Exception as error:  # if the fault is the function's own, the search will meet it
            raise _UnfitError(f"a trial call of fun raised {type(error).__name__}") from error
        self.uses_jax |= isinstance(value, jax.Array)
        self.values.append(real_value(value))

    def _value(self, inputs: tuple[Any, ...]) -> Any:
        if not self._needs_jax:
            try:
                return self._objective.fun(*inputs)
            except AttributeError as error:
                if not hasattr(jax.Array, error.name or ""):  # such as `x.at`
                    raise
        self._needs_jax = True
        return self._objective.fun(*map_leaves(_as_jax, inputs))


def _as_jax(leaf: Any) -> Any:
    return jnp.asarray(leaf) if is_traced(leaf) else leaf


def _verified(objective: Objective, config: Config, extras: int) -> Traced:
    trials = _Trials(objective, config, extras)
    trials.call()  # this one may fill caches and lazy attributes
    before = Snapshot(objective.fun, objective.args)
    trials.call()
    # A counter in JAX code is taken as it is under `jax.jit`: it counts traces.
    changes = before.changes()
    if changes and not (trials.uses_jax and all(isinstance(new, int | None) for new in changes)):
        raise _UnfitError("fun changes some state, such as a list or a random generator")
    traced, handlers = _traced(objective, config, extras)
    if handlers.present and not trials.uses_jax:
        raise _UnfitError("fun has a try statement, whose errors a compiled program cannot raise")
    # JAX code computes the same way traced or not, and is slow to call plainly.
    while len(trials.values) < (2 + extras if trials.uses_jax else MOST_TRIALS):
        trials.call()
    if not _agrees(traced, trials):
        raise _UnfitError("the traced program of fun gave other values than plain calls did")
    return traced


def _traced(objective: Objective, config: Config, extras: int) -> tuple[Traced, Handlers]:
    try:
        with watching_handlers() as handlers:
            was_single = getattr(objective.fun, "single", False)
            traced = trace(objective, len(config.low), extras)
    except Exception as error:
        raise _UnfitError(f"JAX cannot trace fun: {type(error).__name__}") from error
    if getattr(objective.fun, "single", False) != was_single:
        return _traced(objective, config, extras)  # the errors seen were those of the 64-bit try
    if handlers.caught:
        raise _UnfitError(f"fun caught an error while it was traced: {handlers.caught}")
    return traced, handlers


def _agrees(traced: Traced, trials: _Trials) -> bool:
    """Whether the values are the same, but for the rounding of another order of operations."""
    plain, own = np.array(trials.values), [leaf[trials.runs] for leaf in traced.own]
    with precision_for_callbacks(traced.program):
        values = _values(traced.program)(trials.points, trials.extra, own, traced.shared)
        compiled = np.asarray(values, float)[: len(plain)]
    eps = np.finfo(np.float32 if traced.program.narrow else values.dtype).eps
    slack = np.sqrt(max(traced.program.rounding, float(eps)))
    finite = plain[np.isfinite(plain)]
    # A large constant term must not hide a difference in the part that varies.
    varying = np.ptp(finite) if len(finite) > 1 else np.inf
    with np.errstate(invalid="ignore"):
        allowed = slack * np.minimum(np.abs(plain), varying) + 64 * slack**2 * np.abs(plain)
        near = np.isfinite(plain) & (np.abs(compiled - plain) <= allowed)
    return bool(np.all(near | (compiled == plain) | (np.isnan(compiled) & np.isnan(plain))))


@functools.lru_cache(maxsize=32)
def _values(program: Program) -> Any:
    def one(x: Array, extra: tuple[Array, ...], own: list[Array], shared: list[Array]) -> Array:
        return program(x, *extra, *own, *shared)

    return jax.jit(jax.vmap(one, in_axes=(0, 0, 0, None)))
