"""rs-cmsa-scout with each part of scouting taken out, on the problems where it matters."""

from unittest import mock

from _common import forget_programs, options, print_row, study, with_mean

from rsjax import Method
from rsjax._core.restarts import scouting
from rsjax._core.search import generation

PROBLEMS = (14, 15, 16)
VARIANTS = {
    "nothing": {},
    "trails: scouts only": {"PATIENCE": 0},
    "retries": {"RETRY_CHANCES": (0.0, 0.0)},
    "patience that grows with depth": {"DEPTH_POWER": 0, "PATIENCE": 12},
    "the learned reach and centre": {"REACH_LEARNING": 0, "RECOMBINATION": 1e-9},
    "the larger share in a drought": {"DRY_SHARE": scouting.BUSY_SHARE},
    "c_local that follows D": {"local_threshold_factor": lambda dimension: 1},
}

seeds = options(__doc__, seeds=50).seeds
print_row("Taken out", *(f"Problem {number}" for number in PROBLEMS), "Mean", header=True)
for name, changes in VARIANTS.items():
    # These are constants, not options, so the programs that hold them have to be forgotten.
    forget_programs()
    module = generation if "local_threshold_factor" in changes else scouting
    with mock.patch.dict(vars(module), changes):
        rows = study(Method.named("rs-cmsa-scout"), PROBLEMS, seeds)
    print_row(
        name, *with_mean([r["peak_ratio"] for r in rows], [r["standard_error"] for r in rows])
    )
