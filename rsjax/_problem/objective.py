"""A user's objective, with its arguments and constraints."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rsjax._problem import checks, jacobians, returns
from rsjax._problem.functions import UserFunction, leaves, map_leaves
from rsjax._problem.variables import Naming


@dataclasses.dataclass(frozen=True)
class Objective:
    """`fun(x, *extra, *args, *batched_args)`."""

    fun: UserFunction
    args: tuple[Any, ...]
    batched_args: tuple[Any, ...] = ()  # their arrays have a leading axis of runs
    naming: Naming = dataclasses.field(default_factory=Naming)
    constraints: UserFunction | None = None  # gives the violation and the barrier
    vectorized: bool = False  # whether `fun` takes rows of points, and of `batched_args`
    residuals: bool = False  # whether it gives a vector that is to vanish
    # A function like `fun` that gives its derivatives; `AUTO`; or True if `fun` gives them too.
    jac: UserFunction | str | bool | None = None

    @property
    def functions(self) -> list[UserFunction]:
        """The objective's own function, and then that of the constraints if there are any."""
        return [self.fun] if self.constraints is None else [self.fun, self.constraints]

    @property
    def differentiator(self) -> UserFunction:
        """The function that gives the derivatives, unless JAX takes them."""
        return self.jac if isinstance(self.jac, UserFunction) else self.fun

    def own_of(self, runs: int | np.ndarray) -> tuple[Any, ...]:
        """The `batched_args` of one run, or of several."""
        return map_arrays(lambda leaf: leaf[runs], self.batched_args)

    def at(self, x: Any, shared: tuple[Any, ...], own: tuple[Any, ...]) -> Any:
        """What `fun` gives for one point, plain or traced."""
        value = self.called(self.fun, x, shared, own)
        value = jacobians.halves(value)[0] if self.jac is True else value
        if not self.vectorized:
            return value
        traced = any(isinstance(leaf, jax.Array) for leaf in leaves(value))
        value = jnp.asarray(value) if traced else np.asanyarray(value)
        returns.require_rows(value.shape, 1, residuals=self.residuals)
        return value

    def called(
        self, function: UserFunction, x: Any, shared: tuple[Any, ...], own: tuple[Any, ...]
    ) -> Any:
        """Call `fun` or `jac` for one point, which is a batch of one if they are `vectorized`."""
        if self.vectorized:
            x, own = x[None], map_arrays(lambda leaf: leaf[None], own)
        return function(self.naming(x), *shared, *own)

    def traced_derivatives(
        self, x: jax.Array, shared: tuple[Any, ...], own: tuple[Any, ...], size: int
    ) -> jax.Array:
        """(D, ...) the derivatives of the row that is told, in which `fun` has `size` numbers."""
        if self.jac == jacobians.AUTO:
            read = returns.vector if self.residuals else returns.scalar
            slopes = jacobians.automatic(lambda x: read(self.at(x, shared, own)), x)
            if slopes is None:
                raise TypeError("JAX has no rule for the derivative of some part of fun")
        else:
            given = self.called(self.differentiator, x, shared, own)
            given = jacobians.halves(given)[1] if self.jac is True else given
            slopes = jacobians.read(given, self.naming, (size, len(x)), jnp)
        if self.constraints is not None:
            margins = jacobians.automatic(lambda x: self.margins(x, shared, own), x)
            margins = jnp.full((2, len(x)), jnp.nan) if margins is None else margins
            slopes = jnp.concatenate([slopes, margins])
        return slopes.T if self.residuals or len(slopes) > 1 else slopes[0]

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


def is_array(leaf: Any) -> bool:
    """Whether a leaf of `batched_args` has an entry for each run. All runs share any other."""
    return isinstance(leaf, np.ndarray | np.generic | jax.Array)


def map_arrays(function: Callable[[Any], Any], tree: Any) -> Any:
    """The tree with the function applied to its arrays."""
    return map_leaves(lambda leaf: function(leaf) if is_array(leaf) else leaf, tree)


def checked_objective(fun: Any, args: Any = (), batched_args: Any = (), runs: int = 1) -> Objective:
    """An objective each of whose `batched_args` holds arrays with one entry for each run."""
    checks.function("fun", fun)

    def as_array(leaf: Any) -> Any:
        sequence = hasattr(leaf, "__len__") and not (is_array(leaf) or isinstance(leaf, str))
        return np.asanyarray(leaf) if sequence else leaf

    batched = map_leaves(as_array, checks.arguments(batched_args), whole=(list,))
    for parts in filter(None, map(leaves, batched)):
        for shape in [part.shape for part in parts if is_array(part)] or [()]:
            if shape[:1] != (runs,):
                raise ValueError(
                    f"each of batched_args needs a leading axis of {runs}, one entry for each "
                    f"seed; got shape {shape}"
                )
    return Objective(UserFunction(fun), *_released((checks.arguments(args), batched)))


def _released(tree: Any) -> Any:
    """Arrays that different devices hold cannot meet, so each is replaced by one that can move."""

    def is_held(leaf: Any) -> bool:
        return (
            isinstance(leaf, jax.Array) and leaf.committed and jnp.issubdtype(leaf.dtype, np.number)
        )

    def release(leaf: Any) -> Any:
        with jax.enable_x64(True), jax.set_mesh(None):
            return jnp.asarray(np.asarray(leaf)) if is_held(leaf) else leaf

    return map_leaves(release, tree) if any(map(is_held, leaves(tree))) else tree
