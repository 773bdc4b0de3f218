"""Joining the minima of successive time steps into paths."""

import itertools
from collections.abc import Sequence

import numpy as np

from rsjax._core.lengths import RESOLVED
from rsjax._core.space import Kind, Space

# A move this many times as long as those beside it, and as most others, is a death and a birth.
_JUMP = 4
_LONGEST_GAP = 3  # time steps for which a minimum may have been missed

Path = list[tuple[int, int]]  # time steps, each with a row among the minima of that step


def linked(steps: Sequence[np.ndarray], space: Space) -> np.ndarray:
    """(paths, steps, D) from the (n, D) minima of each step, with NaN where a path has none."""
    places = _Places(steps, space)
    paths = _assigned(places)
    moves = [places.moves(path) for path in paths]
    typical = float(np.median(np.concatenate(moves))) if any(map(len, moves)) else 0.0
    pieces = [piece for pair in zip(paths, moves, strict=True) for piece in _cut(*pair, typical)]
    paths = sorted(_across_gaps(places, sorted(pieces), typical))
    table = np.full((len(paths), len(steps), len(space.low)), np.nan)
    for index, path in enumerate(paths):
        for t, row in path:
            table[index, t] = steps[t][row]
    return table


class _Places:
    """The minima, in units of each variable's range."""

    def __init__(self, steps: Sequence[np.ndarray], space: Space) -> None:
        self.steps = [space.to_cube(points) for points in steps]
        first, last = (space.to_cube(side[None])[0] for side in (space.low, space.high))
        self._periods = (last - first) * space.freed(space.of_kind(Kind.PERIODIC))

    def along(self, path: Path) -> np.ndarray:
        return np.array([self.steps[t][row] for t, row in path])

    def shortest(self, offsets: np.ndarray) -> np.ndarray:
        """The same offsets, by the shorter way round each periodic variable."""
        periods = self._periods
        return offsets - periods * np.round(offsets / np.where(periods > 0, periods, 1))

    def lengths(self, offsets: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.shortest(offsets), axis=-1)

    def moves(self, path: Path) -> np.ndarray:
        return self.lengths(np.diff(self.along(path), axis=0))

    def expected(self, path: Path) -> np.ndarray:
        """Where a path goes next: straight on, unless that was a poor guess the last time."""
        recent = self.along(path[-3:])
        moves = self.shortest(np.diff(recent, axis=0))
        steady = len(moves) and self.lengths(moves[-1] - moves[0]) < self.lengths(moves[-1])
        return recent[-1] + moves[-1] if steady else recent[-1]


def _assigned(places: _Places) -> list[Path]:
    """Paths that link as many minima as can be from each step to the next."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    paths: list[Path] = []
    for t, points in enumerate(places.steps):
        going, owners = [path for path in paths if path[-1][0] == t - 1], {}
        if going:
            expected = np.array([places.expected(path) for path in going])
            # By the square root one long jump costs less than a chain of short ones.
            costs = np.sqrt(places.lengths(expected[:, None] - points[None]))
            olds, news = linear_sum_assignment(costs)
            owners = {new: going[old] for old, new in zip(olds, news, strict=True)}
        for row in range(len(points)):
            if row not in owners:
                paths.append([])
            owners.get(row, paths[-1]).append((t, row))
    return paths


def _cut(path: Path, moves: np.ndarray, typical: float) -> list[Path]:
    beside = np.pad(moves, 1)
    usual = np.maximum(np.maximum(beside[:-2], beside[2:]), max(typical, RESOLVED))
    ends = [0, *np.flatnonzero(moves > _JUMP * usual) + 1, len(path)]
    return [path[start:end] for start, end in itertools.pairwise(ends)]


def _across_gaps(places: _Places, pieces: list[Path], typical: float) -> list[Path]:
    """Let each piece, in the order of birth, go on from a path that could have reached it."""
    paths: list[Path] = []

    def detour(path: Path, piece: Path) -> float:
        if not 1 < (steps := piece[0][0] - path[-1][0]) <= _LONGEST_GAP + 1:
            return np.inf
        speed = max(*places.moves(path[-2:]), *places.moves(piece[:2]), typical, RESOLVED)
        return float(places.moves([path[-1], piece[0]])[0] / (steps * speed))

    for piece in pieces:
        detours = [detour(path, piece) for path in paths]
        if min(detours, default=np.inf) < _JUMP / 2:
            paths[int(np.argmin(detours))] += piece
        else:
            paths.append(piece)
    return paths
