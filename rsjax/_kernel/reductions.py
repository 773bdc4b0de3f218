"""Sums and their like, each element of which is made by a group of threads within one warp."""

import math

import numpy as np

from rsjax._kernel.elements import Code, Index, Reader
from rsjax._kernel.fusion import VIEWS
from rsjax._kernel.graph import Op, Value, read_with
from rsjax._kernel.scalars import CALLED, TYPES, formula, literal

WARP = 32  # threads, which can pass numbers to each other with no memory
REDUCTIONS = {
    "reduce_sum": "add",
    "reduce_prod": "mul",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_and": "and",
    "reduce_or": "or",
}
_FEW_OPERATIONS = 16  # one thread makes so many faster than several could exchange their results
_MOST_UNROLLED = 100  # operations
_COSTLY = 30  # simple operations, which a division or a function counts as


def group_for(op: Op, threads: int) -> int:
    """How many threads make each element."""
    (terms,), (made,) = op.inputs, op.outputs
    count, group = terms.size // made.size, 1
    if count * _cost(terms) <= _FEW_OPERATIONS:
        return 1
    while group < count and 2 * group <= min(WARP, threads // made.size):
        group *= 2
    return group


def total(code: Code, op: Op, index: Index, group: int) -> str:
    """A variable that holds one element of the result, in each thread of the group."""
    (terms,), axes, name = op.inputs, op.params["axes"], REDUCTIONS[op.name]
    lengths, dtype, truths = [terms.shape[axis] for axis in axes], terms.dtype, _truths(op)
    count, nothing = math.prod(lengths), _identity(name, dtype)
    result, turn, turns = code.let(TYPES[dtype], nothing), code.fresh(), -(-count // group)

    def join(term: str) -> None:
        code.lines.append(f"{result} = {formula(name, [result, term], dtype, dtype, {})};")

    def partners(flipped: int | str) -> str:
        """The result of the thread whose number differs in these bits."""
        return code.let(TYPES[dtype], f"__shfl_xor_sync(~0U, +{result}, {flipped})")

    unrolled = max(1, min(turns, _MOST_UNROLLED // _cost(terms)))
    loop = f"for (int {turn} = 0; {turn} < {turns}; {turn}++)"
    with code.within(f"#pragma unroll {unrolled}\n{loop}"):
        own = code.let("int", f"{turn} * {group} + thread % {group}")
        at = code.let("int", f"minimum({own}, {count - 1})") if count % group else own
        summed, kept = dict(zip(axes, code.unravel(at, lengths), strict=True)), iter(index)
        place = [summed.get(axis) or next(kept) for axis in range(len(terms.shape))]
        term = Reader(code).element(terms, place)
        term = code.let(TYPES[dtype], f"{own} == {at} ? {term} : {nothing}")
        votes = f"votes<{group}>({term}){f' == {group}' * (name == 'and')}"
        join(code.let(TYPES[dtype], votes) if truths and group > 1 else term)
    for bit in range(0 if truths else group.bit_length() - 1):
        join(partners(2**bit))
    if dtype.kind == "f" and name in ("max", "min") and group > 1:
        return partners(f"thread % {group}")  # the first's, or some could have 0 and others -0
    return result


def _truths(op: Op) -> bool:
    """Whether it only counts truth values, which a warp does in one instruction."""
    terms = op.inputs[0]
    while op.name == "reduce_sum" and terms.fused and terms.fused.name == "convert_element_type":
        terms = terms.fused.inputs[0]
    return terms.dtype == bool and op.name in ("reduce_sum", "reduce_and", "reduce_or")


def _cost(terms: Value) -> int:
    """About how many simple operations one of them takes."""
    names = [value.fused.name for value in read_with([terms]) if value.fused]
    return 1 + sum(_COSTLY if n in (*CALLED, "div", "sqrt") else n not in VIEWS for n in names)


def _identity(name: str, dtype: np.dtype) -> str:
    """The total of no terms."""
    if name not in ("max", "min"):
        return literal(~np.zeros((), dtype) if name == "and" else name == "mul", dtype)
    whole = np.iinfo(dtype) if dtype.kind in "iu" else None
    low, high = (
        (whole.min, whole.max) if whole else (0, 1) if dtype.kind == "b" else (-np.inf, np.inf)
    )
    return literal(low if name == "max" else high, dtype)
