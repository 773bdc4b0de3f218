"""Whether a compiled search goes to the CPU or the GPU, if the user has named neither."""

import math
from typing import Any

from rsjax._core.config import Config
from rsjax._problem.tracing.cost import Cost
from rsjax._problem.tracing.program import Program
from rsjax._runtime import devices
from rsjax._runtime.compiled import kernel

# Microseconds, fitted to the tables of `scripts/speed/gpu.py`: a Xeon's cores beside an H100.
_KERNEL, _LOOP, _SHARED_STEP = 12e6, 20e6, 9e6  # until each is compiled; the last is mostly cached
_ON_A_CORE, _PER_VARIABLE, _PER_OPERATION = 1.6, 0.15, 1 / 1_500  # an evaluation
_IN_A_KERNEL, _PER_OPERATION_IN_A_KERNEL = 15, 1 / 400  # a batch, for a block of threads
_BLOCKS = 1.5  # that each multiprocessor takes in the time of one
_STEP_BY_STEP, _LAUNCH, _PER_OPERATION_IN_XLA = 200, 2, 1 / 1e6  # a batch of all the runs


def chosen(runs: int, config: Config, program: Program, *, short: bool) -> tuple[Any, ...]:
    """The GPUs if the search should take less time there, compiling included; or else the CPU.

    On a CPU a `short` search compiles no loop.
    """
    gpus, cpus = devices.available("gpu"), devices.available("cpu")
    if not (gpus and cpus):
        return cpus or devices.available(None)
    limit = on_cpu(runs, config, program.cost, devices.cores(), short=short)
    sizes = math.ceil(runs / len(gpus)), config, program.cost
    whole, stepwise = in_a_kernel(*sizes, gpus[0].core_count), step_by_step(*sizes)
    if min(whole, stepwise) > limit or not kernel.is_available("gpu"):  # it takes a while to ask
        return cpus
    return gpus if (stepwise if kernel.objection_to(program) else whole) < limit else cpus


def on_cpu(runs: int, config: Config, cost: Cost, cores: int, *, short: bool) -> float:
    """The time grows with the runs."""
    each = _ON_A_CORE + _PER_VARIABLE * config.dimension + _PER_OPERATION * cost.flops
    evaluations = math.ceil(runs / cores) * config.steps * config.budget
    return (_SHARED_STEP if short else _LOOP) + evaluations * each


def in_a_kernel(runs: int, config: Config, cost: Cost, multiprocessors: int) -> float:
    """Hundreds of runs take as long as one."""
    batch = _IN_A_KERNEL + _PER_OPERATION_IN_A_KERNEL * cost.flops
    return _KERNEL + _batches(config) * batch * max(1, runs / (_BLOCKS * multiprocessors))


def step_by_step(runs: int, config: Config, cost: Cost) -> float:
    """The launches take most of it, unless the objective is very costly."""
    work = _PER_OPERATION_IN_XLA * runs * config.slots * cost.flops
    batch = _STEP_BY_STEP + _LAUNCH * cost.launches + work
    return _KERNEL + _batches(config) / config.parallel * batch


def _batches(config: Config) -> float:
    """Of one descent each. They are about two thirds full."""
    return 1.5 * config.steps * config.budget / config.rows
