"""`rsjax bench`."""

import dataclasses
from argparse import Namespace
from typing import Any

import numpy as np
from tqdm import tqdm

from rsjax import benchmarks
from rsjax._core.method import Method
from rsjax._drivers.driver import Execution
from rsjax._experiments import published
from rsjax._experiments.cec_study import run_study
from rsjax._experiments.mmpb_study import Setting, run_setting
from rsjax._experiments.summary import open_summary
from rsjax._table import table


def cec2013(arguments: Namespace) -> None:
    """Run the suite, and print its table beside the paper's."""
    method, numbers = _method(arguments), arguments.problems
    summary = open_summary(arguments.out, "problems", method, _settings("cec2013", arguments))
    execution = Execution(
        jit=True, dtype=arguments.dtype, batch_size=arguments.batch_size, progress=False
    )
    study = run_study(summary, numbers, arguments.seeds, method, execution)
    for _ in tqdm(study, total=len(numbers), unit="problem", leave=False):
        pass

    rival = published.counterpart(arguments.method)
    measures = ("success_rate", "convergence_speed", "static_f1", "dynamic_f1")

    def cells(
        ratio: float, error: float, paper: float, success: float, speed: float, *f1: float
    ) -> list[str]:
        return [
            f"{ratio:.3f} +- {error:.3f}",
            f"{paper:.3f}",
            f"{success:.2f}",
            f"{speed:,.0f}",
            *(f"{x:.3f}" for x in f1),
        ]

    rows: list[list[Any]] = [
        [
            "problem",
            "function",
            "D",
            "peak ratio",
            "paper",
            "success",
            "speed",
            "static F1",
            "dynamic F1",
        ]
    ]
    figures = []
    for number in sorted(map(int, summary.rows)):
        row, problem = summary.rows[str(number)], benchmarks.cec2013(number)
        paper = published.TABLE_II[rival][number - 1]
        figures.append(
            [row["peak_ratio"], row["standard_error"], paper, *(row[m] for m in measures)]
        )
        rows.append([number, problem.name, problem.dimension, *cells(*figures[-1])])
    means = np.mean(figures, axis=0)
    means[1] = np.linalg.norm(np.array(figures)[:, 1]) / len(figures)
    if len(figures) == len(published.TABLE_II[rival]):
        means[2] = published.TABLE_II_MEAN[rival]
    print(f"CEC'2013, {_described(arguments)}")
    print(table([*rows, ["mean", "", "", *cells(*means)]]))
    print(f"paper: {rival} as published in Table II of Ahrari et al. (2022)")


def mmpb(arguments: Namespace) -> None:
    """Track the moving peaks at each shift, and print the table beside the paper's."""
    method = _method(arguments)
    setting = Setting(
        arguments.dimension, arguments.globals, arguments.locals, arguments.box, arguments.steps
    )
    summary = open_summary(
        arguments.out, "shifts", method, _settings("mmpb", arguments) | setting._asdict()
    )
    how = {"dtype": arguments.dtype, "batch_size": arguments.batch_size}
    for shift in tqdm(arguments.shift, unit="shift", leave=False):
        if str(shift) not in summary.rows:
            summary.add(str(shift), run_setting(setting, shift, arguments.seeds, method, **how))

    rival = published.counterpart(arguments.method)
    paper = published.TABLE_III[rival] if setting == Setting() else {}
    rows = [["S", "mean peak ratio", "paper"]]
    for shift in sorted(map(float, summary.rows)):
        row = summary.rows[str(shift)]
        theirs = f"{paper[shift]:.3f}" if shift in paper else "-"
        rows.append(
            [f"{shift:g}", f"{row['peak_ratio']:.3f} +- {row['standard_error']:.3f}", theirs]
        )
    print(
        f"MMPB{setting[:3]} in [-{setting.box:g}, {setting.box:g}], {setting.steps} steps, "
        f"{_described(arguments)}"
    )
    print(table(rows))
    print(f"paper: dynamic {rival} as published in Table III of Ahrari et al. (2022)")


def _method(arguments: Namespace) -> Method:
    off: dict[str, Any] = dict.fromkeys(arguments.without, False)
    return dataclasses.replace(Method.named(arguments.method), **off)


def _settings(benchmark: str, arguments: Namespace) -> dict[str, Any]:
    names = ("method", "without", "seeds", "dtype")
    return {"benchmark": benchmark} | {name: getattr(arguments, name) for name in names}


def _described(arguments: Namespace) -> str:
    without = f" without {', '.join(arguments.without)}" if arguments.without else ""
    return f"{arguments.method}{without}, {len(arguments.seeds)} seed(s), {arguments.dtype}"
