"""The constants of a generation, which follow from the dimension and from λ."""

import math
from typing import Any, NamedTuple

import numpy as np

PARENTS, MANY_PARENTS = 20, 35  # μ in percent of λ: the paper's, and one that averages over ripples


class Rates(NamedTuple):
    """The arrays are padded to the largest λ that a search may use."""

    offspring: Any  # (rows,) true in the first λ rows of a batch
    weights: Any  # (most parents,) w of eq. 3, zero beyond μ
    elites: Any  # (most elites,) true for those of the pool that survive
    step_rate: Any  # τ_σ
    shape_time: Any  # τ_c
    history: Any  # H, the paper's tolHistSize


def rates(
    dimension: int, offspring: int, rows: int, *, many_parents: bool = False, of_2017: bool = False
) -> Rates:
    """The constants for λ = `offspring`, in batches of so many `rows`."""

    def parents(size: int) -> int:
        return max(1, ((MANY_PARENTS if many_parents else PARENTS) * size + 50) // 100)

    def elites(size: int) -> int:
        return max(1, 15 * size // 100) if of_2017 else (size + 9) // 10

    places = np.arange(1, parents(rows) + 1)
    weights = np.maximum(np.log(parents(offspring) + 1) - np.log(places), 0)
    weights /= weights.sum()
    return Rates(
        offspring=np.arange(rows) < offspring,
        weights=weights,
        elites=np.arange(elites(rows)) < elites(offspring),
        step_rate=1 / math.sqrt((2 if of_2017 else 4) * dimension),
        shape_time=1 + dimension * (dimension + 1) / 2 * float(np.sum(weights**2)),
        history=10 + 30 * dimension // offspring,
    )
