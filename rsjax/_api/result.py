"""What a search returns."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, overload

import numpy as np

from rsjax._api.paths import linked
from rsjax._core.space import Space
from rsjax._problem.variables import Naming
from rsjax._table import table

_ROWS_SHOWN, _COLUMNS_SHOWN, _NAMED_COLUMNS_SHOWN = 20, 6, 12


class Record(NamedTuple):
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
            was finite, empty. With named variables, a dict of (n,) arrays. With `Like`, a pytree
            whose arrays have a leading axis. Roots are in the order of their coordinates.
        values: (n,), the objective there, or the largest residual at a root.
        found_at: (n,), how many evaluations had been spent when each was found.
        nfev: Evaluations of the objective.
        njev: Evaluations of its gradient, by `jac` or `polish`.
        nit: Restarts that ran to their end.
        tol: How far above the best value a minimum could be and count as global.
        success: Whether `minima` are ones that the search converged to. No black-box method can
            know that it has found them all.
        message: Why the search ended, and anything that you should know about the result.
        noise: How far repeated values at the best minimum were apart; 0 if no noise was seen.
        chance_of_more: An estimate of the chance that the next restart to reach a global minimum
            finds a new one: the share of such restarts that ended at minima seen only once. NaN
            before the first.
        compiled: Whether the objective ran as a compiled program, and not by calls from Python.
        path_reason: Why it did or did not.
    """

    minima: Any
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
    _log: Record
    _naming: Naming = dataclasses.field(default_factory=Naming)
    _of_roots: bool = False

    @property
    def x(self) -> Any:
        """The first minimum, in the form of the bounds; NaN if there is none."""
        if len(self.values):
            return self._naming(self._points[0])
        return self._naming.without_integers(np.full(self._points.shape[1], np.nan))

    @property
    def fun(self) -> float:
        """Its value; NaN if there is none."""
        return float(self.values[0]) if len(self.values) else np.nan

    @property
    def _points(self) -> np.ndarray:
        return self._naming.rows("minima", self.minima)

    def __repr__(self) -> str:
        points = self._points
        labels = self._naming.labels(points.shape[1])
        shown = _NAMED_COLUMNS_SHOWN if self._naming.names else _COLUMNS_SHOWN
        more = ["..."] * (len(labels) > shown)
        rows = [["", "residual" if self._of_roots else "value", *labels[:shown], *more]]
        for index, point in enumerate(points[:_ROWS_SHOWN, :shown]):
            cells = (f"{x:.10g}" if x == round(x) else f"{x:.6g}" for x in point)
            rows.append([str(index), f"{self.values[index]:.9g}", *cells, *more])
        lines = [table(rows)]
        if len(points) > _ROWS_SHOWN:
            lines.append(f"... and {len(points) - _ROWS_SHOWN} more in .minima")
        return "\n".join([self.message, *(lines if len(points) else [])])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class History(Sequence[Result]):
    """A `Result` for each time step: the minima held at the moment when the step ended.

    Attributes:
        changes: How many changes the search noticed or was told of.
    """

    _results: tuple[Result, ...]
    changes: int
    _space: Space

    def paths(self) -> np.ndarray:
        """(paths, steps, D): each minimum through time, with NaN where it was not held.

        Paths are in the order of their births. A minimum keeps its path when it crosses another's,
        and when it is missed for up to three steps. A move that is far longer than those before and
        after it counts as a death and a birth. The columns are the variables, in the bounds' order.
        """
        return linked([result._points for result in self], self._space)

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
        rows = [(t, len(r.values), f"{r.fun:.9g}") for t, r in enumerate(self[:_ROWS_SHOWN])]
        more = ["..."] * (len(self) > _ROWS_SHOWN)
        return "\n".join([title, table([("t", "minima", "best value"), *rows]), *more])
