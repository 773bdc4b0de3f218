"""The rules that end a descent of the evolution strategy: the paper's six, and four more."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rsjax._core.archive.table import heading_for
from rsjax._core.geometry import Cube
from rsjax._core.problem import ProblemSpec
from rsjax._core.solvers.cmsa import records as tests
from rsjax._core.solvers.cmsa.population import Population
from rsjax._core.solvers.cmsa.records import HURRIED_PINNED, Records
from rsjax._core.solvers.interface import Context, Reason, Rules, resolution
from rsjax._core.tolerance import FINER
from rsjax._ops.control import Scalar, row

_GREEDY = 2  # a descent may creep for one of so many parts of the budget
_GREEDY_AT_FIRST, _EARLY = 10, 4  # or of these, if no minimum is held in the first of those


class Descent(NamedTuple):
    """What the rules look at."""

    population: Population
    records: Records
    rules: Rules
    origin: Array  # (D,) the first mean


class Stop(NamedTuple):
    """The finding of the rules."""

    reason: Scalar  # a `Reason`
    at_rest: Scalar  # whether more generations would not have changed the value


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stopping:
    """Which of the rules apply. One that does not is left out of the program."""

    problem: ProblemSpec[Cube]
    longest_history: int  # H at the smallest λ
    merge_threshold: float | None  # T_merge of rule 5
    local_threshold: float | None  # c_local of rule 6
    merges_halfway: bool = False  # whether rule 5 waits until the value is halfway to the minimum's
    hurried: bool = False  # whether to trade the precision of a place for speed
    hands_over: bool = False  # whether a local search can finish a descent (`Rules.handover`)
    explores: bool = False  # whether jobs may set `Rules.capture` and `Rules.elitist_below`
    grows: bool = False  # whether they may set `Rules.population_factor`
    drops_creeping: bool = False  # whether a descent that only creeps is cut off

    def __call__(
        self,
        context: Context,
        descent: Descent,
        relative: Population,
        history: Array,
        batches: Array | None,
        edge: Array,
    ) -> Stop:
        """The first rule that fires.

        `relative` is the population in units of the local scale, and so many `batches` make one of
        its generations. `edge` is whether some of its last offspring were infeasible.
        """
        population, records, rules, _ = descent
        recent = tests.recall(records, jnp.arange(self.longest_history))[:, 0]
        thorough = rules.thorough | self._is_thorough(context, population)
        degenerate = tests.ill_conditioned(population, relative, thorough)
        patience = 1 if batches is None else batches.astype(int)
        stalled = degenerate | tests.stagnant(records, history, patience)
        converged = self._converged(context, records, relative, recent, history, thorough)
        converged |= tests.collapsed(relative)
        at_rest = degenerate | (converged & ~stalled)
        if self.problem.constrained and self.hands_over:
            # Against a boundary a population can shrink to nothing short of the minimum.
            jammed = edge & (converged | _is_too_thin(relative))
            stalled, at_rest = stalled | jammed, at_rest | jammed

        fired = {Reason.STALLED: stalled, Reason.CONVERGED: converged}
        if self.merge_threshold is not None:
            fired[Reason.NEARING] = ~rules.persistent & self._nearing(context, descent, history)
        if self.local_threshold is not None:
            gap = population.best_value - context.threshold
            slow = tests.heading_for_local(records, recent, history, gap, self.local_threshold)
            if self.explores:
                slow |= self._captured(context, descent)
            fired[Reason.ABANDONED] = slow
        if self.drops_creeping:
            # Along a sharp ridge it can gain a little for ever, and no other restart gets a turn.
            # It is still on its way, so it has no end to classify.
            early = context.evaluations < self.problem.budget // _EARLY
            parts = jnp.where(early & (context.threshold == jnp.inf), _GREEDY_AT_FIRST, _GREEDY)
            greedy = records.generation > self.problem.budget // (parts * self.problem.rows)
            fired[Reason.NO_DESCENT] = greedy & tests.creeping(records, relative.spread)
        if self.hands_over:
            narrow = population.spread < rules.handover * jnp.minimum(records.first_spread, 1)
            free = (records.calm > 0) & (population.best_value < jnp.inf)
            fired[Reason.CONTRACTED] = narrow & free

        first = jnp.array(Reason.NOT_YET, int)
        for reason, fires in reversed(fired.items()):
            first = jnp.where(fires, reason, first)
        return Stop(first, at_rest)

    def _is_thorough(self, context: Context, population: Population) -> Scalar:
        """Whether the descent must get far narrower, or far more elongated, before it ends.

        Steep walls can hide the slope of a valley's floor. With no `tol` to say that the slope does
        not matter, a descent that beats all earlier ends must show that it is at rest.
        """
        adaptive = self.problem.tolerance.adaptive
        if adaptive is None:
            return jnp.array(False)
        return adaptive & (population.best_value < context.stats.best_end)

    def _converged(
        self,
        context: Context,
        records: Records,
        relative: Population,
        recent: Array,
        history: Array,
        thorough: Scalar,
    ) -> Array:
        """Rule 3. Without a `tol` the limit is the noise, or the rounding, or else the width."""
        tolerance, best, span = (
            self.problem.tolerance,
            relative.best_value,
            context.tolerance / FINER,
        )
        if tolerance.adaptive is not None:
            floor = jnp.maximum(records.noise, tolerance.rounding_error(best) / FINER)
            span = jnp.maximum(span, tolerance.if_adaptive(floor))
        converged = tests.converged(records, recent, history, span)
        if self.hurried:
            converged |= tests.arrived(records, recent, best - context.stats.best_end, span)
        if tolerance.adaptive is None:
            return converged
        if self.hurried:
            pinned = (relative.spread < HURRIED_PINNED) & (records.generation >= history)
        else:
            pinned = tests.pinned(records, recent, history, relative) & ~thorough
        return converged | (tolerance.adaptive & pinned)

    def _nearing(self, context: Context, descent: Descent, history: Array) -> Array:
        """Rule 5, up to its probes, which are the outer loop's business.

        A descent that already beats the minimum is worth finishing. And no probe can be above an
        infinite best, so that would merge with anything. A noisy minimum may be far from the bottom
        of its basin, so every descent has its chance to improve on it.
        """
        population, records, archive = descent.population, descent.records, context.archive
        best = population.best_value
        point, value, error = row(
            (archive.points, archive.values, archive.uncertainty.error), records.candidate
        )
        no_better = best >= value - resolution(self.problem, context, best, error)
        no_better &= context.stats.noise == 0
        apart = self.problem.geometry.differ_in_an_integer(population.best_point, point[None])[0]
        due = tests.merge_due(records, history)
        if self.merges_halfway:
            # From high up, any line leads downhill. A merge from there raises d̂, and so brings the
            # next one sooner, until no restart gets anywhere.
            due &= best - value < tests.fall(records, best)
        return due & no_better & (best < jnp.inf) & ~apart

    def _captured(self, context: Context, descent: Descent) -> Array:
        """Whether the mean has come most of the way from its origin to a better minimum."""
        geometry, archive, population = self.problem.geometry, context.archive, descent.population
        better = archive.live & (archive.values < population.best_value)
        steps = jnp.where(
            better[:, None], geometry.steps_to(descent.origin, archive.points), jnp.inf
        )
        move = geometry.steps_to(descent.origin, population.mean[None])[0]
        return heading_for(steps, move, descent.rules.capture)[1]


def _is_too_thin(relative: Population) -> Array:
    """Whether rounding would soon decide which of its samples are feasible."""
    return relative.thickness < jnp.finfo(relative.mean.dtype).eps ** 0.65
