"""Bringing the arrays of an older checkpoint up to the current format."""

import re
from typing import Any

import numpy as np

from rsjax._core.config import Config

# What version 2 added. For each, 0 means that nothing is known or under way.
_ADDED_IN_2 = re.compile(r"(.*\.)?(landings|noise|(levels?|isolation)\.\w+)")


def from_version_1(
    arrays: dict[str, np.ndarray], expected: dict[str, Any], config: Config
) -> dict[str, np.ndarray]:
    """The arrays with those of version 2 added. `expected` has each one's shape for one run."""
    arrays, runs = dict(arrays), len(next(iter(arrays.values())))
    for name, want in expected.items():
        if name.endswith("records.values"):  # a column for the widths
            arrays[name] = np.concatenate([arrays[name], np.zeros_like(arrays[name][..., :1])], -1)
        elif name not in arrays and _ADDED_IN_2.fullmatch(name):
            arrays[name] = np.zeros((runs, *want.shape), want.dtype)
        if name.endswith("archive.levels.slack") and config.adaptive_tol:
            # The minima keep the tolerance by which they were judged.
            spread = arrays[name.replace("archive.levels.slack", "seen.spread")][..., None]
            arrays[name] += config.tol * np.where(spread > 0, np.minimum(spread, 1), 1)
    return arrays
