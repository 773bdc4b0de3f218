"""The loop on the host that all drivers share.

It advances the runs a fraction of a second at a time. In between it enlarges archives, shows
progress, saves checkpoints and answers Ctrl-C. Results do not depend on where it pauses.
"""

import contextlib
import dataclasses
import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from tqdm import tqdm

from rsjax._core.config import Config
from rsjax._core.loop.state import Status
from rsjax._core.machine import Machine
from rsjax._problem.objective import Objective
from rsjax._problem.plain import Plain
from rsjax._problem.tracing.comparison import DisagreementError
from rsjax._problem.tracing.path import Path, choose_path
from rsjax._problem.tracing.program import precision_for_callbacks, trace
from rsjax._runtime import answers, devices, hosts
from rsjax._runtime.compiled.engines import Engine, LockstepEngine, SerialEngine
from rsjax._runtime.execution import Execution
from rsjax._runtime.python.engine import PythonEngine
from rsjax._runtime.python.workers import OutOfTimeError, evaluator
from rsjax._runtime.runs import Runs, start
from rsjax._runtime.storage.keeper import Keeper

_STRETCH_SECONDS = 0.5
_CALLBACK_BATCHES = 10  # fixed, so that stopping from a callback is repeatable
_EARLY = 0.02  # of the budget, after which a compiled objective is first checked

Report = TypeVar("Report")


class Outcome(NamedTuple):
    """How far a search has come."""

    runs: Runs
    ending: str | None  # why the runs were cut short, if they were
    path: Path
    remark: str = ""  # on the checkpoint, for the result's message


def drive(
    machine: Machine,
    config: Config,
    objective: Objective,
    seeds: Sequence[int],
    execution: Execution,
    report: Callable[[Outcome], Report],
) -> Report:
    """Run a search for each seed, and `report` on them.

    Whatever is raised on the way carries the report so far as its `partial_result`.
    """
    if objective.vectorized and execution.workers != 1:
        raise ValueError("vectorized=True makes one call for a batch: drop it or workers")
    count = len(seeds)
    if execution.across_hosts:
        mine = hosts.share(count)
        seeds, objective = [seeds[run] for run in mine], objective.select(mine)
    search = _Search(machine, config, objective, seeds, execution, report)
    with jax.enable_x64(execution.double):
        try:
            outcome = search.by(search.chosen_path())
        except DisagreementError as disagreement:
            outcome = search.by(search.second_path(disagreement))
        if execution.across_hosts:
            path = outcome.path
            ending, reason, remark = hosts.agreed(
                outcome.ending or "", "" if path.traced else path.reason, outcome.remark
            )
            runs = hosts.gather(outcome.runs, count)
            outcome = Outcome(runs, ending or None, Path(None, reason) if reason else path, remark)
        return report(outcome)


