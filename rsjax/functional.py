"""The search as pure functions, for use inside your own `jit`, `vmap` and `scan`.

They compute at JAX's current precision, so wrap them in `with jax.enable_x64(True):` for float64.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from rsjax._core.algorithm import ANNOUNCED, ROOTS, STATIC, Algorithm
from rsjax._core.config import Config
from rsjax._core.dynamic import tracking
from rsjax._core.evaluations import first, told_shape
from rsjax._core.loop.state import State, Status
from rsjax._ops.control import when
from rsjax._ops.strictness import lenient
from rsjax._problem import checks
from rsjax._problem.returns import require_equations
from rsjax._problem.settings import MOST_MINIMA, configure, naming_of, objective_of
from rsjax._runtime.compiled import embedded

__all__ = [
    "Config",
    "State",
    "Status",
    "announce_change",
    "ask",
    "configure",
    "enlarge",
    "init",
    "minima",
    "run",
    "status",
    "tell",
]

_blank = jax.jit(lambda algorithm, *inputs: algorithm.blank(*inputs), static_argnums=0)


@lenient()
def init(config: Config, key: Array) -> Any:
    """A search with its first batch ready. `key` is a JAX random key."""
    if not hasattr(key, "dtype") or (key.shape != (2,) and jnp.issubdtype(key.dtype, jnp.number)):
        raise TypeError(
            f"key must be a JAX key, such as jax.random.key(0); got {checks.shown(key)}"
        )
    key = key if jnp.issubdtype(key.dtype, jnp.number) else jax.random.key_data(key)[:2]
    return _begun(config.unnamed, _blank(_algorithm(config), config.unnamed, key))


@lenient()
def ask(config: Config, state: Any, args: tuple[Any, ...] = ()) -> tuple[Array, Array]:
    """(rows, D) points in the box, and the (rows,) mask of those that are charged and read.

    The mask leaves out infeasible points, and is all false unless the `status` is RUNNING. The
    `args` are for the constraints.
    """
    batch = _algorithm(config).ask(config, state)
    mask = batch.mask & _running(config, state)
    if batch.room is not None:
        mask = first(mask & (_margins(config, batch.points, args)[:, 0] == 0), batch.room)
    return naming_of(config).completed(batch.points), mask


@lenient()
def tell(config: Config, state: Any, values: ArrayLike, args: tuple[Any, ...] = ()) -> Any:
    """Take a value, or a row of residuals, for each row that `ask` gave with the same `args`.

    Unless the search is running, nothing changes.
    """
    if config.jac:
        raise ValueError("tell takes no derivatives: use run, or configure with no jac")
    rows = jnp.asarray(values)
    if rows.shape[:1] != (config.slots,) or rows.ndim > 1 + (config.equations > 0):
        raise ValueError(
            f"values must have shape ({config.slots},{' equations' * (config.equations > 0)}), "
            f"one for each row that ask gave, masked or not; got {rows.shape}"
        )
    if config.equations:
        rows = rows.reshape(config.slots, -1)
        config, state = _with_equations(config, state, rows.shape[1])
    if config.callables.constraints:
        points = _algorithm(config).ask(config, state).points
        rows = jnp.column_stack([rows, _margins(config, points, args)])
    return _told(config.unnamed, state, rows)


def run(config: Config, fun: Callable[..., Any], state: Any, args: tuple[Any, ...] = ()) -> Any:
    """Ask, evaluate `fun(x, *args)` and tell, in a `lax.while_loop` for as long as it runs.

    Under `vmap` a CPU takes the runs in turn, and a GPU takes them all in one kernel.
    """
    objective = objective_of(config, fun, args)
    with lenient():
        evaluator, data = embedded.evaluator_of(objective, len(config.low))
        if config.equations:
            config, state = _with_equations(config, state, evaluator.size)
        return embedded.run(_algorithm(config), config.unnamed, evaluator, data, state)


@lenient()
def announce_change(config: Config, state: Any) -> Any:
    """Begin a time step, with a new `budget`, from a forecast of where the minima have gone."""
    if not config.tracking:
        raise ValueError("announce_change needs a search that was configured with tracking=True")
    return _changed(config.unnamed, state)


@lenient()
def status(config: Config, state: Any) -> Array:
    """Whether the search goes on, and if not, why: a `Status`, as an integer array."""
    return _algorithm(config).status(config, state)


@lenient()
def minima(config: Config, state: Any) -> tuple[Array, Array, Array]:
    """(capacity, D) points, their values and a mask, with the minima first, from the best."""
    archive, config = state.archive, config.seen_by(_algorithm(config).search(state).stats)
    values = jnp.where(archive.live, archive.values + archive.luck, jnp.inf)
    order = jnp.argsort(values)
    points = naming_of(config).completed(config.in_box(archive.points[order]))
    return points, values[order], archive.live[order]


@lenient()
def enlarge(config: Config, state: Any, capacity: int) -> tuple[Config, Any]:
    """The same search with a larger archive, which goes on as if it had always had it."""
    capacity = checks.integer("capacity", capacity, config.capacity, MOST_MINIMA)
    config = dataclasses.replace(config, capacity=capacity)
    sized = dataclasses.replace(config, equations=_equations(config, state))
    return config, _algorithm(config).enlarge(sized, state)


def _algorithm(config: Config) -> Algorithm:
    return ANNOUNCED if config.tracking else ROOTS if config.of_roots else STATIC


def _running(config: Config, state: Any) -> Array:
    return status(config, state) == Status.RUNNING.value


def _margins(config: Config, points: Array, args: Any) -> Array:
    return jax.vmap(lambda x: config.callables.constraints(x, *checks.arguments(args)))(points)


def _equations(config: Config, state: Any) -> int:
    return config.equations and state.restart.end.noise.shape[-1]


def _with_equations(config: Config, state: Any, count: int) -> tuple[Config, Any]:
    """A search for roots assumes one equation, until the residuals show how many there are."""
    before = _equations(config, state)
    require_equations(count, before if before > 1 else None)
    config = dataclasses.replace(config, equations=count)
    return config, state if count == before else ROOTS.enlarge(config, state)


@jax.jit
def _told(config: Config, state: Any, rows: Array) -> Any:
    def told(config: Config, state: Any, rows: Array) -> Any:
        tell = partial(_algorithm(config).tell, config, rows=rows)
        return when(_running(config, state), tell, state)

    return embedded.step(told, config, state, rows)


def _begun(config: Config, state: Any) -> Any:
    """A blank state has an empty batch, so its first step reads no value."""
    return _told(config, state, jnp.zeros(told_shape(config, config.slots)))


@jax.jit
def _changed(config: Config, state: Any) -> Any:
    # Before the first evaluation nothing has changed, and `x0` still stands.
    return when(
        state.evaluations > 0, lambda old: _begun(config, tracking.after_change(config, old)), state
    )
