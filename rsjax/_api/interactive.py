"""Ask and tell, for objectives that rsjax cannot call: `Optimizer` and `Tracker`."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from rsjax._api.report import summarise
from rsjax._api.result import Result
from rsjax._core.config import Config
from rsjax._core.dynamic import tracking
from rsjax._core.loop.state import Status
from rsjax._core.machine import LIVE, STATIC, Machine
from rsjax._core.method import Method
from rsjax._problem import checks
from rsjax._problem.settings import configure, configure_tracking, naming_of, restricted
from rsjax._problem.variables import Bounds, parse
from rsjax._runtime.programs import small_program
from rsjax._runtime.python.stepper import Stepper
from rsjax._runtime.runs import Runs, start
from rsjax._runtime.storage import checkpoint

_SHORTEST_CALM = 5  # batches between changes, on average, in which a minimum might be found


@small_program
def _after_change(_: Machine, config: Config, state: Any) -> Any:
    return tracking.after_change(config, state)


class _Interactive:
    _machine: ClassVar[Machine]

    def __init__(self, config: Config, seed: int, constraints: Any, x0: Any) -> None:
        config, self._constraints = restricted(config, constraints, x0)
        with jax.enable_x64(True):
            self._take(start(self._machine, config, [checks.seed(seed)]), asked=False)

    @property
    def done(self) -> bool:
        """Whether the search is over."""
        if self._stepper.status == Status.ARCHIVE_FULL:
            with jax.enable_x64(True):
                self._take(self._runs(), asked=False)
        return not self._stepper.running

    def ask(self) -> Any:
        """The (k, D) points to evaluate next; k varies. Until `tell`, it gives the same ones.

        With named variables they are a list of dicts, and with `Like` of pytrees. All are feasible.
        """
        if self.done:
            raise RuntimeError(
                "ask() was called after the search ended: check `done`, then call result()"
            )
        self._asked = True
        points, naming = self._stepper.points, naming_of(self._config)
        return list(map(naming, points)) if naming.names else naming(points)

    def tell(self, values: ArrayLike) -> None:
        """Give the value of each point asked, in order. Use NaN for one that failed."""
        if not self._asked:
            raise RuntimeError(
                "tell() has no points to take values for: call ask() before each tell()"
            )
        try:
            array = np.asarray(values)
        except ValueError:
            array = np.asarray(None)
        if array.dtype.kind not in "biuf":
            raise TypeError(
                f"values must be real numbers, with NaN for a failure; got {checks.shown(values)}"
            )
        if array.ndim > 1 and array.size != len(array):
            raise ValueError(f"values must have one number for each point, got shape {array.shape}")
        with jax.enable_x64(True):
            self._stepper.tell(array.ravel())
            self._asked = False

    def save(self, path: checkpoint.StrPath) -> None:
        """Write a checkpoint, atomically. Points that were asked can be told after `load`."""
        shaped = self._config.form is not None
        checkpoint.save(path, self._runs(), {"asked": self._asked, "shaped": shaped})

    @classmethod
    def load(
        cls, path: checkpoint.StrPath, *, constraints: Any = None, bounds: Bounds | None = None
    ) -> Self:
        """The search that was saved at `path`.

        A file holds no code. So give its constraints, and its bounds if they hold a `Like`.
        """
        runs, notes = checkpoint.load(path, cls._machine)
        if "asked" not in notes:
            raise ValueError(
                f"the checkpoint {path} is from `minimize`: pass it there as checkpoint="
            )
        if notes.get("shaped"):
            naming = None if bounds is None else parse(bounds)[1]
            if naming is None or naming.names != runs.config.names:
                raise ValueError(f"the search in {path} has a Like in its bounds: pass the same")
            runs = runs._replace(config=dataclasses.replace(runs.config, form=naming.form))
        search = cls.__new__(cls)
        config, search._constraints = restricted(runs.config, constraints, None)
        if checkpoint.described(config) != checkpoint.described(runs.config):
            had = "constraints: pass the same ones" if runs.config.constrained else "no constraints"
            raise ValueError(f"the search in {path} has {had}")
        with jax.enable_x64(True):
            search._take(runs._replace(config=config), asked=notes["asked"])
        return search

    def _take(self, runs: Runs, *, asked: bool) -> None:
        runs = runs.with_room()
        self._config, self._asked = runs.config, asked
        self._stepper = Stepper(self._machine, runs.config, runs.state(0), self._constraints)

    def _current(self) -> Runs:
        with jax.enable_x64(True):
            return self._runs().with_room()

    def _runs(self, state: Any = None) -> Runs:
        state = self._stepper.state if state is None else state
        return Runs(self._machine, self._config, jax.tree.map(lambda a: np.asarray(a)[None], state))


class Optimizer(_Interactive):
    """`minimize` turned inside out, for a simulator, a cluster or a lab. It has its settings.

    Example:
        >>> import rsjax
        >>> search = rsjax.Optimizer([(-2, 2)] * 2, budget=2_000)
        >>> while not search.done:
        ...     search.tell([(x**2 - 1) ** 2 + y**2 for x, y in search.ask()])
        >>> sorted(search.result().minima[:, 0].round(3).tolist())
        [-1.0, 1.0]
    """

    _machine = STATIC

    def __init__(
        self,
        bounds: Bounds,
        *,
        budget: int | None = None,
        seed: int = 0,
        tol: float | None = None,
        method: str | Method | None = None,
        within: float = 0.0,
        max_minima: int | None = None,
        constraints: Any = None,
        x0: Any = None,
        parallel: int = 1,
    ) -> None:
        config = configure(
            bounds,
            budget=budget,
            tol=tol,
            within=within,
            max_minima=max_minima,
            method=method,
            parallel=parallel,
        )
        super().__init__(config, seed, constraints, x0)

    def result(self) -> Result:
        """What has been found so far. It can be called at any time."""
        runs = self._current()
        return summarise(runs.config, runs.state(0), self._stepper.evaluations, runs.status[0])


class Tracker(_Interactive):
    """`track` turned inside out, for a live system. It has no budget, and goes on while you ask.

    Args:
        detect: Whether to look out for changes by evaluating known points again. Turn it off if
            you announce every change, and no evaluation is spent on that.

    The other arguments are those of `track`.
    """

    _machine = LIVE

    def __init__(
        self,
        bounds: Bounds,
        *,
        seed: int = 0,
        tol: float | None = None,
        method: str | Method | None = None,
        within: float = 0.0,
        noise: float = 0.0,
        detect: bool = True,
        constraints: Any = None,
        x0: Any = None,
        parallel: int = 1,
    ) -> None:
        config = configure_tracking(
            bounds,
            steps=1,
            budget=checks.MOST_EVALUATIONS,
            tol=tol,
            within=within,
            noise=noise,
            method=method,
            detect=detect,
            parallel=parallel,
        )
        super().__init__(config, seed, constraints, x0)

    @property
    def changes(self) -> int:
        """How many changes have been noticed or announced."""
        return int(np.asarray(self._stepper.state.changes))

    def announce_change(self) -> None:
        """Say that the landscape has changed. Points that were asked and not told are withdrawn."""
        with jax.enable_x64(True):
            state = _after_change(LIVE, self._config, self._stepper.state)
            self._take(self._runs(state), asked=False)

    def result(self) -> Result:
        """The minima found since the last change. Its `nfev` counts from the very start."""
        runs = self._current()
        config = dataclasses.replace(runs.config, guesses=None) if self.changes else runs.config
        held, spent = runs.state(0).search, self._stepper.evaluations
        restless = self.changes > 2 + spent / (_SHORTEST_CALM * config.rows) and config.detect
        return summarise(config, held, spent, runs.status[0], restless=restless)
