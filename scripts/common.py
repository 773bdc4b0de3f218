"""What the scripts share."""

import argparse
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
FIGURES = ROOT / "docs" / "figures"


def options(description: str, **defaults: int) -> argparse.Namespace:
    """Parse an integer option for each of `defaults`."""
    parser = argparse.ArgumentParser(description=description)
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"(default: {default})")
    return parser.parse_args()


def run_parts(description: str, **parts: tuple[Callable[[int], None], int]) -> None:
    """Run each part of a study with its number of seeds, which an option can change or set to 0."""
    given = options(description, **{name: seeds for name, (_, seeds) in parts.items()})
    for name, (part, _) in parts.items():
        if seeds := getattr(given, name):
            part(seeds)
            print()


def core_seconds(work: Callable[[], object]) -> float:
    """The processor time that `work` takes, over all cores."""
    began = time.process_time()
    work()
    return time.process_time() - began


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
