"""`bench` and `score`, and the `Study` that they return."""

import dataclasses
import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from rsjax._core.method import Method
from rsjax._experiments import suites, summary
from rsjax._experiments.entries import Entry, score_entry
from rsjax._experiments.scores import records_of
from rsjax._experiments.tasks import Solver
from rsjax._files import resolved
from rsjax._problem import checks
from rsjax._table import table
from rsjax.benchmarks import cec2013

Record = dict[str, Any]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The scores of one solver on a suite. It prints as a table.

    Attributes:
        suite: Its name.
        warnings: On runs that failed, and on files that are missing or doubtful.
    """

    suite: str
    _records: list[Record]
    warnings: list[str]

    @property
    def rows(self) -> list[Record]:
        """A dict for each run, which `pandas.DataFrame` takes.

        Each has the "problem", the run's "score", and the other figures of its suite. Where they
        are known it has the "seed", the "evaluations" spent, and the "error" that ended the run.
        """
        return [{k: v for k, v in each.items() if k != "curve"} for each in self._records]

    @property
    def score(self) -> float:
        """The mean over the problems of the mean score of their runs."""
        means = [np.mean([run["score"] for run in runs]) for runs in self._groups.values()]
        return float(np.mean(means))

    @property
    def _groups(self) -> dict[tuple[Any, Any], list[Record]]:
        groups: dict[tuple[Any, Any], list[Record]] = {}
        for record in self._records:
            groups.setdefault((record["problem"], record.get("dimension", "")), []).append(record)
        return groups

    def __repr__(self) -> str:
        lines: list[list[Any]] = [
            [*labels, len(runs), f"{np.mean([run['score'] for run in runs]):.3f}"]
            for labels, runs in self._groups.items()
        ]
        lines = [["problem", "D", "runs", "score"], *lines, ["mean", "", "", f"{self.score:.3f}"]]
        return "\n".join([self.suite, table(lines), *self.warnings])


def bench(
    suite: str,
    solver: Solver | None = None,
    problems: Iterable[Any] | None = None,
    seeds: Iterable[int] | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    method: str | Method | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Study:
    """Run any optimiser on a benchmark suite, by that suite's rules.

    Args:
        suite: "cec2013", "tunable", "bbob", or the dynamic "cec2022" or "mmpb".
        solver: A function of a task, which returns the (k, D) points that it has found; or None for
            rsjax. The task has `fun`, `bounds`, `budget`, `seed`, `steps`, `evaluations` and
            `report`, and no answer. A solver that raises scores 0 in that run alone.
        problems: Their numbers, or for MMPB its shifts. By default all of them.
        seeds: One run for each, on each problem or instance. By default those of the rules.
        out: A folder for the summary and the competition's files. The same call resumes from it.
        method: That of rsjax.
        progress: Whether to show a bar. By default it appears in a terminal.
        **options: `instances` and `dimensions` for "tunable" and "bbob"; `detect` for "cec2022";
            and for "mmpb", the other arguments of `benchmarks.mmpb`.

    Example:
        >>> import numpy as np, rsjax
        >>> def best_of_a_grid(task):
        ...     grid = np.linspace(*task.bounds.T, task.budget)
        ...     return grid[task.fun(grid).argmin()]
        >>> study = rsjax.bench("cec2013", best_of_a_grid, problems=[2], seeds=[0])
        >>> round(study.score, 3)  # one of the five minima
        0.2
    """
    if solver is not None and method is not None:
        raise ValueError("method is for rsjax's own search: leave out it or the solver")
    folder = None if out is None else resolved(out)
    seeds = None if seeds is None else checks.seeds(seeds)
    if suite == "tunable" and seeds is not None and len(seeds) > 1:  # an entry has one seed
        folders = [folder and folder / f"seed {seed}" for seed in seeds]
        options |= {"method": method, "progress": progress}
        problems = None if problems is None else list(problems)
        each = zip(seeds, folders, strict=True)
        return _joined([bench(suite, solver, problems, [s], f, **options) for s, f in each])
    plan = suites.plan(suite, problems=problems, seeds=seeds, **options)
    runner = suites.solving(solver) if solver else suites.searching(method, (), folder)
    done = suites.run(plan, runner, folder, progress)
    return of_rows(suite, [done.rows[part.name] for part in plan.parts])


def score(path: str | os.PathLike[str]) -> Study:
    """Score a folder that `bench` has written, or anyone's competition files.

    Those may be of CEC'2013 or the tunable suite, in a folder or a zip. Their points are evaluated
    here, and the values beside them are ignored.
    """
    path = resolved(path)
    if folders := sorted(each.parent for each in path.glob("seed */summary.json")):
        return _joined(list(map(score, folders)))
    noted = Study("", [], [])
    if (path / "summary.json").is_file():
        saved = summary.read(path / "summary.json")
        noted = of_rows(saved["settings"]["benchmark"], summary.rows_in(saved).values())
        if noted.suite not in ("cec2013", "tunable"):
            if not noted._records:
                raise ValueError(f"{path} holds a study that has finished no problem yet")
            return noted
    entry, known, records = score_entry(path), noted._groups, []
    if isinstance(entry, Entry):
        by_run: dict[Any, Record] = {
            (key[0], at): r for key, runs in known.items() for at, r in enumerate(runs, 1)
        }
        for number, scores in entry.scores.items():
            pairs = zip(entry.runs[number], records_of(cec2013(number), scores), strict=True)
            records += [by_run.get((number, run), {}) | record for run, record in pairs]
    else:
        by_run = {(*key, r["instance"]): r for key, runs in known.items() for r in runs}
        for run, figures in entry.scores.items():
            before = by_run.get((run.problem, run.dimension, run.instance), {})
            records.append(before | run._asdict() | figures)
    suite = "cec2013" if isinstance(entry, Entry) else "tunable"
    return Study(suite, records, noted.warnings + entry.warnings)


def of_rows(suite: str, rows: Iterable[dict[str, Any]]) -> Study:
    """The study that some rows of a summary make up."""
    records = [record for row in rows for record in row["records"]]
    errors = [record["error"] for record in records if record["error"]]
    words = [f"{errors.count(e)} run(s) failed and scored 0: {e}" for e in dict.fromkeys(errors)]
    return Study(suite, records, words)


def _joined(studies: list[Study]) -> Study:
    records = [record for study in studies for record in study._records]
    return Study(studies[0].suite, records, [w for study in studies for w in study.warnings])
