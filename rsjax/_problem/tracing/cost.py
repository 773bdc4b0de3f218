"""About how much work a jaxpr is, on any device.

XLA's own analysis is missing where the default back end is a plugin, counts the body of a loop
once, and takes a library call to be free.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from jax.extend.core import Jaxpr, JaxprEqn

from rsjax._problem.tracing.jaxprs import bodies

_PASSES = 100  # assumed of a loop whose length depends on data
_FREE = frozenset(
    """broadcast_in_dim concatenate convert_element_type copy dynamic_slice gather iota pad reshape
    rev slice squeeze transpose""".split()  # noqa: SIM905
)
_CUBIC = frozenset(
    "cholesky eig eigh geqp3 geqrf hessenberg lu qr schur svd triangular_solve".split()  # noqa: SIM905
)
_UNFUSED = ("reduce", "arg", "cum", "dot", "conv_general", "fft", "sort", "scatter", *_CUBIC)


class Cost(NamedTuple):
    """Of one evaluation."""

    flops: float  # floating-point operations
    launches: float  # of kernels on an accelerator, however many points are evaluated at once

    @classmethod
    def of(cls, jaxpr: Jaxpr) -> "Cost":
        """Elementwise operations are taken to fuse, into one kernel for each pass of a loop."""
        launches = _total(jaxpr, lambda eqn: eqn.primitive.name.startswith(_UNFUSED), 1)
        return cls(_total(jaxpr, _flops, 0), launches)


def _total(jaxpr: Jaxpr, measure: Callable[[JaxprEqn], float], each_pass: float) -> float:
    def of_equation(eqn: JaxprEqn) -> float:
        if not (inner := [_total(body, measure, each_pass) for body in bodies(eqn)]):
            return measure(eqn)
        if eqn.primitive.name in ("scan", "while"):
            return eqn.params.get("length", _PASSES) * (sum(inner) + each_pass)
        return max(inner)  # a call, or the costliest branch

    return float(sum(map(of_equation, jaxpr.eqns)))


def _flops(eqn: JaxprEqn) -> float:
    name = eqn.primitive.name
    given, made = (
        [getattr(atom.aval, "shape", ()) for atom in atoms] for atoms in (eqn.invars, eqn.outvars)
    )
    size = max(map(math.prod, [*given, *made]), default=0)
    if name == "dot_general":
        summed = eqn.params["dimension_numbers"][0][0]
        return 2 * math.prod(made[0]) * math.prod(given[0][axis] for axis in summed)
    if name == "conv_general_dilated":
        channels = given[1][eqn.params["dimension_numbers"].rhs_spec[0]]
        return 2 * math.prod(made[0]) * math.prod(given[1]) / max(channels, 1)
    if name in _CUBIC:
        return math.prod(given[-1]) * min(given[0][-2:])
    if name in ("fft", "sort"):
        return size * math.log2(size + 1)
    return 0 if name in _FREE else size
