"""`rsjax bench`."""

import dataclasses
from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from tqdm import tqdm

from rsjax import benchmarks
from rsjax._cli.tunable_table import tunable_table
from rsjax._core.method import DEFAULT, FORMER_DEFAULTS, Method
from rsjax._experiments import cec2022_study, cec_study, published, tunable_study
from rsjax._experiments.mmpb_study import Setting, run_setting
from rsjax._experiments.summary import Summary, method_in, open_summary
from rsjax._experiments.tunable_entries import Run
from rsjax._runtime.execution import Execution
from rsjax._table import table

# The columns of the CEC'2013 table that are figures: a heading, and its form in a summary's row.
_COLUMNS = {
    "peak ratio": "{peak_ratio:.3f} +- {standard_error:.3f}",
    "paper": "{theirs:.3f}",
    "success": "{success_rate:.2f}",
    "speed": "{convergence_speed:,.0f}",
    "static F1": "{static_f1:.3f}",
    "dynamic F1": "{dynamic_f1:.3f}",
}
_DYNAMIC_COLUMNS = {
    "1e-3": "{by_accuracy[0]:.3f}",
    "1e-4": "{by_accuracy[1]:.3f}",
    "1e-5": "{by_accuracy[2]:.3f}",
    "+-": "{standard_error:.3f}",
    "DAEA": "{theirs:.3f}",
}


def cec2013(arguments: Namespace) -> None:
    """Run the suite, and print its table beside the paper's."""
    method, numbers = _method(arguments), arguments.problems
    summary = open_summary(arguments.out, "problems", method, _settings("cec2013", arguments))
    study = cec_study.run_study(summary, numbers, arguments.seeds, method, _execution(arguments))
    for _ in tqdm(study, total=len(numbers), unit="problem", leave=False):
        pass

    rival = published.counterpart(arguments.method)
    paper = published.TABLE_II[rival], published.TABLE_II_MEAN[rival]
    print(f"CEC'2013, {_described(arguments)}")
    print(_suite_table(summary, benchmarks.cec2013, _COLUMNS, *paper))
    print(f"paper: {rival} as published in Table II of Ahrari et al. (2022)")


def _suite_table(
    summary: Summary,
    suite: Callable[[int], Any],
    columns: dict[str, str],
    theirs: Sequence[float],
    their_mean: float,
) -> str:
    """A line for each problem and one for the mean, beside the published peak ratios."""
    problems = [suite(number) for number in sorted(map(int, summary.rows))]
    rows = [summary.rows[str(p.number)] | {"theirs": theirs[p.number - 1]} for p in problems]
    mean = {name: np.mean([row[name] for row in rows], axis=0) for name in rows[0]}
    mean["standard_error"] = np.linalg.norm([row["standard_error"] for row in rows]) / len(rows)
    if len(rows) == len(theirs):
        mean["theirs"] = their_mean
    labels = [*((p.number, p.name, p.dimension) for p in problems), ("mean", "", "")]
    lines = [
        [*label, *(form.format(**row) for form in columns.values())]
        for label, row in zip(labels, [*rows, mean], strict=True)
    ]
    return table([["problem", "function", "D", *columns], *lines])


def tunable(arguments: Namespace) -> None:
    """Run the tunable suite, and print its table."""
    arguments.seeds, instances = [arguments.seed], sorted(arguments.instances)
    method = _method(arguments)
    settings = _settings("tunable", arguments) | {"instances": instances}
    summary = open_summary(arguments.out, "groups", method, settings)
    groups = [
        [Run(problem, instance, dimension) for instance in instances]
        for dimension in arguments.dimensions
        for problem in arguments.problems
    ]
    study = tunable_study.run_study(summary, groups, arguments.seed, method, _execution(arguments))
    for _ in tqdm(study, total=len(groups), unit="problem", leave=False):
        pass
    print(f"Tunable suite of 2026, {len(instances)} instance(s), {_described(arguments)}")
    print(tunable_table(tunable_study.scores_in(summary)))


def mmpb(arguments: Namespace) -> None:
    """Track the moving peaks at each shift, and print the table beside the paper's."""
    method = _method(arguments)
    setting = Setting(
        arguments.dimension,
        arguments.globals,
        arguments.locals,
        arguments.box,
        arguments.steps,
        arguments.shared_width,
    )
    summary = open_summary(
        arguments.out, "shifts", method, _settings("mmpb", arguments) | setting._asdict()
    )
    how = _how(arguments)
    for shift in tqdm(arguments.shift, unit="shift", leave=False):
        if str(shift) not in summary.rows:
            summary.add(str(shift), run_setting(setting, shift, arguments.seeds, method, **how))

    rival = published.counterpart(arguments.method)
    paper = (
        published.TABLE_III[rival] if setting == Setting(shared_width=setting.shared_width) else {}
    )
    rows = [["S", "mean peak ratio", "paper"]]
    for shift in sorted(map(float, summary.rows)):
        row = summary.rows[str(shift)]
        theirs = f"{paper[shift]:.3f}" if shift in paper else "-"
        rows.append(
            [f"{shift:g}", f"{row['peak_ratio']:.3f} +- {row['standard_error']:.3f}", theirs]
        )
    print(
        f"MMPB{setting[:3]} in [-{setting.box:g}, {setting.box:g}], {setting.steps} steps, "
        f"{'one width, ' * setting.shared_width}{_described(arguments)}"
    )
    print(table(rows))
    print(f"paper: dynamic {rival} as published in Table III of Ahrari et al. (2022)")


def cec2022(arguments: Namespace) -> None:
    """Track each problem, and print the table beside the best entry's."""
    method, how = _method(arguments), _how(arguments) | {"detect": arguments.detect}
    settings = _settings("cec2022", arguments) | {"detect": arguments.detect}
    summary = open_summary(arguments.out, "problems", method, settings, ("peak_ratio",))
    for number in tqdm(arguments.problems, unit="problem", leave=False):
        if str(number) not in summary.rows:
            row = cec2022_study.run_problem(
                benchmarks.cec2022(number), arguments.seeds, method, **how
            )
            summary.add(str(number), row)

    changes = "detected" if arguments.detect else "announced"
    print(f"CEC 2022, peak ratios, changes {changes}, {_described(arguments)}")
    best = published.DAEA, float(np.mean(published.DAEA))
    print(_suite_table(summary, benchmarks.cec2022, _DYNAMIC_COLUMNS, *best))
    print("DAEA: the best entry, as published by the organisers. They ranked by 1e-4.")


def _how(arguments: Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in ("dtype", "batch_size", "device")}


def _execution(arguments: Namespace) -> Execution:
    return Execution(jit=True, progress=False, **_how(arguments))


def _method(arguments: Namespace) -> Method:
    """The method asked for. With none, a study begun under a former default goes on with that."""
    if arguments.method is None:
        saved = method_in(arguments.out)
        arguments.method = saved if saved in FORMER_DEFAULTS else DEFAULT
    off: dict[str, Any] = dict.fromkeys(arguments.without, False)
    return dataclasses.replace(Method.named(arguments.method), **off)


def _settings(benchmark: str, arguments: Namespace) -> dict[str, Any]:
    names = ("method", "without", "seeds", "dtype")
    return {"benchmark": benchmark} | {name: getattr(arguments, name) for name in names}


def _described(arguments: Namespace) -> str:
    without = f" without {', '.join(arguments.without)}" if arguments.without else ""
    return f"{arguments.method}{without}, {len(arguments.seeds)} seed(s), {arguments.dtype}"
