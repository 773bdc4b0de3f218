"""Benchmark functions in JAX: batched by `vmap`, and differentiable in points and parameters."""

from rsjax.benchmarks._cec2013 import Problem, cec2013
from rsjax.benchmarks._composition import Composition, random_composition
from rsjax.benchmarks._mmpb import MovingPeaks, mmpb

__all__ = ["Composition", "MovingPeaks", "Problem", "cec2013", "mmpb", "random_composition"]