@dataclasses.dataclass
class _Search(Generic[Report]):
    """The runs of this process. It is made in the caller's precision mode."""

    machine: Machine
    config: Config
    objective: Objective
    seeds: Sequence[int]
    execution: Execution
    report: Callable[[Outcome], Report]

    def __post_init__(self) -> None:
        self._deadline = time.monotonic() + (self.execution.time_limit or math.inf)
        self._plain = Plain(self.objective, self.config)
        notes = {"seeds": list(self.seeds), "dtype": np.dtype(self.execution.dtype).name}
        self._keeper = Keeper(self.execution.checkpoint, self.machine, self.objective, notes)

    def chosen_path(self) -> Path:
        """Trial calls are charged, so a search that resumes makes none that it can do without."""
        config, jit, polish = self.config, self.execution.jit, self.execution.polish
        if jit is None and not polish and (reason := self._keeper.reason_for_python(config)):
            return choose_path(self._plain, self.machine.extras, jit=False)._replace(reason=reason)
        path = choose_path(
            self._plain,
            self.machine.extras,
            jit=jit,
            runs=len(self.seeds),
            evaluations=math.inf if polish else len(self.seeds) * config.steps * config.budget,
            most_calls=self._keeper.room_for_trials(config),
        )
        if polish and path.traced is None:
            raise ValueError(
                f"polish=True needs gradients, so a fun that is compiled, but {path.reason}: "
                "write it with jax.numpy, or leave polish out"
            )
        if polish:  # if it has no gradient, that shows now and not after the search
            trace(self.objective, len(config.low), 0, gradient=True)
        return path

    def second_path(self, disagreement: DisagreementError) -> Path:
        """The path on which to begin again, after the program has proved to be another function."""
        plain, function = self._plain, disagreement.function
        insisted = self.execution.jit or self.execution.polish
        narrower = plain.uses_jax and self.execution.double and not plain.double
        spent = max(plain.calls.values(), default=0) >= self.config.budget
        if (not narrower or function.double is not None) if insisted else spent:
            disagreement.add_note("rsjax: try jit=False")
            raise disagreement
        if plain.uses_jax or function is not self.objective.fun:
            function.double = plain.double
        self._keeper.forget()
        return self.chosen_path() if insisted else Path(None, str(disagreement))

    def by(self, path: Path) -> Outcome:
        """Take the runs to their end, or until they are cut short."""
        runs = self._begun(path)
        with self._engine(runs, path) as engine:

            def so_far(ending: str | None = None) -> Outcome:
                return Outcome(engine.runs, ending, path, self._keeper.remark)

            try:
                try:
                    ending = self._supervise(engine, path, so_far)
                finally:
                    self._keeper.save(engine.runs, last=True)
                self._check(engine.runs, path, early=False)
            except DisagreementError:
                raise
            except BaseException as error:
                _attach(
                    error, self.report(so_far(f"{type(error).__name__} interrupted the search"))
                )
                raise
            return so_far(ending)

    def _begun(self, path: Path) -> Runs:
        """New runs or the saved ones, which have paid for any plain calls that their fun sees."""
        config, traced = self.config, path.traced
        if traced is not None:
            equations = traced.program.size if self.objective.residuals else 0
            config = dataclasses.replace(
                config, rounding=traced.program.rounding, equations=equations
            )
        fresh = start(self.machine, config, self.seeds)
        runs = self._keeper.resume(fresh, path, self.execution)
        return runs if traced else runs.charged(self._plain.calls, self._plain.jac_calls)

    @contextlib.contextmanager
    def _engine(self, runs: Runs, path: Path) -> Iterator[Engine]:
        execution, traced = self.execution, path.traced
        if traced is None:
            workers = evaluator(execution.workers, self.objective, self._deadline)
            with contextlib.nullcontext() if execution.workers == 1 else workers as pool:
                yield PythonEngine(runs, self.objective, pool, self._deadline)
            return
        where = execution.devices or devices.chosen(runs.size, runs.config, traced.program.cost)
        with precision_for_callbacks(traced.program):
            if devices.takes_lockstep(where[0].platform):
                yield LockstepEngine(runs, traced, where, execution.batch_size)
            else:
                yield SerialEngine(runs, traced, where[0], may_borrow=execution.jit is None)

    def _supervise(self, engine: Engine, path: Path, so_far: Callable[[], Outcome]) -> str | None:
        """Advance the runs to their end and return None, or cut them short and say why."""
        callback, early = self.execution.callback, int(_EARLY * self.config.budget)
        unchecked = path.traced is not None and engine.runs.states.evaluations.max() < early
        with (
            _progress_bar(engine.runs, self.execution.progress) as bar,
            contextlib.suppress(OutOfTimeError),
        ):
            for runs in _stretches(engine, early * unchecked, steady=callback is not None):
                if unchecked and runs.states.evaluations.max() >= early:
                    self._check(runs, path, early=True)
                    unchecked = False
                bar.update(int(runs.states.evaluations.sum()) - bar.n)
                self._keeper.save(runs)
                if callback is not None and _asks_to_stop(callback, self.report(so_far())):
                    return "the callback stopped the search"
                if time.monotonic() > self._deadline:
                    break
            else:
                return None
        return "the time limit is reached"

    def _check(self, runs: Runs, path: Path, *, early: bool) -> None:
        if path.traced is not None:
            insisted = self.execution.jit is True
            answers.check_program(self._plain, path.traced, runs, early=early, insisted=insisted)


def _stretches(engine: Engine, pause: int, *, steady: bool) -> Iterator[Runs]:
    """The runs after each stretch of work, until all have ended. One stretch ends at `pause`."""
    slots = engine.runs.config.slots
    stride = slots * (_CALLBACK_BATCHES if steady else 1)
    engine.runs = engine.runs.with_room()
    while np.any(going := engine.runs.status == Status.RUNNING):
        began, least = time.monotonic(), int(engine.runs.states.evaluations[going].min())
        engine.advance(min(least + stride, pause if least < pause else 2**31 - 1))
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
