"""BBOB: rsjax beside modcma's BIPOP-CMA-ES and random search. It needs the `peers` extra."""

from typing import Any

import numpy as np
from matplotlib import pyplot
from modcma import c_maes

import rsjax
from rsjax._experiments.bbob_study import DIMENSIONS, FUNCTIONS
from scripts.common import options, print_row, save

TUNED = 5  # the first instances were used in tuning
NOTABLE = 0.05  # a gap on one function


def bipop(task: Any) -> None:
    c_maes.utils.set_seed(task.seed + 1)
    modules, (low, high) = c_maes.parameters.Modules(), np.transpose(task.bounds).astype(float)
    modules.restart_strategy = c_maes.options.RestartStrategy.BIPOP
    modules.center_placement = c_maes.options.CenterPlacement.UNIFORM
    modules.bound_correction = c_maes.options.CorrectionMethod.SATURATE
    settings = c_maes.parameters.Settings(
        len(low), modules, budget=task.budget, sigma0=2.0, lb=low, ub=high, verbose=False
    )
    spent = iter(range(task.budget))  # its last generation runs over
    c_maes.ModularCMAES(settings).run(
        lambda x: np.inf if next(spent, None) is None else task.fun(np.clip(x, low, high))
    )


def random_search(task: Any) -> None:
    low, high = np.transpose(task.bounds)
    task.fun(np.random.default_rng(task.seed).uniform(low, high, (task.budget, len(low))))


instances = options(__doc__, instances=15).instances
solvers = {"rsjax": None, "BIPOP-CMA-ES": bipop, "Random search": random_search}
figure, axes = pyplot.subplots(1, len(DIMENSIONS), figsize=(12, 4), layout="constrained")
print_row("D", *solvers, "Lead over BIPOP", "On the tuning instances", "Behind on", header=True)
for ax, dimension in zip(axes, DIMENSIONS, strict=True):
    settings = {"instances": range(1, instances + 1), "dimensions": [dimension], "progress": False}
    studies = {name: rsjax.bench("bbob", solver, **settings) for name, solver in solvers.items()}
    rsjax.plot.anytime(studies, ax=ax).set(title=f"D = {dimension}", ylabel="share of the targets")
    scores = np.reshape(
        [[row["score"] for row in study.rows] for study in studies.values()],
        (len(solvers), len(FUNCTIONS), instances),
    )
    tuned, leads = np.split(scores[0] - scores[1], [TUNED], axis=1)
    error = np.linalg.norm(leads.std(axis=1, ddof=1)) / len(leads) / np.sqrt(leads.shape[1])
    gaps = dict(zip(FUNCTIONS, leads.mean(axis=1), strict=True))
    print_row(
        dimension,
        *(f"{mean:.3f}" for mean in scores[..., TUNED:].mean(axis=(1, 2))),
        f"{leads.mean():+.3f} ± {error:.3f}",
        f"{tuned.mean():+.3f}",
        ", ".join(f"f{f} ({gap:.2f})" for f, gap in gaps.items() if gap < -NOTABLE),
    )
save(figure, "bbob")
