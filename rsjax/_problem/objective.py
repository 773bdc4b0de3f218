"""A user's objective, either traced into a program or called from Python."""

import contextlib
import dataclasses
import hashlib
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from rsjax._problem import checks


@dataclasses.dataclass(frozen=True)
class Traced:
    """An objective as a program of (x, *extra, *shared numbers, *one run's numbers).

    Two are equal if they compute the same thing. So a function that is defined again reuses its
    compiled loop, and one that reads a global variable that has changed does not.
    """

    fingerprint: object
    jaxpr: ClosedJaxpr = dataclasses.field(compare=False)
    operations: frozenset[str] = dataclasses.field(compare=False)  # StableHLO's names
    flops: float = dataclasses.field(compare=False)

    def __call__(self, *inputs: Array) -> Array:
        return jnp.asarray(jaxpr_as_fun(self.jaxpr)(*inputs)[0], float).reshape(())

    @property
    def rounding(self) -> float:
        """The relative rounding error of the values."""
        dtype = self.jaxpr.out_avals[0].dtype
        return float(jnp.finfo(dtype).eps) if jnp.issubdtype(dtype, jnp.floating) else 0.0


@dataclasses.dataclass(frozen=True)
class Objective:
    """`fun(x, *extra, *args, *batched_args)`."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    batched_args: tuple[Any, ...] = ()

    def numbers(self) -> tuple[list[Any], list[Any]]:
        """The numeric leaves of `args`, and the leaves of `batched_args`."""
        shared = [leaf for leaf in jax.tree.leaves(self.args) if _is_numeric(leaf)]
        return shared, jax.tree.leaves(self.batched_args)

    def arguments_of(self, run: int) -> tuple[Any, ...]:
        """What follows the point and its extras in the calls of one run."""
        return self.args + jax.tree.map(lambda leaf: leaf[run], self.batched_args)

    def select(self, runs: np.ndarray) -> "Objective":
        """The objective of some of the runs."""
        batched = jax.tree.map(lambda leaf: leaf[runs], self.batched_args)
        return dataclasses.replace(self, batched_args=batched)

    def trace(self, dimension: int, extras: int, jit: bool | None) -> Traced | None:
        """The objective as a program, or None if it is to be called from Python."""
        if jit is False:
            return None
        leaves, structure = jax.tree.flatten(self.args + self.batched_args)
        shared, batched = self.numbers()

        def flat(x: Array, *inputs: Array) -> Any:
            numbers = iter(inputs[extras:])
            filled = [next(numbers) if _is_numeric(leaf) else leaf for leaf in leaves]
            return self.fun(x, *inputs[:extras], *jax.tree.unflatten(structure, filled))

        lead = [np.zeros(dimension), *[np.zeros((), int)] * extras]
        try:
            with _checked_indices():
                traced = jax.jit(flat, keep_unused=True).trace(
                    *lead, *shared, *(leaf[0] for leaf in batched)
                )
        except Exception as error:
            if jit:
                error.add_note("rsjax: jit=True needs a fun that JAX can trace; try jit=False")
                raise
            return None  # if the fault is the function's own, calling it will show that
        result = traced.out_info
        if not hasattr(result, "dtype"):
            raise TypeError(f"fun must return one real number, got a {type(result).__name__}")
        checks.scalar_result(result.shape, result.dtype, f"type {result.dtype}")
        return _summarised(traced)


def checked_objective(fun: Any, args: Any, batched_args: Any, runs: int) -> Objective:
    """An objective whose `batched_args` are arrays with one entry for each run."""
    checks.function("fun", fun)

    def as_array(leaf: Any) -> Any:
        leaf = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        if leaf.shape[:1] != (runs,):
            raise ValueError(
                f"each of batched_args needs a leading axis of {runs}, one entry for each seed; "
                f"got shape {leaf.shape}"
            )
        return leaf

    def is_column(node: Any) -> bool:
        return isinstance(node, list | range)

    batched = jax.tree.map(as_array, checks.arguments(batched_args), is_leaf=is_column)
    return Objective(fun, checks.arguments(args), batched)


def real_value(value: Any) -> float:
    """What a Python objective returned, as a float."""
    if isinstance(value, float):
        return value
    try:
        array = np.asarray(value if not hasattr(value, "as_integer_ratio") else float(value))
    except ValueError:
        array = np.asarray(None)
    checks.scalar_result(array.shape, array.dtype, checks.shown(value))
    return float(array.reshape(()))


@dataclasses.dataclass(frozen=True)
class Call:
    """`fun` with its trailing arguments, in a form that pickles for a pool of processes."""

    fun: Callable[..., Any]
    rest: tuple[Any, ...]

    def __call__(self, x: np.ndarray) -> Any:
        return self.fun(x, *self.rest)


def _summarised(traced: Any) -> Traced:
    lowered = traced.lower()
    text = lowered.as_text()
    # The text does not say which Python function a callback calls, so none matches another.
    fingerprint = object() if "callback" in text else hashlib.sha256(text.encode()).digest()
    return Traced(
        fingerprint=fingerprint,
        jaxpr=traced.jaxpr,
        operations=frozenset(
            re.findall(r'(?:= |^ +)"?(?:stablehlo|chlo|mhlo)\.(\w+)', text, re.MULTILINE)
        ),
        flops=(lowered.cost_analysis() or {}).get("flops", 0.0),
    )


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | int | float | complex)


def _checked_indices() -> contextlib.AbstractContextManager[Any]:
    """JAX clamps `x[2]` on two variables where NumPy raises; this makes it raise too."""
    return getattr(jax._src.config, "check_static_indices", contextlib.nullcontext)(True)
