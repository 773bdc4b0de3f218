"""Plain-text tables."""

from collections.abc import Sequence


def table(rows: Sequence[Sequence[object]]) -> str:
    """The rows as lines, with each column aligned to the right."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in cells)
