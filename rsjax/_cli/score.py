"""`rsjax score`."""

import itertools
import json
import sys
from argparse import Namespace
from typing import Any

from rsjax._experiments.entries import MEASURES, Entry, p_value, score_entry
from rsjax._table import table

_HEADINGS = ("peak ratio", "static F1", "dynamic F1")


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


def _as_json(entry: Entry) -> dict[str, Any]:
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


def _compared(first: Entry, second: Entry) -> dict[str, Any]:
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


def _entry_table(entry: Entry) -> str:
    rows = [
        [
            problem,
            len(scores.peak_ratio),
            *(f"{entry.by_run(problem, m).mean():.4f}" for m in MEASURES),
        ]
        for problem, scores in entry.scores.items()
    ]
    mean = ["mean", "", *(f"{entry.overall(measure):.4f}" for measure in MEASURES)]
    caveat = " (see the warnings)" if entry.warnings else ""
    return f"{entry.path}{caveat}\n" + table([["problem", "runs", *_HEADINGS], *rows, mean])


def _pair_table(pair: dict[str, Any]) -> str:
    rows = [
        ["", *_HEADINGS],
        ["difference", *(f"{pair[measure]['difference']:+.4f}" for measure in MEASURES)],
        ["p (permutation test)", *(f"{pair[measure]['p_value']:.4f}" for measure in MEASURES)],
    ]
    title = f"{pair['first']} minus {pair['second']}, over {len(pair['problems'])} problem(s)"
    return f"{title}\n{table(rows)}"
