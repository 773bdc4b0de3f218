"""Writing arrays, with the barriers that keep one thread from running ahead of the others."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from rsjax._kernel.elements import Code, Index
from rsjax._kernel.graph import Value
from rsjax._kernel.memory import Buffer, overlap

MOST_HELD = 16  # stores that are held back, each of which takes a register


class Write(NamedTuple):
    """Some elements of an array."""

    target: Value
    shape: Sequence[int]
    reads: Sequence[Value]
    element: Callable[[Index], tuple[Index, str]]  # from an index in `shape`, a place and a value
    group: int = 1  # of threads that make each together


class Stores:
    """A short write is computed at once and stored later, since no load can pass a store."""

    def __init__(self, code: Code, threads: int) -> None:
        self._code, self._memory, self._threads = code, code.memory, threads
        self._held: list[str] = []
        self._due: set[Buffer] = set()  # which those will write

    def is_short(self, shape: Sequence[int]) -> bool:
        """Whether there is a thread for each element of such an array."""
        return math.prod(shape) <= self._threads

    def before_reading(self, values: Iterable[Value]) -> None:
        """Make sure that all threads have written them."""
        if overlap(read := self._memory.behind(values), self._due):
            self.flush()
        if overlap(read, self._memory.written):
            self._barrier()
        self._memory.read |= read

    def write(self, *writes: Write) -> None:
        """Their elements must be distinct. The short ones read all before any is stored."""
        short, long = ([w for w in writes if self.is_short(w.shape) == b] for b in (True, False))
        self.before_reading(value for each in short for value in each.reads)
        lines = [self._line(each, self._place(each)) for each in short if all(each.shape)]
        if long:
            self.flush()
            self.before_reading(read := [value for each in long for value in each.reads])
            self._before_writing(self._memory.behind(each.target for each in long))
            self._memory.read |= self._memory.behind(read)
        for each in long:
            at, size = self._code.fresh(), math.prod(each.shape)
            loop = f"for (int {at} = thread; {at} < {size}; {at} += {self._threads})"
            with self._code.within(f"#pragma unroll 1\n{loop}"):
                self._code.lines.append(self._line(each, at))
        targets = self._memory.behind(each.target for each in short)
        if overlap(targets, self._due) or len(self._held) > MOST_HELD:
            self.flush()
        self._held += lines
        self._due |= targets

    def flush(self) -> None:
        """Make the stores that are held back."""
        self._before_writing(self._due)
        self._code.lines += self._held
        self._held, self._due = [], set()

    def settle(self) -> None:
        """Let all threads finish all that has been written so far."""
        self.flush()
        if self._memory.read or self._memory.written:
            self._barrier()

    def _place(self, write: Write) -> str:
        """That of this thread. Spare threads repeat the last, which is faster than a branch."""
        last = math.prod(write.shape) - 1
        return self._code.let("int", f"minimum(thread / {write.group}, {last})")

    def _line(self, write: Write, at: str) -> str:
        place, value = write.element(self._code.unravel(at, write.shape))
        return f"{self._code.cell(write.target, place)} = {value};"

    def _before_writing(self, buffers: set[Buffer]) -> None:
        if overlap(buffers, self._memory.read | self._memory.written):
            self._barrier()
        self._memory.written |= buffers

    def _barrier(self) -> None:
        self._code.lines.append("__syncthreads();")
        self._memory.read = self._memory.written = frozenset()
