"""The code for one element of an array, with that of every operation that is fused into it."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from jax import lax

from rsjax._kernel.graph import Op, Value
from rsjax._kernel.memory import Memory
from rsjax._kernel.scalars import TYPES, UNSIGNED, UntranslatableError, formula, literal, words

Index = Sequence[str]  # an expression for each axis


class Code:
    """The lines of a C++ function, with the tables of constants and the memory that they read."""

    def __init__(self, memory: Memory) -> None:
        self.lines: list[str] = []
        self.tables: dict[str, str] = {}  # the name of each definition
        self.names: dict[Value, str] = {}  # the variable of each scalar that is not stored
        self.pointers: set[str] = set()  # that are used
        self.memory, self._numbers = memory, itertools.count()

    def fresh(self) -> str:
        """A name that is not in use."""
        return f"v{next(self._numbers)}"

    def let(self, kind: str, expression: str) -> str:
        """Define a variable, and return its name."""
        self.lines.append(f"{kind} {(name := self.fresh())} = {expression};")
        return name

    @contextlib.contextmanager
    def within(self, head: str) -> Iterator[None]:
        """The braces of a loop or a branch."""
        self.lines.append(f"{head} {{")
        yield
        self.lines.append("}")

    def cell(self, array: Value, index: Index) -> str:
        """An element in memory."""
        pointer, start, _ = self.memory.buffers[array]
        self.pointers.add(pointer)
        return f"(({TYPES[array.dtype]}*)({pointer} + {start}))[{_flat(index, array.shape)}]"

    def unravel(self, flat: str, shape: Sequence[int]) -> list[str]:
        """The index of the element at this place in row-major order."""
        if sum(length > 1 for length in shape) < 2:
            return [flat if length > 1 else "0" for length in shape]
        axes = zip(shape, _strides(shape), strict=True)
        return [self.let("int", f"unsigned({flat}) / {stride} % {n}") for n, stride in axes]


class Reader:
    """Writes each element once. It serves one statement, since the next may change the memory."""

    def __init__(self, code: Code) -> None:
        self._code, self._known = code, dict[tuple[Value, Index], str]()

    def element(self, value: Value, index: Index = ()) -> str:
        """A variable or a literal. Along an axis of length 1, any index will do."""
        if value.constant is not None:
            return self._constant(value.constant, index)
        if not (value.is_stored or value.fused):
            return self._code.names[value]
        index = tuple(index[axis] if n > 1 else "0" for axis, n in enumerate(value.shape))
        if (value, index) not in self._known:
            op = value.fused
            expression = self.computed(op, index) if op else self._code.cell(value, index)
            self._known[value, index] = self._code.let(TYPES[value.dtype], expression)
        return self._known[value, index]

    def computed(self, op: Op, index: Index) -> str:
        """An expression for one element of an operation's output."""
        match op.name:
            case "iota":
                return index[op.params["dimension"]]
            case "concatenate":
                return self._concatenated(op, index)
            case "pad":
                return self._padded(op, index)
            case "gather":
                return self._gathered(op, index)
        if (place := self._place_in_the_input(op, index)) is not None:
            return self.element(op.inputs[0], place)
        if not op.inputs or any(len(each.shape) not in (0, len(index)) for each in op.inputs):
            raise UntranslatableError(op.name)
        operands = [self.element(value, index) for value in op.inputs]
        return formula(op.name, operands, op.inputs[0].dtype, op.outputs[0].dtype, op.params)

    def shifted(self, index: Index, starts: Sequence[Value], part: Value, whole: Value) -> Index:
        """From an index in a dynamic slice to that in the whole array."""
        axes = zip(index, starts, part.shape, whole.shape, strict=True)
        return [
            i if n == m else f"({i} + clamped({self.element(a)}, {m - n}))" for i, a, n, m in axes
        ]

    def _place_in_the_input(self, op: Op, index: Index) -> Index | None:
        """Which element it passes on, if that is all that the operation does."""
        params, shape = op.params, op.outputs[0].shape
        match op.name:
            case "broadcast_in_dim":
                return [index[axis] for axis in params["broadcast_dimensions"]]
            case "transpose":
                return [index[axis] for axis in np.argsort(params["permutation"])]
            case "rev":
                turned = {
                    axis: f"({shape[axis] - 1} - {index[axis]})" for axis in params["dimensions"]
                }
                return [turned.get(axis, own) for axis, own in enumerate(index)]
            case "slice":
                strides = params["strides"] or [1] * len(index)
                axes = zip(index, params["start_indices"], strides, strict=True)
                return [i if (at, by) == (0, 1) else f"({at} + {by} * {i})" for i, at, by in axes]
            case "dynamic_slice":
                return self.shifted(index, op.inputs[1:], op.outputs[0], op.inputs[0])
            case "squeeze":
                return self._reshaped(index, shape, op.inputs[0].shape)
            case "reshape":  # which may transpose first
                order = params["dimensions"] or range(len(op.inputs[0].shape))
                place = self._reshaped(index, shape, [op.inputs[0].shape[axis] for axis in order])
                return [place[axis] for axis in np.argsort(order)]
        return None

    def _reshaped(self, index: Index, shape: Sequence[int], other: Sequence[int]) -> Index:
        if [n for n in shape if n > 1] != [n for n in other if n > 1]:
            return self._code.unravel(f"({_flat(index, shape)})", other)
        kept = (i for i, n in zip(index, shape, strict=True) if n > 1)
        return [next(kept) if n > 1 else "0" for n in other]

    def _concatenated(self, op: Op, index: Index) -> str:
        axis, start = op.params["dimension"], 0
        expression = ""
        for part in (part for part in op.inputs if part.size):
            place, length = list(index), part.shape[axis]
            place[axis] = self._code.let("int", f"clamped({index[axis]} - {start}, {length - 1})")
            element = self.element(part, place)
            expression = (
                f"{index[axis]} >= {start} ? {element} : {expression}" if start else element
            )
            start += length
        return expression

    def _padded(self, op: Op, index: Index) -> str:
        (array, filling), place, tests = op.inputs, [], ["true"]
        for i, n, (low, _, gap) in zip(
            index, array.shape, op.params["padding_config"], strict=True
        ):
            offset = self._code.let("unsigned", f"{i} - {low}")
            place.append(self._code.let("int", f"clamped({offset} / {gap + 1}, {n - 1})"))
            tests.append(f"{offset} < {n * (gap + 1)} && {offset} % {gap + 1} == 0")
        return f"{' && '.join(tests)} ? {self.element(array, place)} : {self.element(filling)}"

    def _gathered(self, op: Op, index: Index) -> str:
        (array, starts), axes, inside = op.inputs, op.params["dimension_numbers"], []
        batch = [own for axis, own in enumerate(index) if axis not in axes.offset_dims]
        offsets = (index[axis] for axis in axes.offset_dims)
        dropped = (*axes.collapsed_slice_dims, *axes.operand_batching_dims)
        place = ["0" if axis in dropped else next(offsets) for axis in range(len(array.shape))]
        for axis, own in zip(
            axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True
        ):
            place[axis] = batch[own]
        for column, axis in enumerate(axes.start_index_map):
            wish = self.element(starts, [*batch, str(column)])
            last = array.shape[axis] - op.params["slice_sizes"][axis]
            start = self._code.let("int", f"clamped({wish}, {last})")
            place[axis] = f"({place[axis]} + {start})"
            inside.append(f"{start} == {wish}")
        element = self.element(array, place)
        if op.params["mode"] != lax.GatherScatterMode.FILL_OR_DROP or not inside:
            return element
        return (
            f"{' && '.join(inside)} ? {element} : {literal(op.params['fill_value'], array.dtype)}"
        )

    def _constant(self, array: np.ndarray, index: Index) -> str:
        if len(set(bits := words(array))) < 2:
            return literal(array.flat[0] if bits else 0, array.dtype)
        definition = f"static const {UNSIGNED[array.itemsize]} TABLE[] = {{{','.join(bits)}}};"
        name = self._code.tables.setdefault(definition, self._code.fresh())
        return f"bits<{TYPES[array.dtype]}>({name}[{_flat(index, array.shape)}])"


def _strides(shape: Sequence[int]) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


def _flat(index: Index, shape: Sequence[int]) -> str:
    axes = zip(index, shape, _strides(shape), strict=True)
    return " + ".join(f"{i} * {stride}" for i, n, stride in axes if n > 1) or "0"
