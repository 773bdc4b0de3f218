"""Benchmark functions in JAX: batched by `vmap`, and differentiable in points and parameters."""

from rsjax.benchmarks._cec2013 import Problem, cec2013
from rsjax.benchmarks._composition import Composition, random_composition
from rsjax.benchmarks._mmpb import MovingPeaks, mmpb
from rsjax.benchmarks._tunable import Tunable, tunable

__all__ = [
    "Composition",
    "MovingPeaks",
    "Problem",
    "Tunable",
    "cec2013",
    "mmpb",
    "random_composition",
    "tunable",
]
