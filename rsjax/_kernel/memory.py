"""Where arrays lie, and for how long."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from rsjax._kernel.graph import Block, Value, stored_in

SHARED, SCRATCH = "shared", "array0"  # the block's own memory, and its part of the device's
_MOST_SHARED = 48 * 2**10  # bytes, which every GPU grants a block
_LARGEST_SHARED = 8 * 2**10  # of one array. A larger one is mostly a record that is seldom read.
_ALIGNMENT = 8


class Buffer(NamedTuple):
    """Some bytes."""

    pointer: str  # SHARED, SCRATCH or an argument of the kernel
    start: int
    end: int


def overlap(some: Iterable[Buffer], others: Collection[Buffer]) -> bool:
    """Whether they have a byte in common."""
    return any(
        a.pointer == b.pointer and a.start < b.end and b.start < a.end for a in some for b in others
    )


class Memory:
    """The buffers of a kernel, as its statements are written one after another."""

    def __init__(self) -> None:
        self.buffers: dict[Value, Buffer] = {}  # of every stored value
        self.taken: set[Buffer] = set()
        self.peaks = {SHARED: _ALIGNMENT, SCRATCH: _ALIGNMENT}  # bytes
        self.read: frozenset[Buffer] = frozenset()  # since the last barrier
        self.written: frozenset[Buffer] = frozenset()

    def allocate(self, array: Value) -> Buffer:
        """The first gap that fits and that no slower thread is using, in shared memory if any."""
        size = -(-array.size * array.dtype.itemsize // _ALIGNMENT) * _ALIGNMENT
        buffer = self._gap(SHARED, size)
        if size > _LARGEST_SHARED or buffer.end > _MOST_SHARED:
            buffer = self._gap(SCRATCH, size)
        self.taken.add(buffer)
        self.peaks[buffer.pointer] = max(self.peaks[buffer.pointer], buffer.end)
        return buffer

    def behind(self, values: Iterable[Value]) -> set[Buffer]:
        """The buffers that are read with these values."""
        return {self.buffers[array] for array in stored_in(values)}

    def _gap(self, pointer: str, size: int) -> Buffer:
        start, busy = 0, self.taken | self.read | self.written
        for buffer in sorted(each for each in busy if each.pointer == pointer):
            if buffer.start - start >= size:
                break
            start = max(start, buffer.end)
        return Buffer(pointer, start, start + size)


class Scope:
    """The arrays of one block, each of which has a buffer until the last statement that reads it.

    The block's results are to end in the buffers of its `targets`. If those are `carried` by a
    loop, they hold its inputs at first.
    """

    def __init__(
        self, memory: Memory, block: Block, targets: Sequence[Value], carried: bool
    ) -> None:
        self._memory, self._now = memory, 0
        reads = [*([*op.inputs, *op.captured] for op in block.ops), block.results]
        self._last = {array: at for at, each in enumerate(reads) for array in stored_in(each)}
        pairs = [pair for pair in zip(block.results, targets, strict=False) if pair[1].size]
        self._goals = {result: memory.buffers[target] for result, target in pairs}
        self._borrowed = {memory.buffers[target]: target for _, target in pairs}
        self._held = dict(self._borrowed) if carried else {}

    def place(
        self,
        array: Value,
        over: Value | None = None,
        read: Iterable[Value] = (),
        *,
        late: bool = False,
    ) -> None:
        """Give a buffer to an array that this statement makes, so that little has to be copied.

        It may take `over` that of an input, unless that is needed later, or is `read` meanwhile. If
        it is written `late`, after all that the statement reads, its goal may hold an input.
        """
        buffers, goal = self._memory.buffers, self._goals.get(array)
        held = over in self._held.values() and over not in stored_in(read)
        spent = goal not in self._held or self._last.get(self._held[goal], -1) < self._now + late
        if over is not None and held and self._last[over] == self._now:
            buffers[array] = buffers[over]
        elif goal and spent:
            buffers[array] = goal
        else:
            buffers[array] = self._memory.allocate(array)
        self._held[buffers[array]] = array
        self._last.setdefault(array, self._now)

    def advance(self) -> None:
        """Go on to the next statement, and free what it no longer needs."""
        self._now += 1
        for buffer, array in list(self._held.items()):
            if buffer not in self._borrowed and self._last[array] < self._now:
                self._memory.taken.remove(buffer)
                del self._held[buffer]
