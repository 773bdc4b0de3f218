"""Compare the working tree with a commit, on paired seeds, over a sample of each suite.

Each side's scores are stored in results/scorecard, under a digest of its code and of the samples.
So a side runs only once.
"""

import argparse
import hashlib
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
from _common import print_row
from _samples import SAMPLES, SUITES

SCRIPTS = Path(__file__).resolve().parent
ROOT = SCRIPTS.parent
STORE = ROOT / "results" / "scorecard"


class Side(NamedTuple):
    """A version of the package, and the options of `_samples.py` that alter it."""

    folder: Path  # holds a copy of the package, so that the original can be edited meanwhile
    options: tuple[str, ...]

    @classmethod
    def of(cls, root: Path, options: tuple[str, ...] = ()) -> "Side":
        """The side of the package that is in `root` now."""
        files = sorted((root / "rsjax").rglob("*.py"))
        files += [SCRIPTS / "_samples.py", SCRIPTS / "_landscapes.py"]
        text = b"".join(map(Path.read_bytes, files)) + repr(options).encode()
        folder = STORE / hashlib.sha256(text).hexdigest()[:16]
        shutil.copytree(root / "rsjax", folder / "rsjax", dirs_exist_ok=True)
        return cls(folder, options)

    def scores(self, sample: str) -> np.ndarray | None:
        """A score for each seed, or None if this version cannot run the sample."""
        path = self.folder / f"{sample}.json"
        if not path.exists():
            command = [sys.executable, SCRIPTS / "_samples.py", sample, *self.options]
            # The cache of compiled steps goes by the source, and knows nothing of the options.
            environment = os.environ | {"PYTHONPATH": str(self.folder), "RSJAX_CACHE_DIR": "0"}
            done = subprocess.run(command, env=environment, capture_output=True, text=True)
            if done.returncode:
                reason = done.stderr.strip().rpartition("\n")[2]
                print(f"{sample} failed in {self.folder}: {reason}", file=sys.stderr)
                return None
            path.write_text(done.stdout)
        return np.array(json.loads(path.read_text()))


def checked_out(revision: str) -> Path:
    """A folder that holds the package as it was at a commit."""

    def git(*arguments: str) -> bytes:
        return subprocess.check_output(["git", "-C", ROOT, *arguments])

    commit = git("rev-parse", "--verify", "--end-of-options", f"{revision}^{{commit}}")
    folder = STORE / commit.decode().strip()
    if not folder.exists():
        with tarfile.open(fileobj=io.BytesIO(git("archive", folder.name, "rsjax"))) as archive:
            archive.extractall(folder, filter="data")
    return folder


def compared(pairs: list[tuple[np.ndarray, np.ndarray]]) -> list[str]:
    """The two means over some samples, and their difference with its standard error."""
    before, after = (np.mean([pair[side].mean() for pair in pairs]) for side in (0, 1))
    if len(pairs[0][0]) == 1:  # a count, which has no error
        return [f"{before:,.0f}", f"{after:,.0f}", f"{after - before:+,.0f}"]
    errors = [np.std(new - old, ddof=1) / np.sqrt(len(new)) for old, new in pairs]
    error = np.linalg.norm(errors) / len(errors)
    mark = " *" * bool(abs(after - before) > 2 * error)
    return [f"{before:.3f}", f"{after:.3f}", f"{after - before:+.3f} ± {error:.3f}{mark}"]


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/scorecard", description=__doc__)
    parser.add_argument("commit", nargs="?", default="HEAD", help="(default: HEAD)")
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument(
        "--without",
        nargs="+",
        default=[],
        metavar="PART",
        help="switch off flags of Method, or sources of the recipe, in the working tree",
    )
    parser.add_argument(
        "--set",
        nargs="+",
        default=[],
        metavar="MODULE.NAME=VALUE",
        help="change constants of its core, such as restarts.hopping.PATIENCE=7",
    )
    return parser.parse_args()


def main() -> int:
    given, began = arguments(), time.monotonic()
    options = [f"--{name}={each}" for name in ("without", "set") for each in getattr(given, name)]
    sides = Side.of(checked_out(given.commit)), Side.of(ROOT, tuple(options))
    names = [name for name, sample in SAMPLES.items() if sample.suite in given.suites]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        scores = [list(pool.map(side.scores, names)) for side in sides]

    print_row("Sample", given.commit, "Working tree", "Difference", header=True)
    for suite in given.suites:
        pairs = {
            name: (old, new)
            for name, old, new in zip(names, *scores, strict=True)
            if SAMPLES[name].suite == suite and old is not None and new is not None
        }
        for name, pair in pairs.items():
            print_row(name, *compared([pair]))
        if len(pairs) > 1:
            print_row(f"**{SUITES[suite]}**", *compared(list(pairs.values())))
    print(f"\n* is more than two standard errors. This took {time.monotonic() - began:.0f} s.")
    return int(any(each is None for each in scores[1]))


if __name__ == "__main__":
    sys.exit(main())
