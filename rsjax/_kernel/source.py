"""The source of a kernel: a statement for each array that is stored, and for each scalar."""

import itertools
from collections.abc import Iterable, Sequence
from importlib import resources
from typing import Any, NamedTuple

from jax.extend.core import ClosedJaxpr

from rsjax._kernel import reductions
from rsjax._kernel.elements import Code, Index, Reader
from rsjax._kernel.fusion import fuse
from rsjax._kernel.graph import APART, Block, Op, Value, block_of
from rsjax._kernel.memory import SCRATCH, SHARED, Buffer, Memory, Scope
from rsjax._kernel.scalars import FUNCTIONS, TYPES, UntranslatableError
from rsjax._kernel.stores import MOST_HELD, Stores, Write

MOST_ARRAYS = 250  # whose addresses fit in the 4 kB that a kernel's arguments may take
PRELUDE = f"constexpr int MOST_ARRAYS = {MOST_ARRAYS};\n{FUNCTIONS}" + (
    resources.files(__package__).joinpath("prelude.cuh").read_text(encoding="utf-8")
)


class Kernel(NamedTuple):
    """The function `calls(arguments)`, whose block b makes call b.

    Its arrays are the scratch memory, the outputs and the inputs, in that order.
    """

    main: str  # the definition of `calls`, which follows the PRELUDE
    parts: tuple[str, ...]  # those of the functions that are compiled apart
    threads: int  # in a block; a multiple of WARP
    outputs: tuple[Any, ...]  # the shape and type of each, for one call
    shared: int  # bytes, for one call
    scratch: int  # likewise


def kernel_of(jaxpr: ClosedJaxpr, threads: int) -> Kernel:
    """Translate a jaxpr, or raise an `UntranslatableError`."""
    inputs, outputs = (list(map(Value.of, each)) for each in (jaxpr.in_avals, jaxpr.out_avals))
    if len(arrays := outputs + inputs) >= MOST_ARRAYS:
        raise UntranslatableError(f"{len(inputs)} arrays")
    function = _Function(memory := Memory(), threads)
    for at, value in enumerate(arrays, 1):
        value.pinned = True
        memory.buffers[value] = Buffer(f"array{at}", 0, value.size * value.dtype.itemsize)
    fuse(block := block_of(jaxpr, inputs))
    head = f"__global__ void __launch_bounds__({threads}) calls(const __grid_constant__ Arguments"
    main = function.defined(f"{head} arguments)", block, outputs)
    peaks = memory.peaks[SHARED], memory.peaks[SCRATCH]
    return Kernel(main, tuple(function.parts), threads, tuple(jaxpr.out_avals), *peaks)


