"""The default method with each part of its quasi-Newton side taken out."""

import contextlib
from unittest import mock

import jax
import numpy as np
from _common import forget_programs, options, print_row, study
from _landscapes import SMOOTH, Landscape, himmelblau

from rsjax import Method
from rsjax._core.descent import newton
from rsjax._core.niching import bowl
from rsjax._core.restarts import multistart
from rsjax._core.search import sliding

PROBLEMS = {
    "Himmelblau": SMOOTH["Himmelblau"],
    "8 wells, D = 30": SMOOTH["8 wells, D = 30"]._replace(budget=100_000),
    "Himmelblau, in a far wider box": SMOOTH["Himmelblau"]._replace(
        fun=himmelblau, bounds=[(-6_000, 6_000)] * 2
    ),
    "Three minima 0.1 apart": Landscape(
        lambda x: ((x[0] - 0.1) * (x[0] - 0.2) * (x[0] - 0.3)) ** 2,
        [(-10, 10)],
        np.array([[0.1], [0.2], [0.3]]),
        20_000,
    ),
    "100 ripples": Landscape(
        lambda x: jax.numpy.cos(100 * np.pi * x[0]) ** 2 + (x[1] - 0.5) ** 2,
        [(0, 1)] * 2,
        np.column_stack([np.arange(0.5, 100) / 100, np.full(100, 0.5)]),
        200_000,
        1e-3,
    ),
}
RUGGED = (20,)
VARIANTS = {
    "nothing": None,
    "finishing the paper's restarts": (sliding, {"CONTRACTED": 0.0}),
    "ending early at a known minimum": (bowl, {"_NEAR": 0.0}),
    "starts beside a minimum": (multistart, {"CLOSE_SHARE": 0.0}),
    "the weight of a local end": (multistart, {"LOCAL_WEIGHT": 1.0}),
    "patience in the first steps": (newton, {"_EARLY": 0}),
}

seeds = options(__doc__, seeds=20).seeds
print("Median evaluations until all minima are held; and peak ratio, dynamic F1 on CEC'2013\n")
print_row("Taken out", *PROBLEMS, *(f"Problem {number}" for number in RUGGED), header=True)
for name, change in VARIANTS.items():
    # These are constants, not options, so the programs that hold them have to be forgotten.
    forget_programs()
    with mock.patch.dict(vars(change[0]), change[1]) if change else contextlib.nullcontext():
        costs = [p.cost(p.times_of_rsjax(range(seeds))) for p in PROBLEMS.values()]
        rows = study(Method.named(), RUGGED, seeds)
    scores = (f"{row['peak_ratio']:.3f}, {row['dynamic_f1']:.3f}" for row in rows)
    print_row(name, *(f"{cost:,.0f}" for cost in costs), *scores)
