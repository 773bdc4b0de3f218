"""A jaxpr as a graph of a few kinds of operation, with its calls inlined."""

import dataclasses
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn, Literal

from rsjax._kernel.expansions import expanded
from rsjax._kernel.scalars import UntranslatableError, known_dtype

APART = "compiled_apart"  # the name of a jitted function that is not inlined
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "remat2")
_IDENTITIES = ("copy", "stop_gradient", "optimization_barrier", "reshard")


@dataclasses.dataclass(eq=False)
class Value:
    """An array, or a scalar if it has one element."""

    shape: tuple[int, ...]
    dtype: np.dtype
    constant: np.ndarray | None = None
    same: "Value | None" = None  # which stands for it, if it is a carry that no pass changes
    fused: "Op | None" = None  # which computes each element where it is read, if it is not stored
    pinned: bool = False  # whether it lies in memory even if it is a scalar

    @classmethod
    def of(cls, aval: Any, constant: Any = None) -> "Value":
        """A value of this shape and type. An empty one is a constant."""
        dtype = known_dtype(aval.dtype)
        constant = constant if aval.size else np.zeros(aval.shape)
        return cls(aval.shape, dtype, None if constant is None else np.asarray(constant, dtype))

    @property
    def size(self) -> int:
        """How many elements it has."""
        return math.prod(self.shape)

    @property
    def is_stored(self) -> bool:
        """Whether it lies in memory. There are too few registers for all that loops carry."""
        return self.constant is None and self.fused is None and (self.size > 1 or self.pinned)

    @property
    def resolved(self) -> "Value":
        """Itself, or the value that stands for it."""
        return self if self.same is None else self.same.resolved


class Block(NamedTuple):
    """A whole function, a branch, or the test or the body of a loop."""

    ops: list["Op"]
    results: list[Value]


@dataclasses.dataclass(eq=False)
class Op:
    """A primitive of JAX's. Within the blocks of a loop, its outputs are the carries."""

    name: str
    inputs: list[Value]
    outputs: list[Value]
    params: dict[str, Any] = dataclasses.field(default_factory=dict)
    blocks: Sequence[Block] = ()
    captured: set[Value] = dataclasses.field(default_factory=set)  # by the blocks, from outside


def block_of(jaxpr: Any, inputs: Sequence[Value]) -> Block:
    """The graph of a jaxpr, open or closed, on these inputs."""
    if jaxpr.effects:
        raise UntranslatableError("side effects")
    builder = _Builder()
    return Block(builder.ops, builder.inlined(jaxpr, inputs))


def read_with(values: Iterable[Value]) -> set[Value]:
    """These values, with those that are fused into them and their inputs."""
    seen, left = set(), list(values)
    while left:
        if (value := left.pop()) not in seen:
            seen.add(value)
            left += value.fused.inputs if value.fused else []
    return seen


def stored_in(values: Iterable[Value]) -> set[Value]:
    """The values in memory that are read with these."""
    return {value for value in read_with(values) if value.is_stored}


class _Builder:
    """Collects the operations of one block. One that is there already is not added again."""

    def __init__(self) -> None:
        self.ops: list[Op] = []
        self._known: dict[Hashable, list[Value]] = {}

    def inlined(self, closed: Any, inputs: Sequence[Value]) -> list[Value]:
        """Add the operations of a jaxpr, and return its results."""
        jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        values |= {v: Value.of(v.aval, c) for v, c in zip(jaxpr.constvars, constants, strict=True)}

        def read(atom: Any) -> Value:
            return Value.of(atom.aval, atom.val) if isinstance(atom, Literal) else values[atom]

        for eqn in jaxpr.eqns:
            outputs = self._translated(eqn, list(map(read, eqn.invars)))
            values.update(zip(eqn.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    def _translated(self, eqn: JaxprEqn, inputs: list[Value]) -> list[Value]:
        name, params = eqn.primitive.name, eqn.params
        outputs = [Value.of(each.aval) for each in eqn.outvars]
        converts_nothing = name == "convert_element_type" and inputs[0].dtype == outputs[0].dtype
        if name in _IDENTITIES or converts_nothing:
            return inputs
        if name == "platform_index":
            suits = [names is None or "cuda" in names for names in params["platforms"]]
            return [Value.of(eqn.outvars[0].aval, suits.index(True))]
        if name == "jit" and params["name"] == APART:
            return self._control(Op(APART, [], outputs, {}, [block_of(params["jaxpr"], inputs)]))
        if name in _CALLS:
            (body,) = (params[key] for key in ("jaxpr", "call_jaxpr", "call") if key in params)
            return self.inlined(body, inputs)
        if name == "cond" and inputs[0].constant is not None:
            return self.inlined(params["branches"][inputs[0].constant.item()], inputs[1:])
        if name == "cond":
            branches = [block_of(branch, inputs[1:]) for branch in params["branches"]]
            return self._control(Op(name, inputs[:1], outputs, blocks=branches))
        if name == "while":
            self._control(_loop(params, inputs, outputs))
            return [carry.resolved for carry in outputs]
        if (expansion := expanded(eqn)) is not None:
            return self.inlined(expansion, inputs)
        if name == "div" and outputs[0].dtype.kind == "f" and inputs[1].constant is not None:
            with np.errstate(all="ignore"):  # XLA multiplies too
                inverse = Value.of(eqn.invars[1].aval, 1 / inputs[1].constant)
            name, inputs = "mul", [inputs[0], inverse]
        outputs[0].pinned = name == "dynamic_update_slice"
        return self._added(Op(name, inputs, outputs, params))

    def _control(self, op: Op) -> list[Value]:
        for output in op.outputs:
            output.pinned = True
        self.ops.append(op)
        return op.outputs

    def _added(self, op: Op) -> list[Value]:
        operands = (
            v if v.constant is None else (v.shape, v.dtype, v.constant.tobytes()) for v in op.inputs
        )
        key = op.name, *operands, *op.params.items()
        if key not in self._known and any(output.size for output in op.outputs):
            self.ops.append(op)
        return self._known.setdefault(key, op.outputs)


def _loop(params: dict[str, Any], inputs: list[Value], carries: list[Value]) -> Op:
    """A "while"; or a "when" if it makes at most one pass, whose last input says whether it does.

    What the body leaves as it is does not have to be carried.
    """
    of_test, starts = inputs[: params["cond_nconsts"]], inputs[len(inputs) - len(carries) :]
    of_body = inputs[len(of_test) : len(inputs) - len(carries)]
    test, body = block_of(params["cond_jaxpr"], of_test + carries), params["body_jaxpr"]
    flag = carries.index(test.results[0]) if test.results[0] in carries else None
    after = None if flag is None else getattr(body, "jaxpr", body).outvars[flag]
    once = isinstance(after, Literal) and not after.val
    if once:  # a start is then read where it is carried, and so need not be kept as well
        carried = dict(zip(starts, carries, strict=True))
        of_body = [carried.get(value, value) for value in of_body]
    ops, results = block_of(body, of_body + carries)
    block, loop = Block(ops, []), Op("when" if once else "while", [], [])
    for start, carry, result in zip(starts, carries, results, strict=True):
        if result.resolved is carry:
            carry.same = start
        elif carry.size:
            loop.inputs.append(start)
            loop.outputs.append(carry)
            block.results.append(result)
    loop.inputs += [starts[flag]] if once and flag is not None else []
    loop.blocks = [block] if once else [test, block]
    return loop
