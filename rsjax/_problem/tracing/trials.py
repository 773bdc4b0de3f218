"""The places at which an objective is tried before it is compiled."""

import jax.numpy as jnp
import numpy as np

from rsjax._problem.plain import Place, Plain

_TRIALS = 5
_DRAWS, _CALLS_PER_VARIABLE = 32, 100  # of the constraints, in looking for a feasible point


def trial_places(plain: Plain, extras: int, runs: int) -> list[Place]:
    """Fixed feasible points of the box, spread over the runs and the times. There may be none."""
    random, last = np.random.default_rng(0), plain.config.steps - 1
    times = [0, last, last // 2, min(1, last), last]
    units = list(random.uniform(size=(_TRIALS, plain.config.dimension)))
    places: list[Place] = []
    for index, time in enumerate(times):
        place = _at(plain, units[index], (time,) * extras, index * runs // _TRIALS)
        if plain.objective.constraints is not None:
            # Try the way from the last feasible point first, and then random points.
            starts = [units[index - 1] + (units[index] - units[index - 1]) / 8**k for k in range(8)]
            starts = [*starts[: 8 * bool(places)], *random.uniform(size=(_DRAWS, len(units[0])))]
            if (unit := _feasible(plain, place, starts)) is None:
                break
            units[index], place = unit, _at(plain, unit, place.extra, place.run)
        places.append(place)
    return places


def _at(plain: Plain, unit: np.ndarray, extra: tuple[int, ...], run: int) -> Place:
    """The place of a point of the cube, rounded as the search's are."""
    config = plain.config
    point = config.to_box(unit[None])[0].astype(jnp.result_type(float)).astype(float)
    return Place(point.clip(config.low, config.high), extra, run)


def _feasible(plain: Plain, place: Place, starts: list[np.ndarray]) -> np.ndarray | None:
    """A feasible point of the cube: one of the starts, or one that is downhill from the best."""
    from scipy.optimize import minimize  # slow to import

    def violation(unit: np.ndarray) -> float:
        margins = plain(plain.objective.functions[-1], _at(plain, unit, place.extra, place.run))
        if margins[0] == 0:
            raise StopIteration(unit.copy())
        return min(margins[0], 1e300)

    try:
        start = min(starts, key=violation)
        options = {"maxfev": _CALLS_PER_VARIABLE * len(start), "xatol": 0, "fatol": 0}
        box = [(0, 1)] * len(start)
        minimize(violation, start, method="Nelder-Mead", bounds=box, options=options)
    except StopIteration as stop:
        return stop.value
    return None
