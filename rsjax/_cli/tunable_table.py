"""The table of the tunable suite, which `bench` and `score` both print."""

import numpy as np

from rsjax._experiments.tunable_entries import MEASURES, Run
from rsjax._table import table


def means(scores: dict[Run, dict[str, float]], **fixed: int) -> dict[str, float]:
    """Each measure's mean over the runs with these numbers; NaN if there is none."""
    some = [each for run, each in scores.items() if fixed.items() <= run._asdict().items()]
    return {m: float(np.mean([each[m] for each in some])) if some else np.nan for m in MEASURES}


def tunable_table(scores: dict[Run, dict[str, float]]) -> str:
    """The score of each problem in each dimension, and then the means of all three measures."""
    dimensions = sorted({run.dimension for run in scores})
    columns = [*({"dimension": dimension} for dimension in dimensions), {}]

    def cells(measure: str, **fixed: int) -> list[str]:
        figures = (means(scores, **fixed, **column)[measure] for column in columns)
        return ["-" if np.isnan(figure) else f"{figure:.4f}" for figure in figures]

    rows = [[p, *cells("score", problem=p)] for p in sorted({run.problem for run in scores})]
    labels = ("robust peak ratio", "F1", "score")
    totals = [[label, *cells(measure)] for label, measure in zip(labels, MEASURES, strict=True)]
    return table([["problem", *(f"D = {d}" for d in dimensions), "mean"], *rows, *totals])
