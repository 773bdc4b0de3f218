"""Reading and rewriting a jaxpr at every depth."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn


def input_types(jaxpr: ClosedJaxpr) -> list[jax.ShapeDtypeStruct]:
    """The shape and type of each input."""
    return [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in jaxpr.in_avals]


def bodies(eqn: JaxprEqn) -> Iterator[Jaxpr]:
    """The jaxprs that an equation calls."""
    for value in eqn.params.values():
        for node in value if isinstance(value, tuple) else (value,):
            if isinstance(node, ClosedJaxpr | Jaxpr):
                yield node.jaxpr if isinstance(node, ClosedJaxpr) else node


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """All its equations, and those of the jaxprs that they call."""
    for eqn in jaxpr.eqns:
        yield eqn
        for body in bodies(eqn):
            yield from equations(body)


def is_guarded(jaxpr: Jaxpr, *, within_guard: bool) -> bool:
    """Whether it has a loop or a callback that some condition may keep from running."""
    return any(
        (within_guard and (eqn.primitive.name == "while" or "callback" in eqn.primitive.name))
        or any(
            is_guarded(body, within_guard=within_guard or eqn.primitive.name in ("cond", "while"))
            for body in bodies(eqn)
        )
        for eqn in jaxpr.eqns
    )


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
