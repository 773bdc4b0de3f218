"""The parts of a study, such as the runs on one problem, and carrying them out one by one."""

import abc
import contextlib
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from rsjax._core.method import Method
from rsjax._experiments.reports import Report
from rsjax._experiments.summary import Summary
from rsjax._experiments.tasks import Attempt, Solver, Task, attempted
from rsjax._files import atomic

ACCURACY = 1e-5  # the finest that any suite scores, which rsjax gets as its `tol`
_RUN_VERSION = 1  # of the files in which an unfinished part keeps its runs


class Search(NamedTuple):
    """rsjax as the solver of a study."""

    method: Method
    how: dict[str, Any]  # `dtype`, `batch_size` and `device`


class Part(abc.ABC):
    """Runs that rsjax takes as one batch, and that make one row of a summary."""

    name: str  # of that row
    seeds: Sequence[int]  # one for each run
    file_names: Sequence[str] = ()  # one for each run, if the suite has a competition's files

    @abc.abstractmethod
    def task(self, run: int) -> Task:
        """What a solver gets for one of the runs."""

    @abc.abstractmethod
    def searched(self, search: Search) -> list[Attempt]:
        """All the runs, by rsjax."""

    @abc.abstractmethod
    def scored(self, reports: Sequence[Report]) -> dict[str, Any]:
        """The row. Its "records" have each run's "score", and in "curve" its score over time."""

    def attempted(self, run: int, solver: Solver) -> Attempt:
        """One run, by another solver."""
        return attempted(solver, self.task(run))

    def prepare(self, search: Search) -> None:  # noqa: B027
        """Compile what `searched` will need."""

    def rendered(self, run: int, report: Report) -> bytes:
        """What the file of a run holds."""
        raise NotImplementedError

    def row(self, attempts: Sequence[Attempt]) -> dict[str, Any]:
        """`scored`, with what each run has spent and whether it failed."""
        row = self.scored([attempt.report for attempt in attempts])
        for record, seed, attempt in zip(row["records"], self.seeds, attempts, strict=True):
            record |= {"seed": seed, "evaluations": attempt.evaluations, "error": attempt.error}
        return row | {"evaluations": [attempt.evaluations for attempt in attempts]}


def carry_out(
    summary: Summary, parts: Sequence[Part], solver: Search | Solver, progress: bool | None
) -> None:
    """Add each part to the summary, unless it is there already."""
    todo = [part for part in parts if not _is_finished(part, summary)]
    total, left = (sum(len(part.seeds) for part in some) for some in (parts, todo))
    disable = None if progress is None else not progress
    with tqdm(total=total, initial=total - left, unit="run", leave=False, disable=disable) as bar:
        for part in _prepared(todo, solver):
            began = time.perf_counter()
            if isinstance(solver, Search):
                attempts = part.searched(solver)
                bar.update(len(attempts))
            else:
                attempts = []
                for run in range(len(part.seeds)):
                    attempts.append(_resumed(part, run, solver, summary.folder))
                    bar.update()
            _record(summary, part, attempts, time.perf_counter() - began)


def _is_finished(part: Part, summary: Summary) -> bool:
    folder = summary.folder
    written = folder is not None and all((folder / name).exists() for name in part.file_names)
    return written and part.name in summary.rows


def _prepared(parts: Sequence[Part], solver: Search | Solver) -> Iterator[Part]:
    """Compiling takes one core, so the next part compiles while this one runs."""
    with ThreadPoolExecutor(1) as compiler:
        for place, part in enumerate(parts):
            if isinstance(solver, Search) and place + 1 < len(parts):
                compiler.submit(parts[place + 1].prepare, solver)
            yield part
            compiler.submit(lambda: None).result()  # or the next part would compile twice


def _resumed(part: Part, run: int, solver: Solver, folder: Path | None) -> Attempt:
    """A run may take hours, so each is kept until its part is finished."""
    if folder is None:
        return part.attempted(run, solver)
    path = _path_of(folder, part, run)
    with contextlib.suppress(Exception), open(path, "rb") as kept, np.load(kept) as saved:
        if saved["version"] == _RUN_VERSION:
            report = Report(*(saved[name] for name in Report._fields))
            return Attempt(report, int(saved["spent"]), str(saved["error"]) or None)
    attempt = part.attempted(run, solver)
    arrays: dict[str, Any] = attempt.report._asdict() | {"error": attempt.error or ""}
    with atomic(path) as file:
        np.savez(file, version=_RUN_VERSION, spent=attempt.evaluations, **arrays)
    return attempt


def _path_of(folder: Path, part: Part, run: int) -> Path:
    return folder / f"unfinished {part.name} {run}.npz"


def _record(summary: Summary, part: Part, attempts: Sequence[Attempt], seconds: float) -> None:
    row = part.row(attempts) | {"seconds": round(seconds, 2)}
    if (folder := summary.folder) is None:
        return summary.add(part.name, row)
    for run, name in enumerate(part.file_names):
        with atomic(folder / name) as file:
            file.write(part.rendered(run, attempts[run].report))
    summary.add(part.name, row)
    for run in range(len(attempts)):
        _path_of(folder, part, run).unlink(missing_ok=True)
