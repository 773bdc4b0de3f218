"""A user's objective and its arguments, and calling it from Python."""

import copy
import dataclasses
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rsjax._problem import checks, returns
from rsjax._problem.constraints import Constraints
from rsjax._problem.variables import Naming


@dataclasses.dataclass(frozen=True)
class Objective:
    """`fun(x, *extra, *args, *batched_args)`."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    batched_args: tuple[Any, ...] = ()
    naming: Naming = dataclasses.field(default_factory=Naming)
    constraints: Constraints | None = None
    vectorized: bool = False  # whether `fun` takes rows of points, and of `batched_args`
    residuals: bool = False  # whether it gives a vector that is to vanish

    def own_of(self, runs: int | np.ndarray) -> tuple[Any, ...]:
        """The `batched_args` of one run, or of several."""
        return map_leaves(lambda leaf: leaf[runs], self.batched_args)

    def at(self, x: Any, shared: tuple[Any, ...], own: tuple[Any, ...]) -> Any:
        """What `fun` gives for one point, plain or traced."""
        if not self.vectorized:
            return self.fun(self.naming(x), *shared, *own)
        value = self.fun(self.naming(x[None]), *shared, *map_leaves(_as_row, own))
        traced = any(isinstance(leaf, jax.Array) for leaf in leaves(value))
        value = jnp.asarray(value) if traced else np.asanyarray(value)
        returns.require_rows(value.shape, 1, residuals=self.residuals)
        return value

    def margins(self, x: Any, shared: tuple[Any, ...], own: tuple[Any, ...]) -> Any:
        """The violation of the constraints at one point, and their barrier."""
        assert self.constraints is not None
        return self.constraints(x, *shared, *own)

    def read(self, value: Any) -> Any:
        """What a plain call gave, as a float or as a flat array of residuals."""
        return returns.real_values(value) if self.residuals else returns.real_value(value)

    def select(self, runs: np.ndarray) -> "Objective":
        """The objective of some of the runs."""
        return dataclasses.replace(self, batched_args=self.own_of(runs))


def _as_row(leaf: Any) -> Any:
    return (leaf if isinstance(leaf, jax.Array) else np.asanyarray(leaf))[None]


def checked_objective(fun: Any, args: Any, batched_args: Any, runs: int) -> Objective:
    """An objective whose `batched_args` are arrays with one entry for each run."""
    checks.function("fun", fun)

    def as_array(leaf: Any) -> Any:
        leaf = leaf if isinstance(leaf, jax.Array) else np.asanyarray(leaf)
        if leaf.shape[:1] != (runs,):
            raise ValueError(
                f"each of batched_args needs a leading axis of {runs}, one entry for each seed; "
                f"got shape {leaf.shape}"
            )
        return leaf

    batched = map_leaves(as_array, checks.arguments(batched_args), whole=(list, range))
    return Objective(AnyPrecision(fun), *_released((checks.arguments(args), batched)))


def _released(tree: Any) -> Any:
    """Arrays that different devices hold cannot meet, so each is replaced by one that can move."""

    def is_held(leaf: Any) -> bool:
        return (
            isinstance(leaf, jax.Array) and leaf.committed and jnp.issubdtype(leaf.dtype, np.number)
        )

    def release(leaf: Any) -> Any:
        with jax.enable_x64(True):
            return jnp.asarray(np.asarray(leaf)) if is_held(leaf) else leaf

    return map_leaves(release, tree) if any(map(is_held, leaves(tree))) else tree


def map_leaves(function: Callable[[Any], Any], tree: Any, whole: tuple[type, ...] = ()) -> Any:
    """`jax.tree.map`, but dicts keep their order. Containers of the `whole` types are leaves."""

    def visit(node: Any) -> Any:
        if not isinstance(node, dict):
            return function(node)
        mapped = copy.copy(node)
        for key, value in node.items():
            mapped[key] = map_leaves(function, value, whole)
        return mapped

    return jax.tree.map(visit, tree, is_leaf=lambda node: isinstance(node, (dict, *whole)))


def leaves(tree: Any) -> list[Any]:
    """The leaves, in the order in which `map_leaves` visits them."""
    found: list[Any] = []

    def note(leaf: Any) -> Any:
        found.append(leaf)
        return leaf

    map_leaves(note, tree)
    return found


def is_numeric(leaf: Any) -> bool:
    """Whether a leaf is a number or an array of them."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | int | float | complex)


@dataclasses.dataclass(eq=False)
class AnyPrecision:
    """`fun`, which is called in JAX's 32-bit mode once JAX has refused it in 64-bit mode.

    A model with float32 state, such as the carry of a `scan`, cannot take a float64 point.
    """

    fun: Callable[..., Any]
    single: bool = False

    def __call__(self, *inputs: Any) -> Any:
        if self.single:
            return self._in_single(inputs)
        try:
            return self.fun(*inputs)
        except (TypeError, ValueError, jax.errors.JaxRuntimeError) as error:
            if not (jax.enable_x64.value and _is_about_precision(error)):
                raise
            try:
                value = self._in_single(inputs)
            except Exception:
                raise error from None
            self.single = True
            return value

    def _in_single(self, inputs: tuple[Any, ...]) -> Any:
        def narrowed(leaf: Any) -> Any:
            wide = isinstance(leaf, jax.Array) and leaf.dtype in (np.float64, np.int64)
            return leaf.astype(leaf.dtype.name.replace("64", "32")) if wide else leaf

        if any(isinstance(leaf, jax.Array) for leaf in leaves(inputs)):
            inputs = map_leaves(narrowed, inputs)
        with jax.enable_x64(False):
            return self.fun(*inputs)


def _is_about_precision(error: Exception) -> bool:
    return set(re.findall(r"\b(?:float|int|f|i)(32|64)\b", str(error))) == {"32", "64"}


@dataclasses.dataclass(frozen=True)
class Call:
    """`fun` with its trailing arguments, in a form that pickles for a pool of processes."""

    fun: Callable[..., Any]
    rest: tuple[Any, ...]

    def __call__(self, x: Any) -> Any:
        return self.fun(x, *self.rest)
