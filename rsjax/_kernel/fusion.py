"""Dropping dead code, choosing the arrays that are computed where they are read, and an order.

Such an array needs no memory, and the threads need not wait for each other between two operations.
"""

import collections
from collections.abc import Container
from typing import NamedTuple

from rsjax._kernel.graph import APART, Block, Op, Value, read_with

# These cost only some arithmetic on an index, so they are never stored.
VIEWS = ("broadcast_in_dim", "iota", "reshape", "rev", "slice", "squeeze", "transpose")
# These also read other elements than the one that they make.
_MOVES = (*VIEWS, "concatenate", "dynamic_slice", "gather", "pad")
_MOST_COPIES = 8  # of an array's code within one statement, each for another index
_MOST_PARTS = 4  # of a fused concatenation, each element of which computes one of every part
_DEEPEST = 150  # operations that are fused in a row, which bounds the recursion that writes them


class _Read(NamedTuple):
    """One way in which an array is read."""

    statement: Op | None  # None for another block
    path: tuple[tuple[Op, int], ...] = ()  # the moves on the way, and which of their inputs it is
    repeats: bool = False  # whether an element is read more than once


def fuse(block: Block) -> set[Value]:
    """Leave only the operations that are statements, and return what they read from outside."""
    block.results[:] = [value.resolved for value in block.results]
    reads = collections.defaultdict(set, {value: {_Read(None)} for value in block.results})
    depths, statements = collections.Counter[Value](), []
    near = set[Op]()  # the statements up to the next loop or branch, which may overwrite an input
    for op in reversed(block.ops):
        if not any(output in reads for output in op.outputs):
            continue
        if op.name == "when":
            _drop_unread(op, reads)
        op.inputs, made = [value.resolved for value in op.inputs], op.outputs[0]
        op.captured = set().union(*map(fuse, op.blocks)) - set(op.outputs)
        if depths[made] < _DEEPEST and _is_worth_fusing(op, reads[made], near):
            made.fused, own, depth = op, reads[made], depths[made] + 1
        else:
            own, depth = {_Read(op)}, 0
            statements.append(op)
            near = set() if op.blocks else near
            near.add(op)
        for place, value in enumerate(op.inputs):
            step = ((op, place),) * (op.name in _MOVES)
            spread = value.size < made.size and not (op.blocks or op.name in ("concatenate", "pad"))
            reads[value] |= {_Read(at, path + step, again or spread) for at, path, again in own}
            depths[value] = max(depths[value], depth)
        for value in op.captured:
            reads[value].add(_Read(None))
            value.pinned |= op.name == APART
    outside = set(reads).difference(*(op.outputs for op in block.ops))
    block.ops[:] = _in_order(statements)
    return outside


def _drop_unread(when: Op, read: Container[Value]) -> None:
    """A carry that only the one pass reads is no more than its start."""
    for at, carry in reversed(list(enumerate(when.outputs))):
        if carry not in read:
            carry.same = when.inputs[at]
            del when.inputs[at], when.outputs[at], when.blocks[0].results[at]


def _is_worth_fusing(op: Op, reads: set[_Read], near: set[Op]) -> bool:
    """Anything but a view must have one reader, which needs each element once."""
    made, wide = op.outputs[0], len(op.outputs) > 1 or len(op.inputs) > _MOST_PARTS
    if made.pinned or made.size == 1 or wide or op.name.startswith("reduce"):
        return False
    statements = {read.statement for read in reads}
    once = len(statements) == 1 and statements <= near and not any(r.repeats for r in reads)
    return op.name in VIEWS or (once and len(reads) <= _MOST_COPIES)


def _in_order(backwards: list[Op]) -> list[Op]:
    """Each statement as late as it can be, so that those which are independent share a barrier.

    None passes a loop or a branch, or an update in place of an array that it reads.
    """
    barriers, needs, updated = {}, collections.Counter[Value](), collections.Counter[Value]()
    least = most = 0  # barriers are counted from the end
    for op in backwards:
        read = read_with(op.inputs)
        count = max(least, needs[op.outputs[0]], *(updated[value] for value in read))
        if op.blocks:
            count = least = most + 1
        barriers[op], most = count, max(most, count)
        for value in read:
            needs[value] = max(needs[value], count + value.is_stored)
        if op.name == "dynamic_update_slice":
            updated[op.inputs[0]] = count
    return sorted(backwards, key=barriers.__getitem__)[::-1]