class _Function:
    """Writes the statements of one C++ function."""

    def __init__(self, memory: Memory, threads: int) -> None:
        self.parts: list[str] = []  # the definitions of the functions that it calls
        self._code, self._memory, self._threads = Code(memory), memory, threads
        self._stores, self._declarations = Stores(self._code, threads), list[str]()

    def defined(self, head: str, block: Block, targets: Sequence[Value]) -> str:
        """The definition of a function that runs this block."""
        self._block(block, targets)
        self._stores.settle()
        code, lines = self._code, [*self._declarations, f'extern "C" {head} {{']
        lines += [definition.replace("TABLE", name) for definition, name in code.tables.items()]
        lines += [
            f"char* {pointer} = own_row(arguments, {pointer.removeprefix('array')});"
            for pointer in sorted(code.pointers - {SHARED})
        ]
        lines.append(f"char* {SHARED} = own_shared_memory();")
        lines += ["const int thread = threadIdx.x;", f"__builtin_assume(thread < {self._threads});"]
        return "\n".join([*lines, *code.lines, "}"])

    def _block(self, block: Block, targets: Sequence[Value], *, carried: bool = False) -> list[str]:
        """Leave its results in the targets. Any further ones are scalars, and are returned."""
        scope = Scope(self._memory, block, targets, carried)
        for op in block.ops:
            if op.blocks:
                self._control(op, scope)
            elif op.name == "dynamic_update_slice":
                self._update(op, scope)
            elif op.name == "concatenate" and op.outputs[0].is_stored:
                self._concatenate(op, scope)
            else:
                self._compute(op, scope)
            scope.advance()
        scalars = list(map(self._scalar, block.results[len(targets) :]))
        self._assign(list(zip(block.results, targets, strict=False)), scope)
        scope.advance()
        self._stores.flush()
        return scalars

    def _control(self, op: Op, scope: Scope) -> None:
        code, carries = self._code, op.name in ("while", "when")
        choice = self._scalar(op.inputs[-1]) if op.name in ("cond", "when") else ""
        for at, output in enumerate(op.outputs):
            self._begin(output, scope, op.inputs[at] if carries else None, op.captured)
        if op.name == APART:
            self._stores.settle()
            self._call(op)
        elif op.name == "while":
            self._stores.settle()
            with code.within("#pragma unroll 1\nwhile (true)"):
                code.lines.append(f"if (!{self._block(op.blocks[0], [])[0]}) break;")
                self._on_one_path(op.blocks[1], op.outputs, carried=True)
        else:
            self._stores.flush()
            for at, branch in enumerate(op.blocks):
                with code.within(f"{'else ' * (at > 0)}if ({choice} == {at + carries})"):
                    self._on_one_path(branch, op.outputs, carried=carries)

    def _on_one_path(self, block: Block, targets: Sequence[Value], *, carried: bool) -> None:
        """It ends with a barrier, so what follows has only the other path to wait for."""
        unsettled = self._memory.read, self._memory.written
        self._block(block, targets, carried=carried)
        self._stores.settle()
        self._memory.read, self._memory.written = unsettled

    def _call(self, op: Op) -> None:
        """It reads and writes only memory, so it has no arguments of its own."""
        name, function = f"part{len(self.parts)}", _Function(self._memory, self._threads)
        head = f"__device__ void {name}(const Arguments& arguments)"
        self.parts.append(function.defined(head, op.blocks[0], op.outputs))
        self._code.lines.append(f"{name}(arguments);")
        self._declarations.append(f'extern "C" {head};')

    def _update(self, op: Op, scope: Scope) -> None:
        (old, part, *starts), (new,) = op.inputs, op.outputs
        if part.size in (0, new.size):
            return self._begin(new, scope, part if part.size else old)

        def element(index: Index) -> tuple[Index, str]:
            reader = Reader(self._code)
            return reader.shifted(index, starts, part, new), reader.element(part, index)

        self._begin(new, scope, old, [part])
        self._stores.write(Write(new, part.shape, [part, *starts], element))

    def _concatenate(self, op: Op, scope: Scope) -> None:
        (made,), axis = op.outputs, op.params["dimension"]
        starts = itertools.accumulate((part.shape[axis] for part in op.inputs), initial=0)
        writes = [self._copy(a, made, axis, at) for a, at in zip(op.inputs, starts, strict=False)]
        scope.place(made)
        for first in range(0, len(writes), MOST_HELD):
            self._stores.write(*writes[first : first + MOST_HELD])

    def _compute(self, op: Op, scope: Scope) -> None:
        code, made, reduces = self._code, op.outputs[0], op.name in reductions.REDUCTIONS
        group = reductions.group_for(op, self._threads) if reduces else 1

        def element(index: Index) -> tuple[Index, str]:
            if reduces:
                return index, reductions.total(code, op, index, group)
            return index, code.let(TYPES[made.dtype], Reader(code).computed(op, index))

        if made.is_stored:
            scope.place(made, late=self._stores.is_short(made.shape))
            self._stores.write(Write(made, made.shape, op.inputs, element, group))
        else:
            self._stores.before_reading(op.inputs)
            code.names[made] = element(["0"] * len(made.shape))[1]

    def _begin(
        self, value: Value, scope: Scope, start: Value | None = None, read: Iterable[Value] = ()
    ) -> None:
        """Make room for a value that will be written to, and fill that with any `start`."""
        if value.size:
            scope.place(value, start, read)
            if start and self._memory.buffers.get(start) != self._memory.buffers[value]:
                self._stores.write(self._copy(start, value))

    def _assign(self, pairs: list[tuple[Value, Value]], scope: Scope) -> None:
        """Copy each value to its target, all at once: what would be overwritten is set aside."""
        buffers, is_short, copies = self._memory.buffers, self._stores.is_short, []
        moves = [(a, b) for a, b in pairs if b.size and buffers.get(a) != buffers[b]]
        written = {buffers[target] for _, target in moves if not is_short(target.shape)}
        for value, target in moves:
            if not is_short(target.shape) and self._memory.behind([value]) & written:
                self._begin(aside := Value(value.shape, value.dtype), scope, value, [value])
                value = aside
            copies.append(self._copy(value, target))
        self._stores.write(*copies)

    def _copy(self, value: Value, target: Value, axis: int = 0, start: int = 0) -> Write:
        def element(index: Index) -> tuple[Index, str]:
            place = [f"({i} + {start})" if at == axis else i for at, i in enumerate(index)]
            return place, Reader(self._code).element(value, index)

        return Write(target, value.shape, [value], element)

    def _scalar(self, value: Value) -> str:
        self._stores.before_reading([value])
        return Reader(self._code).element(value)
