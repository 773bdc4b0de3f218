"""The kinds of search, behind the one interface that the runtime uses."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rsjax._core import calls, recipes
from rsjax._core.config import Config
from rsjax._core.dynamic import clock, tracking
from rsjax._core.evaluations import Batch, told_shape
from rsjax._core.loop import lockstep, parallel, step
from rsjax._core.loop.recipe import Recipe
from rsjax._core.loop.state import State, Status, blank_state, status
from rsjax._ops.control import extended

RecipeFor = Callable[[Config], Recipe]


class Machine(NamedTuple):
    """Pure functions over one type of state, which has `evaluations` and an `archive`."""

    name: str
    blank: Callable[[Config, Array], Any]  # its first batch may be empty
    ask: Callable[[Config, Any], Batch]
    tell: Callable[[Config, Any, Array], Any]
    status: Callable[[Config, Any], Array]
    lockstep: Callable[..., Any] | None = None  # the form of `run` for a `vmap`, if it has one
    extras: int = 0  # how many things the objective gets between the point and the user's args

    @classmethod
    def of(cls, name: str, recipe: RecipeFor) -> "Machine":
        """The search of a landscape that stands still, by the recipe for its configuration."""
        blank, tell, in_lockstep = (
            _ByRecipe(each, recipe) for each in (_blank, _tell, _in_lockstep)
        )
        return cls(name, blank, step.ask, tell, status, in_lockstep)

    def is_going(self, config: Config, until: Array | int, state: Any) -> Array:
        """Whether the search is neither over nor paused, and has not spent `until` evaluations."""
        return (self.status(config, state) == Status.RUNNING.value) & (state.evaluations < until)

    def run(
        self, config: Config, fun: Callable[..., Array], state: Any, until: Any, told: Any = None
    ) -> Any:
        """Step for as long as the search `is_going`.

        `told` is a flag and the values of the pending batch. If it is set, those come first.
        """
        is_told, values = told or (jnp.array(False), None)

        def advance(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            is_told, state = carry
            batch = self.ask(config, state)
            given = jnp.zeros(told_shape(config, len(batch.mask))) if values is None else values
            rows = calls.as_needed(config, fun, batch, ~is_told, given)
            return jnp.array(False), self.tell(config, state, rows)

        return lax.while_loop(
            lambda carry: carry[0] | self.is_going(config, until, carry[1]),
            advance,
            (is_told, state),
        )[1]

    def run_for_vmap(
        self, config: Config, fun: Callable[..., Array], state: Any, until: Any
    ) -> Any:
        """As `run`, in lockstep if this search has that form."""
        return (self.lockstep or self.run)(config, fun, state, until)

    def enlarge(self, config: Config, state: Any) -> Any:
        """The same state, padded to the larger sizes of `config`."""
        return extended(state, self.blank(config, jnp.zeros(2, jnp.uint32)))


@dataclasses.dataclass(frozen=True)
class _ByRecipe:
    """As `functools.partial`, but a copy is equal to it and so shares its compiled programs."""

    function: Callable[..., Any]
    recipe: RecipeFor

    def __call__(self, *arguments: Any) -> Any:
        return self.function(self.recipe, *arguments)


def _blank(recipe: RecipeFor, config: Config, key: Array) -> State:
    parts = recipe(config)
    return parallel.widened(parts.problem, blank_state(parts, key))


def _tell(recipe: RecipeFor, config: Config, state: State, rows: Array) -> State:
    return step.tell(recipe(config), state, rows)


def _in_lockstep(
    recipe: RecipeFor, config: Config, fun: Callable[..., Array], state: State, until: Any
) -> State:
    machine, parts = Machine.of("", recipe), recipe(config)
    if not all(solver.has_lockstep_form for solver in parts.solvers.values()):
        return machine.run(config, fun, state, until)

    def learn(state: State) -> State:
        return step.learn(parts, state, calls.all_at_once(config, fun, step.ask(config, state)))

    return lockstep.advance(
        parts, lockstep.Holder(partial(machine.is_going, config, until), learn), state
    )


STATIC = Machine.of("static", recipes.minima)
ROOTS = Machine.of("root", recipes.roots)
LIVE = Machine("live", tracking.blank, tracking.ask, tracking.tell, tracking.status)
CLOCKED = Machine(
    "clocked", clock.blank, clock.ask, clock.tell, clock.status, clock.run_in_lockstep, 1
)
MACHINES = (STATIC, ROOTS, LIVE, CLOCKED)
