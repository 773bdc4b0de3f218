"""What the scripts share."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from rsjax import Method
from rsjax._experiments.cec_study import Cec2013
from rsjax._experiments.parts import Search
from rsjax._runtime.compiled import solo
from rsjax.benchmarks import cec2013

FIGURES = Path(__file__).parents[1] / "docs" / "figures"


def options(description: str, **defaults: int) -> argparse.Namespace:
    """Parse an integer option for each of `defaults`."""
    parser = argparse.ArgumentParser(description=description)
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"(default: {default})")
    return parser.parse_args()


def forget_programs() -> None:
    """So that a change to one of the method's constants takes effect."""
    os.environ["RSJAX_CACHE_DIR"] = "0"
    solo._loops.clear()
    jax.clear_caches()


def study(method: Method, problems: Sequence[int], seeds: int) -> list[dict[str, Any]]:
    """The summary row of each CEC'2013 problem."""
    parts = [Cec2013(cec2013(number), range(seeds)) for number in problems]
    return [part.row(part.searched(Search(method, {}))) for part in parts]


def with_mean(means: Sequence[float], errors: Sequence[float]) -> list[str]:
    """Each mean with its standard error, and then their overall mean with its own."""
    pairs = [
        *zip(means, errors, strict=True),
        (np.mean(means), np.linalg.norm(errors) / len(errors)),
    ]
    return [f"{mean:.3f} ± {error:.3f}" for mean, error in pairs]


def print_row(*cells: object, header: bool = False) -> None:
    """Print a row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if header:
        print("|---" * len(cells) + "|")


def save(figure: Any, name: str) -> None:
    """Write a figure into the docs."""
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / f"{name}.png", dpi=90)
    print(f"wrote docs/figures/{name}.png")
