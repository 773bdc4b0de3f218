"""Rewriting a jaxpr at every depth."""

from collections.abc import Callable
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr


def rewritten(
    jaxpr: Jaxpr,
    edit: Callable[[Jaxpr], Jaxpr],
    constant: Callable[[Any], Any] = lambda value: value,
) -> Jaxpr:
    """A jaxpr with `edit` applied to it and to each within it, and `constant` to their data."""

    # In later versions of JAX the two classes are one, so a closed jaxpr's body must not come here.
    def within(node: Any) -> Any:
        if isinstance(node, ClosedJaxpr):
            return ClosedJaxpr(body(node.jaxpr), list(map(constant, node.consts)))
        if isinstance(node, Jaxpr):
            return body(node)
        if isinstance(node, tuple) and any(isinstance(n, ClosedJaxpr | Jaxpr) for n in node):
            return getattr(node, "_make", tuple)(map(within, node))
        return node

    def body(old: Jaxpr) -> Jaxpr:
        equations = [
            eqn.replace(params={name: within(value) for name, value in eqn.params.items()})
            for eqn in old.eqns
        ]
        return edit(old.replace(eqns=equations))

    return body(jaxpr)
