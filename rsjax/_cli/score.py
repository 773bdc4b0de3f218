"""`rsjax score`."""

import itertools
import json
import sys
from argparse import Namespace
from typing import Any

from rsjax._cli.tunable_table import means, tunable_table
from rsjax._experiments.entries import MEASURES, Entry, p_value, score_entry
from rsjax._experiments.tunable_entries import TunableEntry
from rsjax._table import table

_HEADINGS = {
    "peak_ratio": "peak ratio",
    "static_f1": "static F1",
    "dynamic_f1": "dynamic F1",
    "robust_peak_ratio": "robust peak ratio",
    "f1": "F1",
    "score": "score",
}


def score(arguments: Namespace) -> None:
    """Score each entry, and compare each two."""
    entries = [score_entry(path) for path in arguments.paths]
    pairs = [_compared(*pair) for pair in itertools.combinations(entries, 2)]
    for entry in entries:
        for warning in entry.warnings:
            print(f"rsjax: warning: {warning}", file=sys.stderr)
    if arguments.json:
        each = [_as_json(entry) for entry in entries]
        print(json.dumps({"entries": each, "comparisons": pairs} if pairs else each[0], indent=1))
    else:
        print("\n\n".join([*map(_entry_table, entries), *map(_pair_table, pairs)]))


def _as_json(entry: Entry | TunableEntry) -> dict[str, Any]:
    if isinstance(entry, TunableEntry):
        dimensions = sorted({run.dimension for run in entry.scores})
        return {
            "path": str(entry.path),
            **means(entry.scores),
            "runs": len(entry.scores),
            "complete": not entry.warnings,
            "warnings": entry.warnings,
            "dimensions": {str(d): means(entry.scores, dimension=d) for d in dimensions},
        }
    return {
        "path": str(entry.path),
        "mean_peak_ratio": entry.overall("peak_ratio"),
        "static_f1": entry.overall("static_f1"),
        "dynamic_f1": entry.overall("dynamic_f1"),
        "complete": not entry.warnings,
        "warnings": entry.warnings,
        "problems": {
            str(problem): {"runs": len(scores.peak_ratio)}
            | {measure: float(entry.by_run(problem, measure).mean()) for measure in MEASURES}
            for problem, scores in entry.scores.items()
        },
    }


def _compared(first: Entry | TunableEntry, second: Entry | TunableEntry) -> dict[str, Any]:
    if isinstance(first, TunableEntry) and isinstance(second, TunableEntry):
        return {"first": str(first.path), "second": str(second.path)} | first.compared(second)
    if isinstance(first, TunableEntry) or isinstance(second, TunableEntry):
        raise ValueError(f"{first.path} and {second.path} are of different suites")
    shared = sorted(first.scores.keys() & second.scores.keys())
    if not shared:
        raise ValueError(f"{first.path} and {second.path} have no problem in common to compare")

    def difference(measure: str) -> float:
        gaps = [first.by_run(p, measure).mean() - second.by_run(p, measure).mean() for p in shared]
        return float(sum(gaps) / len(gaps))

    tests = {
        m: {"difference": difference(m), "p_value": p_value(first, second, m)} for m in MEASURES
    }
    return {"first": str(first.path), "second": str(second.path), "problems": shared} | tests


def _entry_table(entry: Entry | TunableEntry) -> str:
    caveat = " (see the warnings)" if entry.warnings else ""
    if isinstance(entry, TunableEntry):
        return f"{entry.path}{caveat}\n{tunable_table(entry.scores)}"
    rows = [
        [
            problem,
            len(scores.peak_ratio),
            *(f"{entry.by_run(problem, m).mean():.4f}" for m in MEASURES),
        ]
        for problem, scores in entry.scores.items()
    ]
    mean = ["mean", "", *(f"{entry.overall(measure):.4f}" for measure in MEASURES)]
    return f"{entry.path}{caveat}\n" + table(
        [["problem", "runs", *map(_HEADINGS.get, MEASURES)], *rows, mean]
    )


def _pair_table(pair: dict[str, Any]) -> str:
    measures = [measure for measure in _HEADINGS if measure in pair]
    rows = [
        ["", *(_HEADINGS[measure] for measure in measures)],
        ["difference", *(f"{pair[measure]['difference']:+.4f}" for measure in measures)],
        ["p (permutation test)", *(f"{pair[measure]['p_value']:.4f}" for measure in measures)],
    ]
    title = f"{pair['first']} minus {pair['second']}, over {len(pair['problems'])} problem(s)"
    return f"{title}\n{table(rows)}"
