"""From the state of a search to its `Result`, and the words of its message."""

from typing import Any

import numpy as np

from rsjax._api.result import Record, Result
from rsjax._core.config import Config
from rsjax._core.evaluations import Seen
from rsjax._core.loop.state import Status
from rsjax._problem.settings import naming_of
from rsjax._problem.tracing.path import Path
from rsjax._runtime.driver import Outcome

_LIKELY = 0.05  # a `chance_of_more` from which the message mentions it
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
    config: Config, held: Any, evaluations: int, status: int, outcome: Outcome | None = None
) -> Result:
    """The result of one run, from what it holds. Ask and tell have no `outcome`."""
    _, ending, path, remark = outcome or (None, None, _TOLD, "")
    archive, seen, status = held.archive, held.seen, Status(status)
    used = archive.found_at > 0
    log = Record(
        config.in_box(np.asarray(archive.points[used], float)),
        np.asarray(archive.values[used], float),
        np.asarray(archive.found_at[used], int),
        np.asarray(archive.dropped_at[used], int),
    )
    ending = ending if ending and status is Status.RUNNING else _ENDINGS[status]
    spent = f"{evaluations:,} evaluation{'s' * (evaluations != 1)}"
    if config.equations:
        found = _roots(config, log, seen, f"{spent}; {ending}")
    else:
        margins = config.tolerance(seen.value).if_adaptive(archive.uncertainty.margin(1.0))[used]
        found = _minima(config, log, seen, margins, evaluations, f"{spent}; {ending}")
        if status is Status.BUDGET_SPENT and not found["success"] and seen.noise == 0:
            found["message"] += " Give it a larger budget."
    hits = np.asarray(archive.hits)[used][log.dropped_at == 0]
    drowned = bool(seen.noise > found["tol"]) and not config.adaptive_tol
    if seen.value == np.inf:
        found["message"] = _nothing(seen, evaluations, spent, ending)
    else:
        found["message"] += _noise(seen, found["tol"], drowned)
    if found["success"]:
        found["message"] += _doubts(seen, hits, "roots" if config.equations else "minima")
    found["message"] += _untried(config, held) + remark
    found["success"] &= not drowned and status not in (Status.ARCHIVE_FULL, Status.UNBOUNDED)
    found["minima"] = naming_of(config)(found["minima"])
    return Result(
        **found,
        nfev=evaluations,
        njev=0,
        nit=int(held.restarts),
        noise=float(seen.noise),
        chance_of_more=_chance_of_more(hits),
        compiled=path.traced is not None,
        path_reason=path.reason,
        _log=log,
        _naming=naming_of(config),
        _of_roots=config.equations > 0,
    )


def _minima(
    config: Config, log: Record, seen: Seen, margins: np.ndarray, evaluations: int, ending: str
) -> dict[str, Any]:
    """The minima, best first. If the best point seen is at none of them, that comes first."""
    rows = np.flatnonzero(log.dropped_at == 0)
    rows = rows[np.argsort(log.values[rows], kind="stable")]
    minima, values, found_at = log.points[rows], log.values[rows], log.found_at[rows]
    floor, best = float(config.tolerance(seen.value).at(seen.value)), float(seen.value)
    tol = floor + float(margins[rows].max(initial=0))
    success = len(rows) > 0 and bool(values[0] <= best + floor + margins[rows[0]])
    message = f"Found {len(rows)} minim{'um' if len(rows) == 1 else 'a'} in {ending}."
    if not success and best < np.inf:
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
        labels = naming_of(config).labels(len(config.low))
        place = ", ".join(f"{a} = {x:.6g}" for a, x in zip(labels[:6], seen.point, strict=False))
        message += (
            f" The nearest miss had a largest residual of {seen.value:.3g}, at {place}"
            f"{', ...' * (len(labels) > 6)}. If that is near enough, give a larger tol."
        )
    return {
        "minima": log.points[rows],
        "values": log.values[rows],
        "found_at": log.found_at[rows],
        "tol": float(log.values.max(initial=0)) if config.adaptive_tol else config.tol,
        "success": len(rows) > 0,
        "message": message,
    }


def _nothing(seen: Seen, evaluations: int, spent: str, ending: str) -> str:
    if seen.infeasible is not None and seen.infeasible.least > 0 and seen.infeasible.streak > 0:
        return (
            f"No feasible point was found in {seen.infeasible.streak:,} tries: the least violation "
            f"was {seen.infeasible.least:.3g}. Check that the constraints leave room in the bounds."
        )
    if evaluations:
        return f"The objective was NaN or inf at every point, in {spent}. Check it and the bounds."
    return f"Nothing was evaluated; {ending}."


def _untried(config: Config, held: Any) -> str:
    """The descent that was in progress at the end has had its try."""
    count = 0 if config.guesses is None else int(np.sum(config.guesses[:, 0] < np.inf))
    if (left := count - int(held.restarts) - 1) <= 0:
        return ""
    return f" The last {left:,} of the {count:,} points of x0 were never tried."


def _chance_of_more(hits: np.ndarray) -> float:
    """The estimate of Good and Turing."""
    return float(np.sum(hits == 1) / hits.sum()) if hits.any() else np.nan


def _noise(seen: Seen, tol: float, drowned: bool) -> str:
    if seen.noise == 0:
        return ""
    return f" The objective is noisy: values at one point were {seen.noise:.2g} apart, so " + (
        "minima may be missing or repeated. Leave tol out, or raise it."
        if drowned
        else f"minima within {tol:.2g} of the best count as global."
    )


def _doubts(seen: Seen, hits: np.ndarray, things: str) -> str:
    """What a user should know before trusting that these are the minima, and all of them."""
    if seen.flat:
        return (
            f" The {things} may not be isolated: equally good points lie next to each other, "
            "so these may be samples of a flat region or a valley."
        )
    if (chance := _chance_of_more(hits)) >= _LIKELY:
        return (
            f" There may be more: {chance:.0%} of the landings were on {things} seen only once, "
            "so a longer search could find others."
        )
    if 0 < hits.sum() <= 1 / _LIKELY:  # too few to have shown a chance of that size
        return (
            f" There may be more: only {hits.sum()} descents have landed, so a longer search "
            "could find others."
        )
    return ""
