"""From the state of a search to its `Result`."""

from typing import Any

import numpy as np

from rsjax._api import remarks
from rsjax._api.result import Record, Result
from rsjax._core.archive.table import Archive
from rsjax._core.config import Config
from rsjax._core.evaluations import Seen
from rsjax._core.loop.state import Status
from rsjax._problem.settings import naming_of
from rsjax._problem.tracing.path import Path
from rsjax._runtime.driver import Outcome

_TOLD = Path(None, "the values came through tell")
_ENDINGS = {
    Status.RUNNING: "the search is not over",
    Status.BUDGET_SPENT: "the budget is spent",
    Status.ENOUGH_MINIMA: "max_minima is reached",
    Status.ARCHIVE_FULL: "the archive has reached its limit, so there may be more",
    Status.UNBOUNDED: "the objective returned -inf",
    Status.INFEASIBLE: "no more feasible points turned up",
}


def results_of(outcome: Outcome) -> list[Result]:
    """A result for each run."""
    runs = outcome.runs
    return [
        summarise(runs.config, runs.state(run), int(spent), status, outcome)
        for run, (spent, status) in enumerate(
            zip(runs.states.evaluations, runs.status, strict=True)
        )
    ]


def summarise(
    config: Config,
    held: Any,
    evaluations: int,
    status: int,
    outcome: Outcome | None = None,
    *,
    restless: bool = False,
) -> Result:
    """The result of one run, from what it holds. Ask and tell have no `outcome`.

    A tracking search is `restless` if it has noticed more changes than can be true, or be followed.
    """
    _, ending, path, remark = outcome or (None, None, _TOLD, "")
    archive, seen, status = held.archive, held.seen, Status(status)
    used, restarts = archive.found_at > 0, int(held.restarts)
    log = Record(
        naming_of(config).completed(config.in_box(np.asarray(archive.points[used], float))),
        np.asarray(archive.values[used], float),
        np.asarray(archive.found_at[used], int),
        np.asarray(archive.dropped_at[used], int),
    )
    ending = ending if ending and status is Status.RUNNING else _ENDINGS[status]
    spent = f"{evaluations:,} evaluation{'s' * (evaluations != 1)}"
    if config.equations:
        found = _roots(config, log, seen, f"{spent}; {ending}")
    else:
        found = _minima(config, log, archive, seen, evaluations, f"{spent}; {ending}")
        if found["success"]:
            found["message"] += remarks.on_runners_up(config, archive, found["values"][0])
        elif status is Status.BUDGET_SPENT and not (seen.noise or seen.flat or restless):
            found["message"] += " Give it a larger budget."
    hits = np.asarray(archive.hits)[used][log.dropped_at == 0]
    drowned = bool(seen.noise > found["tol"]) and not config.adaptive_tol
    if seen.value < np.inf:
        found["message"] += remarks.on_noise(seen, found["tol"], drowned=drowned)
    elif restless:
        found["message"] = f"No minimum is held after {spent}."
    else:
        found["message"] = remarks.nothing_finite(seen, evaluations, spent, ending)
    if found["success"]:
        things = "roots" if config.equations else "minima"
        calm = 1 - _last_discovery(log) / max(evaluations, 1)
        found["message"] += remarks.on_completeness(seen, hits, restarts, calm, things)
    found["message"] += remarks.RESTLESS * restless + remarks.on_guesses(config, restarts)
    found["message"] += remarks.on_jac(seen) + remark
    found["success"] &= not drowned and status not in (Status.ARCHIVE_FULL, Status.UNBOUNDED)
    found["minima"] = naming_of(config)(found["minima"])
    return Result(
        **found,
        nfev=evaluations,
        njev=0 if seen.jac is None else int(seen.jac.calls),
        nit=restarts,
        noise=float(seen.noise),
        chance_of_more=_chance_of_more(hits),
        compiled=path.traced is not None,
        path_reason=path.reason,
        _log=log,
        _naming=naming_of(config),
        _of_roots=config.equations > 0,
    )


def _minima(
    config: Config, log: Record, archive: Archive, seen: Seen, evaluations: int, ending: str
) -> dict[str, Any]:
    """The minima, best first. If the best point seen is at none of them, that comes first."""
    rows = np.flatnonzero(log.dropped_at == 0)
    rows = rows[np.argsort(log.values[rows], kind="stable")]
    minima, values, found_at = log.points[rows], log.values[rows], log.found_at[rows]
    tolerance, best = config.tolerance(seen.value), float(seen.value)
    floor, farthest = float(seen.equal_within(tolerance)), float(config.space.continuous.any())
    errors, margins = (
        tolerance.if_adaptive(archive.uncertainty.margin(apart))[rows] for apart in (0.0, farthest)
    )
    tol = floor + float(margins.max(initial=0))
    success = len(rows) > 0 and bool(values[0] <= best + floor + margins[0])
    message = f"Found {len(rows)} minim{'um' if len(rows) == 1 else 'a'} in {ending}."
    # On a level floor the values agree within their errors. If many do not, they are on a slope.
    tied = values <= best + tol
    sloping = values > best + floor + errors
    if success and seen.flat and 5 * np.sum(tied & sloping) > np.sum(tied):
        success = False
        message = f"The descents had not converged after {ending}.{remarks.STUCK}"
    elif not success and best < np.inf:
        near = values < best + tol + config.within
        minima = np.concatenate([config.to_box(np.asarray(seen.point, float)[None]), minima[near]])
        values, found_at = np.append(best, values[near]), np.append(evaluations, found_at[near])
        message = f"The search had not converged to the best point seen after {ending}."
    return {
        "minima": minima,
        "values": values,
        "found_at": found_at,
        "tol": tol,
        "success": success,
        "message": message,
    }


def _roots(config: Config, log: Record, seen: Seen, ending: str) -> dict[str, Any]:
    """The roots in the order of their coordinates, in which rounding errors have no say."""
    places = np.round(config.space.to_cube(log.points), 7)
    rows = np.lexsort([*log.points.T[::-1], *places.T[::-1]])
    message = f"Found {len(rows) or 'no'} root{'s' * (len(rows) != 1)} in {ending}."
    if len(rows) == 0:
        message += remarks.on_no_root(config, seen)
    return {
        "minima": log.points[rows],
        "values": log.values[rows],
        "found_at": log.found_at[rows],
        "tol": float(log.values.max(initial=0)) if config.adaptive_tol else config.tol,
        "success": len(rows) > 0,
        "message": message,
    }


def _last_discovery(log: Record) -> int:
    """When a minimum was last added that did not just take the place of another."""
    held = log.found_at[log.dropped_at == 0]
    return int(held[~np.isin(held, log.dropped_at)].max(initial=0))


def _chance_of_more(hits: np.ndarray) -> float:
    """The estimate of Good and Turing."""
    return float(np.sum(hits == 1) / hits.sum()) if hits.any() else np.nan
