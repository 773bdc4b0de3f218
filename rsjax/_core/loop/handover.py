"""Passing a descent that is not over from one solver to another, within one restart."""

from typing import NamedTuple

import jax.numpy as jnp

from rsjax._core.loop.classification import Classified
from rsjax._core.loop.portfolio import Portfolio
from rsjax._core.loop.state import NOBODY
from rsjax._core.restarts.interface import Case
from rsjax._core.solvers.interface import Job, LocalResult, Reason
from rsjax._ops.control import Scalar, choose


class Handover(NamedTuple):
    """Who goes on with a restart."""

    due: Scalar  # whether anyone does; if not, the restart is over
    resumed: Scalar  # the solver that goes on where it stopped, or else NOBODY
    job: Job  # that begins, if none is resumed


def hand_over(portfolio: Portfolio, report: LocalResult, classified: Classified) -> Handover:
    """What follows a solver's `report`, if it is not the end of the restart.

    - An end whose case is undecided gets probes. If it was only NEARING a minimum and they have
      met a hill, its descent goes on.
    - A local search tries to finish a CONTRACTED population, which goes on if that fails.
    - An UNPROVEN point with no population behind it gets a new one. If no minimum is held, then
      nothing speaks for its basin on what may be a rugged landscape, so that is wide and large.
      One in a valley has no ripples to blame, so a narrow population always goes on from it.
      A descent that was long gives way to the first scan, after which it is taken up again.
    """
    reason, restart, job = report.reason, classified.restart, classified.probes
    begins = classified.case == Case.UNDECIDED
    goes_back = begins & (reason == Reason.HILL) & (restart.end.reason == Reason.NEARING)

    def going_on(due: Scalar, other: Job) -> tuple[Scalar, Job]:
        other = other._replace(point=report.point, value=report.value, width=report.width)
        return begins | due, choose(due, other, job)

    if portfolio.finish is not None:
        begins, job = going_on(reason == Reason.CONTRACTED, portfolio.finish)
    if (fallback := portfolio.fallback) is not None:
        if portfolio.problem.constrained:
            # From an infeasible point, a population is needed only until it finds a feasible one.
            handover = choose(report.value < jnp.inf, fallback.rules.handover, jnp.inf)
            fallback = fallback._replace(rules=fallback.rules._replace(handover=handover))
        unproven = reason == Reason.UNPROVEN
        first = (classified.context.threshold == jnp.inf) & ~restart.persistent
        if portfolio.first_scan is not None:
            began_at, due_at = classified.context.evaluations - restart.cost, portfolio.first_scan
            unproven &= ~(first & (began_at < due_at) & (restart.cost > due_at))
        begins, job = going_on(unproven, fallback)
        if (opening := portfolio.opening) is not None:
            opens = unproven & first & (report.value < jnp.inf) & ~report.in_valley
            opens &= opening.rules.population_factor > 1
            job = choose(opens, opening._replace(point=report.point, value=report.value), job)
        failed = ((reason == Reason.UNPROVEN) & ~report.in_valley) | (reason == Reason.ABANDONED)
        goes_back |= failed & (restart.previous == fallback.solver)
    resumed = choose(
        reason == Reason.NOT_YET, restart.solver, choose(goes_back, restart.previous, NOBODY)
    )
    return Handover(begins | (resumed != NOBODY), resumed, job)
