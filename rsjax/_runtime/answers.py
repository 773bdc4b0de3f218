"""Checking the points that a search reports against plain calls of the user's function."""

import contextlib
from collections.abc import Iterator

import numpy as np

from rsjax._problem.plain import CallError, Place, Plain
from rsjax._problem.tracing.comparison import DisagreementError, compare
from rsjax._problem.tracing.program import Traced
from rsjax._runtime.runs import Runs

# How many points are checked. JAX code is slow to call plainly, so many runs of it get a sample.
_MOST, _MOST_IN_JAX, _SAMPLE, _EARLY = 1_000, 64, 8, 2


def check_program(plain: Plain, traced: Traced, runs: Runs, *, early: bool, insisted: bool) -> None:
    """Raise a `DisagreementError` if the program is another function at the points to report.

    If the user has `insisted` on compiling, a function that cannot be called plainly passes.
    """
    most = _MOST if not plain.uses_jax and not insisted else _MOST_IN_JAX
    if most == _MOST_IN_JAX and runs.size * runs.config.steps > 1:
        most = _SAMPLE
    for place, _ in _reported(runs, _EARLY if early else most, runs.config.steps):
        try:
            compare(plain, traced, place)
        except CallError as error:
            if not insisted:
                words = f"{error} at {place.point}, where the compiled program gave a value"
                raise DisagreementError(plain.objective.fun, words) from error


def has_stored_values(plain: Plain, runs: Runs, most: int) -> bool | None:
    """Whether the functions still give the values that the runs hold; None if there is no telling.

    Only the first time step counts, since a later one may hold a value from before a change.
    """
    objective, found = plain.objective, None
    with contextlib.suppress(CallError):
        for place, value in _reported(runs, most, 1):
            if objective.constraints is not None:
                margins = plain(objective.constraints, place)
                if not plain.confirms(objective.constraints, place, [0, margins[1]], margins):
                    return False
                if margins[0] > 0:  # by rounding
                    continue
            now = plain(objective.fun, place)
            stored = now.clip(-value, value) if objective.residuals else value
            if not (found := plain.confirms(objective.fun, place, stored, now)):
                return False
    return found


def _reported(runs: Runs, most: int, times: int) -> Iterator[tuple[Place, float]]:
    """At most so many of the best points and the minima, spread over the runs and first `times`."""
    chosen = _spread(runs.size, most)
    for order, run in enumerate(chosen):
        holdings, share = runs.holdings(run)[:times], most // len(chosen)
        steps = (_spread(len(holdings), share) + order * len(holdings) // len(chosen)) % len(
            holdings
        )
        for time in steps.tolist():
            archive, seen = holdings[time].archive, holdings[time].seen
            points = np.concatenate([seen.point[None], archive.points[archive.live]])
            values = np.append(seen.value, archive.values[archive.live])
            points = runs.config.in_box(points.astype(float))
            for row in _spread(len(values) * (values[0] < np.inf), share // len(steps)):
                yield Place(points[row], (time,) * runs.machine.extras, int(run)), values[row]


def _spread(count: int, most: int) -> np.ndarray:
    """At most so many indices below `count`, evenly spaced, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
