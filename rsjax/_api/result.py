"""What a search returns."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, overload

import numpy as np

from rsjax._core.config import Config
from rsjax._core.dynamic.clock import Snapshot
from rsjax._core.search.state import Seen, State, Status, if_adaptive, tolerance
from rsjax._problem.path import Path
from rsjax._table import table

_ROWS_SHOWN, _COLUMNS_SHOWN = 20, 6
_LIKELY = 0.05  # a `chance_of_more` from which the message mentions it


class Log(NamedTuple):
    """Every point that the archive ever held, in the order in which they were found."""

    points: np.ndarray  # (n, D)
    values: np.ndarray  # (n,)
    found_at: np.ndarray  # (n,) evaluations
    dropped_at: np.ndarray  # (n,) evaluations; 0 if it was kept


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The minima that a search found. It prints as a table.

    Attributes:
        minima: (n, D), best first. If no restart has converged, the best point seen; if no value
            was finite, empty.
        values: (n,), the objective there.
        found_at: (n,), how many evaluations had been spent when each was found.
        nfev: Evaluations of the objective.
        njev: Evaluations of its gradient, which only `polish` makes.
        nit: Restarts that ran to their end.
        tol: How far above the best value a minimum could be and count as global.
        success: Whether `minima` are ones that the search converged to. No black-box method can
            know that it has found them all.
        message: Why the search ended, and anything that you should know about the result.
        noise: How far repeated values at a minimum were apart; 0 if no noise was seen.
        chance_of_more: An estimate of the chance that the next restart to reach a global minimum
            finds a new one: the share of such landings that were on minima seen only once. NaN
            before the first.
        compiled: Whether the objective ran as a compiled program, and not by calls from Python.
        path_reason: Why it did or did not.
    """

    minima: np.ndarray
    values: np.ndarray
    found_at: np.ndarray
    nfev: int
    njev: int
    nit: int
    tol: float
    success: bool
    message: str
    noise: float = 0.0
    chance_of_more: float = np.nan
    compiled: bool = False
    path_reason: str = ""
    _log: Log

    @property
    def x(self) -> np.ndarray:
        """The best minimum, (D,); NaN if there is none."""
        return self.minima[0] if len(self.minima) else np.full(self.minima.shape[1], np.nan)

    @property
    def fun(self) -> float:
        """Its value; NaN if there is none."""
        return float(self.values[0]) if len(self.values) else np.nan

    def __repr__(self) -> str:
        dimension = self.minima.shape[1]
        more = ["..."] * (dimension > _COLUMNS_SHOWN)
        rows = [["", "value", *(f"x[{i}]" for i in range(min(dimension, _COLUMNS_SHOWN))), *more]]
        for index, point in enumerate(self.minima[:_ROWS_SHOWN, :_COLUMNS_SHOWN]):
            rows.append(
                [str(index), f"{self.values[index]:.9g}", *(f"{x:.6g}" for x in point), *more]
            )
        lines = [table(rows)]
        if len(self.minima) > _ROWS_SHOWN:
            lines.append(f"... and {len(self.minima) - _ROWS_SHOWN} more in .minima")
        return "\n".join([self.message, *(lines if len(self.minima) else [])])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class History(Sequence[Result]):
    """A `Result` for each time step: the minima held at the moment when the step ended.

    Attributes:
        changes: How many changes the search noticed or was told of.
    """

    _results: tuple[Result, ...]
    changes: int

    @property
    def nfev(self) -> int:
        """Evaluations over all the steps."""
        return sum(result.nfev for result in self)

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Result]: ...
    def __getitem__(self, index: int | slice) -> Result | Sequence[Result]:
        return self._results[index]

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        title = f"{len(self)} steps, {self.nfev:,} evaluations, {self.changes} changes noticed"
        rows = [(t, len(r.minima), f"{r.fun:.9g}") for t, r in enumerate(self[:_ROWS_SHOWN])]
        more = ["..."] * (len(self) > _ROWS_SHOWN)
        return "\n".join([title, table([("t", "minima", "best value"), *rows]), *more])


