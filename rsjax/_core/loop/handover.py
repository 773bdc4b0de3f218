"""Passing a descent that is not over from one solver to another, within one restart."""

from typing import NamedTuple

import jax.numpy as jnp

from rsjax._core.loop.recipe import Recipe
from rsjax._core.loop.state import NOBODY, Restart
from rsjax._core.solvers.interface import End, Job, Reason
from rsjax._ops.control import Scalar, choose


class Handover(NamedTuple):
    """Who goes on with a descent."""

    due: Scalar  # whether anyone does; if not, its end is to be classified
    resumed: Scalar  # the solver that goes on where it stopped, or else NOBODY
    job: Job  # or else the job that begins


def hand_over(recipe: Recipe, restart: Restart, report: End) -> Handover:
    """A local search tries to finish a CONTRACTED population, which goes on if that fails.

    An UNPROVEN point with no population behind it gets a new one. If the point is infeasible, that
    population is needed only until it has reached a feasible one.
    """
    reason = report.reason
    resumed = choose(reason == Reason.NOT_YET, restart.solver, NOBODY)
    # The probes of a descent that is NEARING a minimum have met a hill.
    cleared = (reason == Reason.HILL) & (restart.end.reason == Reason.NEARING)
    job, begins = recipe.fallback or recipe.job("segment"), jnp.array(False)
    if recipe.fallback is not None:
        failed = (reason == Reason.UNPROVEN) | (reason == Reason.ABANDONED)
        cleared |= failed & (restart.previous == job.solver) & (restart.solver != job.solver)
        begins = reason == Reason.UNPROVEN
    if recipe.finish is not None:
        if recipe.problem.constrained:
            handover = choose(report.value < jnp.inf, job.rules.handover, jnp.inf)
            job = job._replace(rules=job.rules._replace(handover=handover))
        job = choose(begins, job, recipe.finish)
        begins |= reason == Reason.CONTRACTED
    resumed = choose(cleared, restart.previous, resumed)
    if job.value.shape == report.value.shape:
        job = job._replace(point=report.point, value=report.value, width=report.width)
    return Handover(begins | (resumed != NOBODY), resumed, job)
