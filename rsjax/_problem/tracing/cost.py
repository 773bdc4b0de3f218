"""About how many floating-point operations a jaxpr takes, on any device.

XLA's own analysis is missing where the default back end is a plugin, counts the body of a loop
once, and takes a library call to be free.
"""

import math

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


def flops(jaxpr: Jaxpr) -> float:
    """The estimate for one evaluation."""
    return float(sum(map(_of_equation, jaxpr.eqns)))


def _of_equation(eqn: JaxprEqn) -> float:
    name = eqn.primitive.name
    if inner := list(map(flops, bodies(eqn))):
        passes = {"scan": eqn.params.get("length"), "while": _PASSES}.get(name, 1)
        return max(inner) if name == "cond" else passes * sum(inner)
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