_TOLD = Path(None, "the values came through tell")
_ENDINGS = {
    Status.RUNNING: "the search is not over",
    Status.BUDGET_SPENT: "the budget is spent",
    Status.ENOUGH_MINIMA: "max_minima is reached",
    Status.ARCHIVE_FULL: "the archive has reached its limit, so there may be more",
    Status.UNBOUNDED: "the objective returned -inf",
}


def summarise(
    config: Config,
    held: Snapshot | State,
    evaluations: int,
    status: int,
    ending: str | None = None,
    path: Path = _TOLD,
) -> Result:
    """The result of one run, from its state on the host. `ending` says why a run was cut short."""
    archive, seen, status = held.archive, held.seen, Status(status)
    used = archive.found_at > 0
    log = Log(
        config.to_box(np.asarray(archive.points[used], float)),
        np.asarray(archive.values[used], float),
        np.asarray(archive.found_at[used], int),
        np.asarray(archive.dropped_at[used], int),
    )
    rows = np.flatnonzero(log.dropped_at == 0)
    rows = rows[np.argsort(log.values[rows], kind="stable")]
    minima, values, found_at = log.points[rows], log.values[rows], log.found_at[rows]
    floor = float(tolerance(config, seen))
    margins = floor + if_adaptive(config, archive.levels.margin(1.0))[used][rows].astype(float)
    tol = float(margins.max(initial=floor))
    chance = _chance_of_more(np.asarray(archive.landings)[used][rows])
    ending = ending if ending and status is Status.RUNNING else _ENDINGS[status]
    spent, best = f"{evaluations:,} evaluation{'s' * (evaluations != 1)}", float(seen.value)

    converged = len(rows) > 0 and values[0] <= best + margins[0]
    if converged:
        message = f"Found {len(rows)} minim{'um' if len(rows) == 1 else 'a'} in {spent}; {ending}."
    elif best < np.inf:
        near = values < best + tol + config.within
        minima = np.concatenate([config.to_box(np.asarray(seen.point, float)[None]), minima[near]])
        values, found_at = np.append(best, values[near]), np.append(evaluations, found_at[near])
        message = f"The search had not converged to the best point seen after {spent}; {ending}."
        message += " Give it a larger budget." * (status is Status.BUDGET_SPENT)
    elif evaluations:
        message = (
            f"The objective was NaN or inf at every point, in {spent}. Check it and the bounds."
        )
    else:
        message = f"Nothing was evaluated; {ending}."
    drowned = bool(seen.noise > tol) and not config.adaptive_tol
    if best < np.inf:
        message += _noise(seen, tol, drowned)
    if converged:
        message += _doubts(seen, chance)
    return Result(
        minima=minima,
        values=values,
        found_at=found_at,
        nfev=evaluations,
        njev=0,
        nit=int(held.restarts),
        tol=tol,
        success=bool(converged)
        and not drowned
        and status not in (Status.ARCHIVE_FULL, Status.UNBOUNDED),
        message=message,
        noise=float(seen.noise),
        chance_of_more=chance,
        compiled=path.traced is not None,
        path_reason=path.reason,
        _log=log,
    )


def _chance_of_more(landings: np.ndarray) -> float:
    """The estimate of Good and Turing."""
    return float(np.sum(landings == 1) / landings.sum()) if landings.any() else np.nan


def _noise(seen: Seen, tol: float, drowned: bool) -> str:
    if seen.noise == 0:
        return ""
    return f" The objective is noisy: values at one point were {seen.noise:.2g} apart, so " + (
        "minima may be missing or repeated. Leave tol out, or raise it."
        if drowned
        else f"minima within {tol:.2g} of the best count as global."
    )


def _doubts(seen: Seen, chance: float) -> str:
    """What a user should know before trusting that these are the minima, and all of them."""
    if seen.flat:
        return (
            " The minima may not be isolated: equally good points lie next to each other, "
            "so these may be samples of a flat region or a valley."
        )
    if chance >= _LIKELY:
        return (
            f" There may be more: {chance:.0%} of the landings were on minima seen only once, "
            "so a longer search could find others."
        )
    return ""
