"""The changes that a run makes to its set of reported points, and what it holds at any time."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

ADD, REMOVE, RESET = 1, -1, 0
# The shares of its budget at which a run on a static problem is scored.
MOMENTS = np.geomspace(1e-3, 1, 31)


class Report(NamedTuple):
    """A row for each change."""

    points: np.ndarray  # (n, D)
    evaluations: np.ndarray  # (n,) spent at each change
    actions: np.ndarray  # (n,) ADD, REMOVE or RESET (which clears the set and then adds)

    @classmethod
    def of_sets(cls, sets: Iterable[tuple[int, np.ndarray]], dimension: int) -> "Report":
        """From whole sets of points, each with the evaluations from which on it was held."""
        held = np.zeros((0, dimension))
        changes = [(held, np.zeros(0, int), np.zeros(0, int))]
        for spent, points in sets:
            if np.array_equal(points[: len(held)], held):
                rows, actions = points[len(held) :], [ADD] * (len(points) - len(held))
            elif len(points):
                rows, actions = points, [RESET] + [ADD] * (len(points) - 1)
            else:
                rows, actions = held, [REMOVE] * len(held)
            changes.append((rows, np.full(len(rows), spent), np.array(actions, int)))
            held = points
        return cls(*map(np.concatenate, zip(*changes, strict=True)))

    def sets(self) -> Iterator[tuple[float, list[int]]]:
        """Each count of evaluations at which the set changed, and the rows that it then held."""
        latest = None
        for row, held, _ in self._replayed():
            if latest is not None and latest[0] < self.evaluations[row]:
                yield latest
            latest = self.evaluations[row], held
        if latest is not None:
            yield latest

    def held_at(self, moments: Iterable[float]) -> list[np.ndarray]:
        """The points that were held after each of these counts of evaluations."""
        sets: list[tuple[float, list[int]]] = [(-np.inf, []), *self.sets()]
        places = np.searchsorted([spent for spent, _ in sets], list(moments), side="right") - 1
        return [self.points[sets[place][1]] for place in places]

    def idle_removals(self) -> int:
        """How many rows remove a point that is not held."""
        return sum(idle for _, _, idle in self._replayed())

    def _replayed(self) -> Iterator[tuple[int, list[int], bool]]:
        held: list[int] = []
        for row in np.argsort(self.evaluations, kind="stable").tolist():
            if self.actions[row] != REMOVE:
                held = [row] if self.actions[row] == RESET else [*held, row]
                yield row, held, False
                continue
            close = np.isclose(self.points[held], self.points[row], rtol=1e-12, atol=1e-14)
            same = np.flatnonzero(close.all(axis=1))
            held = np.delete(held, same[:1]).tolist()
            yield row, held, len(same) == 0
