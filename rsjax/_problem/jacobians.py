"""The derivatives that `jac` gives, or that JAX takes, as rows for the search."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._ops.derivatives import can_trace
from rsjax._ops.linalg import exact_product
from rsjax._problem import checks
from rsjax._problem.variables import Naming

AUTO = "auto"
_DIFFERENCES = ("2-point", "3-point", "cs")  # SciPy's names for them

Jac = Callable[..., Any] | Literal["auto", "2-point", "3-point", "cs"] | bool | None


def checked(jac: Any) -> Any:
    """None, `AUTO`, True or a function."""
    if jac is None or isinstance(jac, bool | np.bool_):
        return bool(jac) or None
    if callable(jac) or (isinstance(jac, str) and jac in (AUTO, *_DIFFERENCES)):
        return None if jac in _DIFFERENCES else jac
    raise ValueError(
        f'jac must be "auto", a function, True or None (for differences), got {checks.shown(jac)}'
    )


def halves(pair: Any) -> tuple[Any, Any]:
    """What a function gave under `jac=True`."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(
            f"with jac=True fun must return its value and its derivatives, got {checks.shown(pair)}"
        )
    return pair[0], pair[1]


def read(given: Any, naming: Naming, shape: tuple[int, ...], xp: Any = np) -> Any:
    """The user's derivatives as an array of this `shape`, which ends with the variables.

    Axes of length 1 may be left out. They are passed on through any linear equalities.
    """
    wanted = f"jac must give real numbers of shape {shape}"
    try:
        array = naming.rows("jac", given.toarray() if hasattr(given, "toarray") else given, xp)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{wanted}, got {checks.shown(given)} ({error})") from None
    if given is None or [n for n in array.shape if n != 1] != [n for n in shape if n != 1]:
        raise ValueError(f"{wanted}, got {None if given is None else array.shape}")
    array = array.reshape(shape)
    if (elimination := naming.elimination) is None:
        return array
    return array + exact_product(array[..., elimination.dependent], elimination.matrix)


def automatic(function: Callable[[Array], Array], x: Array) -> Array | None:
    """The (outputs, D) Jacobian in the cheaper of the modes that JAX has for it, if it has any."""

    def flat(x: Array) -> Array:
        return jnp.ravel(function(x)).astype(float)

    few = jax.eval_shape(flat, x).size < len(x)
    for mode in (jax.jacrev, jax.jacfwd) if few else (jax.jacfwd, jax.jacrev):
        if can_trace(mode(flat), x):
            return mode(flat)(x)
    return None
