"""Entries to the tunable suite: a CSV file of final points for each run, and their scores."""

import dataclasses
import itertools
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rsjax._experiments import run_files
from rsjax._experiments.run_files import RunFile
from rsjax._experiments.scores import blurred_by_rounding, evaluated
from rsjax.benchmarks import Tunable, tunable
from rsjax.benchmarks._tunable import DIMENSIONS, INSTANCES, PROBLEMS

FILE_NAME = re.compile(r"pid[ _]?(\d+)[ _]pin[ _]?(\d+)[ _]dim[ _]?(\d+)\.csv", re.IGNORECASE)
MEASURES = ("robust_peak_ratio", "f1", "score")
_NAMING = run_files.Naming(
    FILE_NAME,
    "'pid01 pin01 dim2.csv'",
    lambda *run: run in itertools.product(PROBLEMS, INSTANCES, DIMENSIONS),
    "of no run of the tunable suite",
)


class Run(NamedTuple):
    """Which of the 960."""

    problem: int
    instance: int
    dimension: int

    @property
    def file_name(self) -> str:
        """As in a submitted entry."""
        return f"pid{self.problem:02} pin{self.instance:02} dim{self.dimension}.csv"


@dataclasses.dataclass(frozen=True)
class TunableEntry:
    """The scores of an entry, and what is wrong with it."""

    path: Path
    scores: dict[Run, dict[str, float]]
    warnings: list[str]

    def compared(self, other: "TunableEntry") -> dict[str, Any]:
        """For each measure, the mean lead on the runs that both have, and its two-sided p-value.

        The runs are paired, so the permutation test flips the sign of each one's difference.
        """
        shared = sorted(self.scores.keys() & other.scores.keys())
        if not shared:
            raise ValueError(f"{self.path} and {other.path} have no run in common to compare")
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (9_999, len(shared)))
        comparison: dict[str, Any] = {"problems": sorted({run.problem for run in shared})}
        for measure in MEASURES:
            leads = np.array([self.scores[r][measure] - other.scores[r][measure] for r in shared])
            as_large = np.sum(np.abs(signs @ leads) >= abs(leads.sum()) - 1e-12)
            chance = float(1 + as_large) / (len(signs) + 1)
            comparison[measure] = {"difference": float(leads.mean()), "p_value": chance}
        return comparison


def score_run(problem: Tunable, points: np.ndarray) -> dict[str, float]:
    """Each minimum earns by the best of the points nearest to it: 0 at an error of 1, 1 at 1e-5."""
    inside, credits = points[np.all(np.abs(points) <= 5, axis=1)], np.zeros(problem.count)
    errors = evaluated(problem, inside) - problem.minimum
    nearest = np.linalg.norm(inside[:, None] - problem.positions[None], axis=2).argmin(axis=1)
    np.maximum.at(credits, nearest, -np.log10(np.clip(errors, 1e-5, 1)) / 5)
    ratio, f1 = credits.mean(), 2 * credits.sum() / (problem.count + len(points))
    return dict(zip(MEASURES, map(float, (ratio, f1, (ratio + f1) / 2)), strict=True))


def render(points: np.ndarray, values: np.ndarray) -> bytes:
    """A run's file: each point's coordinates, and then its value."""
    rows = np.column_stack([points, values])
    return "".join(",".join(f"{number:.17g}" for number in row) + "\n" for row in rows).encode()


def parse(content: bytes, dimension: int, source: str) -> np.ndarray:
    """The points in a file. Their values are checked to be numbers and then ignored."""
    lines = enumerate(run_files.decoded(content).splitlines(), start=1)
    rows = [(number, line) for number, line in lines if _cells(line.partition("#")[0])]
    indexed, points = False, []
    if rows and _is_header(first := rows[0][1], dimension):
        indexed, rows = bool(re.match(r'("")?[,;\t]', first)), rows[1:]  # as pandas and R write
    for number, line in rows:
        try:
            row = [run_files.number(cell) for cell in _cells(line.partition("#")[0])[indexed:]]
            if len(row) != dimension + 1:
                hint = " (write decimals with a point)" * ("," in line and len(row) > dimension + 2)
                raise ValueError(
                    f"expected {dimension} coordinates and a value, got {len(row)}{hint}"
                )
            if not all(map(math.isfinite, row[:-1])):
                raise ValueError("a coordinate is not finite")
        except ValueError as error:
            raise ValueError(f"{source}, line {number}: {error}, in {line[:80]!r}") from None
        points += row[:-1]
    return np.reshape(points, (-1, dimension))


def _cells(line: str) -> list[str]:
    return re.findall(r'[^\s,;"]+', line)


def _is_header(line: str, dimension: int) -> bool:
    """Whether it names the columns. With no names, pandas numbers them from 0."""
    names = [name.strip(' "') for name in re.split(r"[,;\t]", line)]
    words = [name for name in (names if len(names) > 1 else _cells(line)) if name]
    numbers = [word for word in words if re.fullmatch(r"[-+.\d][-+.\deE]*|nan|inf", word, re.I)]
    return len(words) > dimension and numbers == list(map(str, range(len(numbers))))


def score_files(path: Path, listing: Sequence[RunFile]) -> TunableEntry:
    """Score the run files among those of an entry."""
    warnings: list[str] = []
    if not (files := run_files.by_run(path, listing, _NAMING, warnings)):
        raise ValueError(f"{path} holds no file of a run that the tunable suite has")
    scores = {}
    for run, file in zip(map(Run._make, files), files.values(), strict=True):
        points = parse(file.read(), run.dimension, file.source)
        if len(points) == 0:
            warnings.append(f"{file.source} is empty: scored as a run that found nothing")
        scores[run] = score_run(problem := tunable(*run), points)
        if words := blurred_by_rounding(problem, points, problem.minimum, 1):
            warnings.append(f"{file.source}: {words}")
    if missing := len(PROBLEMS) * len(INSTANCES) * len(DIMENSIONS) - len(files):
        warnings.insert(0, f"{path}: {missing} of the 960 runs are missing: the means omit them")
    return TunableEntry(path, scores, warnings)
