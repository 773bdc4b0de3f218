"""Every use of what JAX and XLA do not document, each with its reason and its fallback."""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from rsjax._ops.control import Tree

# What XLA can compile into a single CPU kernel. Sorts, scatters and library calls are not here.
FUSABLE = frozenset(
    """abs acos acosh add and asin asinh atan atan2 atanh bitcast_convert broadcast_in_dim case
    cbrt ceil clamp compare concatenate constant convert cosh cosine divide dot_general
    dynamic_slice dynamic_update_slice erf erf_inv erfc exponential exponential_minus_one floor
    fma gather if iota is_finite log log_plus_one logistic maximum minimum multiply negate not
    or pad power reduce remainder reshape return reverse round_nearest_afz round_nearest_even
    rsqrt select shift_left shift_right_arithmetic shift_right_logical sign sine sinh slice sqrt
    square subtract tan tanh transpose while xor""".split()  # noqa: SIM905
)

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",  # a library call costs more than a small sum
    "xla_cpu_use_fusion_emitters": False,  # halves the time to compile
    "xla_cpu_enable_concurrency_optimized_scheduler": False,  # tiny kernels are faster in turn
}


def as_one_kernel(program: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a program as XLA marks its own small loops, so that it becomes one native function.

    A search is hundreds of tiny operations, which the CPU back end otherwise compiles and
    dispatches one by one. An objective in it must be `FUSABLE`. With RSJAX_FUSE=0, or a JAX that
    has no such marks, the program stays as it is.
    """
    if os.environ.get("RSJAX_FUSE") == "0":
        return program
    try:
        from jax.experimental.xla_metadata import set_xla_metadata as mark
    except ImportError:
        return program

    # XLA aborts if simplification leaves an operand of such a function unused. So it counts
    # something in each operand, and the result depends on the count. It must close over no
    # tracer, or JAX makes operands of its constants too.
    @jax.jit
    def kernel(inputs: Any) -> tuple[Array, Any]:
        used = sum((_starts_with_zero(a) for a in jax.tree.leaves(inputs) if a.size), jnp.array(0))
        return used, program(*jax.tree.map(lambda a: a if a.size else jnp.zeros_like(a), inputs))

    def marked(*inputs: Any) -> Any:
        used, outputs = kernel(inputs)
        used = mark(used, xla_cpu_small_call="true", inlineable="false")
        (first, *rest), structure = jax.tree.flatten(outputs)
        first = jnp.where(used >= 0, first, jnp.zeros_like(first))
        return jax.tree.unflatten(structure, [first, *rest])

    return marked


def goes_to_a_library(eqn: JaxprEqn) -> bool:
    """Whether XLA may make a library call of this, even in one kernel, and then fail on it.

    `cpu_options` prevents that, but cannot be set for a user's own program.
    """
    if jax.__version_info__ >= (0, 12):
        return False
    if eqn.primitive.name.startswith("reduce"):
        terms: Any = eqn.invars[0].aval
        return jnp.issubdtype(terms.dtype, jnp.floating) and terms.size >= 4096
    return eqn.primitive.name == "dot_general"


def _starts_with_zero(array: Any) -> Array:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return (array.ravel()[0] == 0).astype(int)


@functools.cache
def cpu_options(device: Any) -> dict[str, Any]:
    """Compiler options that make small programs faster. One that XLA refuses is left out."""
    with jax.default_device(device):
        nothing, known = jax.jit(lambda: ()).lower(), {}
    for name, value in _CPU_OPTIONS.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            nothing.compile({name: value})
            known[name] = value
    return known


def apart(compute: Callable[[], Tree], needed: Array) -> Tree:
    """`compute()`, which XLA then does once, and not again inside each loop that reads it.

    XLA must not be able to tell whether it is `needed`, and if it is not, the result may be
    zeros.
    """
    return lax.cond(needed, compute, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(compute)))


def at_current_precision(table: Array | np.ndarray) -> Array:
    """JAX remembers a NumPy array's type from its first use, in whichever mode. So copy it."""
    return jnp.asarray(np.array(table) if isinstance(table, np.ndarray) else table)


def checked_indices() -> contextlib.AbstractContextManager[Any]:
    """JAX clamps `x[2]` on two variables where NumPy raises; this makes it raise too.

    Without this private setting, the plain calls that precede a trace still raise.
    """
    settings = getattr(getattr(jax, "_src", None), "config", None)
    return getattr(settings, "check_static_indices", contextlib.nullcontext)(True)
