"""Taking the data out of a jaxpr, so that a cached program is never stale and shares no array."""

import hashlib
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, primitives

from rsjax._problem.functions import is_key
from rsjax._problem.tracing.jaxprs import rewritten


def lifted(closed: ClosedJaxpr, *, scalars: bool) -> tuple[Jaxpr, list[Any]]:
    """A jaxpr that takes the arrays that `closed` holds after its own inputs, and those arrays.

    With `scalars` the numbers in its equations become inputs too. Data within a nested jaxpr, as
    from a function with its own `jax.jit`, stays where it is.
    """
    jaxpr = closed.jaxpr
    variables, values = list(jaxpr.constvars), list(closed.consts)

    def as_input(atom: Any) -> Any:
        if not isinstance(atom, Literal) or not (scalars or np.ndim(atom.val)):
            return atom
        variables.append(Var(atom.aval))
        values.append(np.asarray(atom.val, getattr(atom.aval, "dtype", None)))
        return variables[-1]

    equations = [eqn.replace(invars=list(map(as_input, eqn.invars))) for eqn in jaxpr.eqns]
    opened = jaxpr.replace(constvars=[], invars=[*jaxpr.invars, *variables], eqns=equations)
    return opened, values


def detached(jaxpr: Jaxpr) -> tuple[Jaxpr, bytes]:
    """The jaxpr with a copy of each array that is left in it, and a digest of those arrays.

    It has no derivative rules, which would keep the user's closures alive.
    """
    digest = hashlib.sha256()

    def keep(value: Any) -> Any:
        digest.update(contents(value))
        return private_copy(value)

    def atom(old: Any) -> Any:
        holds_array = isinstance(old, Literal) and np.ndim(old.val)
        return Literal(keep(old.val), old.aval) if holds_array else old

    def edit(old: Jaxpr) -> Jaxpr:
        equations = [eqn.replace(invars=list(map(atom, eqn.invars))) for eqn in old.eqns]
        return old.replace(
            eqns=list(map(_without_rule, equations)), outvars=list(map(atom, old.outvars))
        )

    return rewritten(jaxpr, edit, keep), digest.digest()


def _without_rule(eqn: JaxprEqn) -> JaxprEqn:
    if eqn.primitive not in (primitives.custom_jvp_call_p, primitives.custom_vjp_call_p):
        return eqn
    params = {"call_jaxpr": eqn.params["call_jaxpr"]}
    return eqn.replace(primitive=primitives.closed_call_p, params=params)


def private_copy(value: Any) -> Any:
    """An array that its first owner cannot change or delete."""
    return value.copy() if is_key(value) else np.array(value)


def contents(value: Any) -> bytes:
    """The bytes of a number, an array or a JAX key."""
    return np.asarray(jax.random.key_data(value) if is_key(value) else value).tobytes()
