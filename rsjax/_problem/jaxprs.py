"""Rewriting a jaxpr at every depth."""

from collections.abc import Callable
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr


def rewritten(
    node: Any,
    edit: Callable[[Jaxpr], Jaxpr],
    constant: Callable[[Any], Any] = lambda value: value,
) -> Any:
    """A jaxpr with `edit` applied to it and to each within it, and `constant` to their data."""

    def within(node: Any) -> Any:
        if isinstance(node, ClosedJaxpr):
            return ClosedJaxpr(within(node.jaxpr), list(map(constant, node.consts)))
        if isinstance(node, Jaxpr):
            equations = [
                eqn.replace(params={name: within(value) for name, value in eqn.params.items()})
                for eqn in node.eqns
            ]
            return edit(node.replace(eqns=equations))
        if isinstance(node, tuple) and any(isinstance(n, ClosedJaxpr | Jaxpr) for n in node):
            return getattr(node, "_make", tuple)(map(within, node))
        return node

    return within(node)
