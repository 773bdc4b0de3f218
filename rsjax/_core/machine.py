"""The kinds of search, behind the one interface that the drivers use."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rsjax._core.config import Config
from rsjax._core.dynamic import clock, tracking
from rsjax._core.roots import search as roots
from rsjax._core.search import lockstep, loop, state
from rsjax._core.search.state import Batch
from rsjax._ops.control import extended


class Machine(NamedTuple):
    """Pure functions over one type of state, which has `evaluations` and an `archive`."""

    name: str
    blank: Callable[[Config, Array], Any]  # its first batch may be empty
    ask: Callable[[Config, Any], Batch]
    tell: Callable[[Config, Any, Array], Any]
    status: Callable[[Config, Any], Array]
    lockstep: Callable[..., Any] | None = None  # the form of `run` for a `vmap`, if it has one
    extras: int = 0  # how many things the objective gets between the point and the user's args

    def run(
        self, config: Config, fun: Callable[..., Array], state: Any, until: Any, told: Any = None
    ) -> Any:
        """`loop.run` for this kind of search."""
        return loop.run(
            config, fun, state, until, told, ask=self.ask, tell=self.tell, status=self.status
        )

    def enlarge(self, config: Config, state: Any) -> Any:
        """The same state, padded to the larger sizes of `config`."""
        return extended(state, self.blank(config, jnp.zeros(2, jnp.uint32)))


STATIC = Machine("static", state.blank_state, loop.ask, loop.tell, state.status, lockstep.run)
CLOCKED = Machine(
    "clocked", clock.blank, clock.ask, clock.tell, clock.status, clock.run_in_lockstep, 1
)
LIVE = Machine("live", tracking.blank, tracking.ask, tracking.tell, tracking.status)
ROOTS = Machine("root", roots.blank, roots.ask, roots.tell, state.status)
