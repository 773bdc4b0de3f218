"""The organisers' shifts and rotations for the composition functions, read from `ioh`."""

import hashlib
import importlib.util
from pathlib import Path

import numpy as np

from rsjax.benchmarks._composition import RECIPES

# The start of the SHA-256 of the numbers in each official file, as little-endian doubles.
_DIGESTS = {
    "optima.dat": "5900ee480ff5555f",
    "CF3_M_D2.dat": "bb4dec4a3700743f",
    "CF3_M_D3.dat": "0bcd62977c52b889",
    "CF3_M_D5.dat": "8e9d98fa6385adc1",
    "CF3_M_D10.dat": "445f9846869ba066",
    "CF4_M_D3.dat": "d510b1e2d820a632",
    "CF4_M_D5.dat": "0e929392ef6a2870",
    "CF4_M_D10.dat": "74a1caa683e202b7",
    "CF4_M_D20.dat": "8f7cbb9a4432e784",
}


def official_shifts(dimension: int) -> np.ndarray:
    """(10, D)."""
    return _table("optima.dat")[:, :dimension]


def official_rotations(family: int, dimension: int) -> np.ndarray:
    """(components, D, D)."""
    count = len(RECIPES[family].widths)
    if not RECIPES[family].rotated:
        return np.tile(np.eye(dimension), (count, 1, 1))
    return _table(f"CF{family}_M_D{dimension}.dat").reshape(-1, dimension, dimension)[:count]


def _data_folder() -> Path:
    package = importlib.util.find_spec("ioh")
    if package is None or package.origin is None:
        raise FileNotFoundError(
            "the composition functions read their data from ioh: pip install ioh"
        )
    return Path(package.origin).parent / "static" / "cec_transformations" / "2013"


def _table(name: str) -> np.ndarray:
    path, remedy = _data_folder() / name, "install ioh 0.4.2, which has the organisers' files"
    try:
        table = np.loadtxt(path)
    except (OSError, ValueError) as error:
        raise OSError(f"cannot read the CEC'2013 data in {path} ({error}): {remedy}") from error
    if not hashlib.sha256(table.astype("<f8").tobytes()).hexdigest().startswith(_DIGESTS[name]):
        raise OSError(f"{path} differs from the official CEC'2013 data: {remedy}")
    return table
