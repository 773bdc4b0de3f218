"""The kinds of search, behind the one interface that the runtime uses."""

import abc
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._core import calls, portfolios
from rsjax._core.config import Config
from rsjax._core.dynamic import clock, tracking
from rsjax._core.dynamic.tracking import ChangeDetector
from rsjax._core.evaluations import Batch, keys_for
from rsjax._core.loop import parallel, step
from rsjax._core.loop.portfolio import Portfolio
from rsjax._core.loop.state import Stage, State, Status, blank_state, status
from rsjax._ops.control import extended


@dataclasses.dataclass(frozen=True)
class Algorithm(abc.ABC):
    """Pure functions over one type of state, which has `evaluations` and an `archive`."""

    name: str
    portfolio: Callable[[Config], Portfolio]
    timed: ClassVar[bool] = False  # whether the objective gets the time after the point

    @abc.abstractmethod
    def blank(self, config: Config, key: Array) -> Any:
        """A state before its first step. Its batch may be empty."""

    @abc.abstractmethod
    def ask(self, config: Config, state: Any, /) -> Batch:
        """The points to evaluate next."""

    @abc.abstractmethod
    def status(self, config: Config, state: Any, /) -> Array:
        """A `Status`, as an integer array."""

    @abc.abstractmethod
    def search(self, state: Any, /) -> State:
        """The search that a state is, or holds."""

    @abc.abstractmethod
    def with_search(self, state: Any, search: State, /) -> Any:
        """The state with another in the place of its `search`."""

    @abc.abstractmethod
    def learn(self, config: Config, portfolio: Portfolio, state: Any, rows: Array, /) -> Any:
        """The first stage of a step, which takes the values of what `ask` gave."""

    def decide(self, portfolio: Portfolio, state: Any) -> Any:
        """The second, which changes nothing unless the state `is_undecided`."""
        return self.with_search(state, step.decide(portfolio, self.search(state)))

    @abc.abstractmethod
    def prepare(self, config: Config, portfolio: Portfolio, state: Any, /) -> Any:
        """The third, which gets the next batch ready unless it is, or the state `is_undecided`."""

    def is_undecided(self, state: Any) -> Array:
        """Whether a solver has stopped, and the outer loop has yet to say what follows."""
        return self.search(state).highest_stage == Stage.STOPPED

    @partial(jax.jit, static_argnums=0)  # so that it is traced once for all objectives
    def tell(self, config: Config, state: Any, rows: Array) -> Any:
        """A whole step."""
        portfolio = self.portfolio(config)
        state = self.decide(portfolio, self.learn(config, portfolio, state, rows))
        return self.prepare(config, portfolio, state)

    def is_going(self, config: Config, until: Array | int, state: Any) -> Array:
        """Whether the search is neither over nor paused, and has not spent `until` evaluations."""
        return (self.status(config, state) == Status.RUNNING.value) & (state.evaluations < until)

    def run(self, config: Config, fun: Callable[..., Array], state: Any, until: Any) -> Any:
        """Step for as long as the search `is_going`."""
        return self.run_on(config, partial(calls.as_needed, config, fun), state, until)

    def run_on(self, config: Config, told: Callable[[Batch], Array], state: Any, until: Any) -> Any:
        """The same, with a function of a whole batch."""

        def advance(state: Any) -> Any:
            return self.tell(config, state, told(self.ask(config, state)))

        return lax.while_loop(partial(self.is_going, config, until), advance, state)

    def enlarge(self, config: Config, state: Any) -> Any:
        """The same state, padded to the larger sizes of `config`."""
        return extended(state, self.blank(config, jnp.zeros(2, jnp.uint32)))


class Static(Algorithm):
    """The search of a landscape that stands still."""

    ask = staticmethod(step.ask)
    status = staticmethod(status)

    def blank(self, config: Config, key: Array) -> State:
        portfolio = self.portfolio(config)
        return parallel.widened(portfolio.problem, blank_state(portfolio, key))

    def search(self, state: State) -> State:
        return state

    def with_search(self, state: State, search: State) -> State:
        return search

    def learn(self, config: Config, portfolio: Portfolio, state: State, rows: Array) -> State:
        return step.learn(portfolio, state, rows)

    def prepare(self, config: Config, portfolio: Portfolio, state: State) -> State:
        return step.prepare(portfolio, state)


class Live(Algorithm):
    """Tracking of changes that may come at any time."""

    blank = staticmethod(tracking.blank)
    ask = staticmethod(tracking.ask)
    status = staticmethod(tracking.status)
    search = staticmethod(tracking.search_of)
    with_search = staticmethod(tracking.with_search)
    learn = staticmethod(tracking.learn)
    prepare = staticmethod(tracking.prepare)


class Announced(Algorithm):
    """Tracking by a caller who announces each change, with `budget` evaluations after each."""

    blank = staticmethod(tracking.blank)
    search = staticmethod(tracking.search_of)
    with_search = staticmethod(tracking.with_search)
    prepare = staticmethod(tracking.prepare)

    def ask(self, config: Config, state: ChangeDetector) -> Batch:
        # The keys must not repeat after a change, so they go by the count from the very start.
        batch = step.ask(config, state.search)
        keys = keys_for(config, state.search.stream, state.evaluations, len(batch.mask))
        return batch._replace(keys=keys)

    def status(self, config: Config, state: ChangeDetector) -> Array:
        return status(config, state.search)

    def learn(
        self, config: Config, portfolio: Portfolio, state: ChangeDetector, rows: Array
    ) -> ChangeDetector:
        search = step.learn(portfolio, state.search, rows)
        spent = search.evaluations - state.search.evaluations
        return state._replace(search=search, evaluations=state.evaluations + spent)


class Clocked(Algorithm):
    """Tracking of a landscape that changes after every `budget` evaluations."""

    timed = True
    blank = staticmethod(clock.blank)
    ask = staticmethod(clock.ask)
    status = staticmethod(clock.status)
    search = staticmethod(clock.search_of)
    with_search = staticmethod(clock.with_search)
    learn = staticmethod(clock.learn)
    prepare = staticmethod(clock.prepare)


STATIC = Static("static", portfolios.minima)
ROOTS = Static("root", portfolios.roots)
FITS = Static("fit", portfolios.minima)
LIVE = Live("live", portfolios.moving_minima)
ANNOUNCED = Announced("announced", portfolios.moving_minima)
CLOCKED = Clocked("clocked", portfolios.moving_minima)
ALGORITHMS = (STATIC, ROOTS, FITS, LIVE, CLOCKED)
