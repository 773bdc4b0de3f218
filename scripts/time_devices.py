"""Time the same CEC'2013 runs on the CPU in turn, on the CPU in lockstep, and on a GPU if any."""

import time
from functools import partial
from typing import Any

import jax
import numpy as np
from _common import options, print_row

from rsjax import Method
from rsjax._experiments.cec_study import solve
from rsjax._runtime.execution import Execution
from rsjax.benchmarks import cec2013

PROBLEMS = (7, 13, 19)


def seconds(number: int, seeds: int, **how: Any) -> float:
    """For each run, without compilation: core time on the CPU, and otherwise the time it takes."""
    clock = time.process_time if how["device"] == "cpu" else time.perf_counter
    execution = Execution(jit=True, progress=False, **how)
    work = partial(solve, cec2013(number), range(seeds), Method.named(), execution)
    work(budget=1)
    began = clock()
    work()
    return (clock() - began) / seeds


arguments = options(__doc__, seeds=16, batch=16)
ways: dict[str, dict[str, Any]] = {
    "CPU, in turn": {"device": "cpu"},
    "CPU, in lockstep": {"device": "cpu", "batch_size": arguments.batch},
}
if jax.default_backend() != "cpu":
    ways[jax.devices()[0].device_kind] = {"device": jax.default_backend()}
print_row("Problem", *ways, header=True)
table = []
for number in PROBLEMS:
    table.append([seconds(number, arguments.seeds, **how) for how in ways.values()])
    print_row(number, *(f"{each:.2f}" for each in table[-1]))
ratios = np.exp(np.log(table).mean(axis=0))
print_row("Ratio, geometric mean", *(f"{each:.1f}" for each in ratios / ratios[0]))
