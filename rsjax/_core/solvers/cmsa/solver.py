"""CMSA as a solver: one generation for each batch, and now and then a measurement of noise."""

import dataclasses
import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rsjax._core.archive.taboo import Balls, Taboos, clearance, joined
from rsjax._core.archive.uncertainty import TIE, unmeasured
from rsjax._core.evaluations import Evaluated
from rsjax._core.geometry import Cube
from rsjax._core.lengths import TINY
from rsjax._core.problem import ProblemSpec
from rsjax._core.solvers.cmsa import records as tests
from rsjax._core.solvers.cmsa import sampling
from rsjax._core.solvers.cmsa.population import Individuals, Population, fresh_population, nobody
from rsjax._core.solvers.cmsa.rates import Rates
from rsjax._core.solvers.cmsa.recombination import directions_of, recombine
from rsjax._core.solvers.cmsa.sampling import Generation
from rsjax._core.solvers.cmsa.stopping import Descent, Stop, Stopping
from rsjax._core.solvers.cmsa.uncertainty import measured
from rsjax._core.solvers.interface import Asker, Context, Job, LocalResult, Reason, Request, Solver
from rsjax._ops.control import Scalar, choose, row, when
from rsjax._ops.linalg import total
from rsjax._ops.random import Draws
from rsjax._ops.xla import apart

REPEATS = 3  # evaluations of the best point, to measure noise
FINAL_REPEATS = 32  # at least so many at the end of a noisy descent, whose mean is reported
HASTE = 1.5  # the factor on τ_σ of a hurried descent
# A descent to an isolated minimum seldom ends with a larger condition number than this.
_ELONGATED = 1e4


class Evolution(NamedTuple):
    """A job in progress."""

    descent: Descent
    generation: Generation
    stop: Stop
    continuing: Scalar  # whether it took over from another solver's best point
    repeating: Scalar  # whether the next batch measures noise
    repeats: Array  # (3,) since it has stopped: how many, how many were finite, and their rise


@dataclasses.dataclass(frozen=True, kw_only=True)
class Cmsa(Solver[Evolution]):
    """The evolution strategy of the paper.

    A descent that is not repelled begins narrow, so it keeps to the local scale as it moves.
    """

    problem: ProblemSpec[Cube]
    rates: Rates
    stopping: Stopping
    criticality_threshold: float
    repairs: bool  # or else a point outside the box ranks last, unevaluated
    renews_elites: bool  # eq. 7
    measures_noise: bool = False

    def init(self, job: Job, last: Evolution | None) -> Evolution:
        rows, dimension, repelled = self.problem.rows, self.problem.dimension, job.rules.repelled
        population = fresh_population(job.point, job.value, job.width, len(self.rates.elites))
        population = self._stretched(population, repelled, self.problem.geometry.scale(job.point))
        records = tests.fresh_records(population, last and last.descent.records)
        return Evolution(
            descent=Descent(population, records, job.rules, job.point),
            generation=sampling.undrawn(jnp.zeros((rows, dimension)), jnp.zeros(rows)),
            stop=Stop(jnp.array(Reason.NOT_YET, int), jnp.array(False)),
            continuing=(job.value < jnp.inf) & ~repelled,
            repeating=jnp.array(False),
            repeats=jnp.zeros(3),
        )

    def ask(
        self, context: Context, state: Evolution, draws: Draws, rivals: Taboos | None = None
    ) -> tuple[Evolution, Request]:
        """One round of sampling, outside the regions of better minima and of any `rivals`."""
        return self._ask_outside(self._regions(context, state, rivals), state, draws)

    def asker(self, context: Context, state: Evolution, at_work: Scalar) -> Asker:
        return partial(self._ask_outside, apart(lambda: self._regions(context, state), at_work))

    def tell(
        self, context: Context, state: Evolution, points: Array, told: Evaluated
    ) -> tuple[Evolution, Array]:
        if self.measures_noise:
            repeating = state.repeating
            state = when(~repeating, lambda state: self._evolved(context, state, told), state)
            state = when(repeating, lambda state: self._with_noise(state, told.values), state)
        else:
            state = self._evolved(context, state, told)
        return state, (state.stop.reason != Reason.NOT_YET) & ~state.repeating

    def end(
        self, context: Context, state: Evolution, normal: Array
    ) -> tuple[Evolution, LocalResult]:
        problem, (population, records, rules, _) = self.problem, state.descent
        relative = population.stretched(1 / problem.geometry.scale(population.mean))
        contracted = (population.spread < records.first_spread) | state.continuing
        reason = state.stop.reason
        end = LocalResult.of(
            problem,
            uncertainty=unmeasured(),  # unless it is `_assessed`
            reason=jnp.where((reason == Reason.CONVERGED) & ~contracted, Reason.PLATEAU, reason),
            point=problem.geometry.space.snapped(population.best_point),
            value=population.best_value,
            width=relative.spread / math.sqrt(problem.dimension),
            entry=records.candidate,
            noise=records.noise,
            luck=jnp.where(state.repeats[1] > 0, state.repeats[2] / state.repeats[1], 0),
        )
        if problem.tolerance.adaptive is not None:
            end = self._assessed(context, state, relative, end)
            unsure = ~rules.thorough & self._ties_by_its_error(context, end)
            end = end._replace(reason=jnp.where(unsure, Reason.NOT_YET, end.reason))
            rules = rules._replace(thorough=rules.thorough | unsure)
        # If the descent goes on, the rule that has fired begins afresh.
        calm = jnp.where(reason == Reason.ABANDONED, 0, records.calm)
        handover = jnp.where(reason == Reason.CONTRACTED, 0, rules.handover)
        descent = state.descent._replace(
            records=records._replace(streak=jnp.array(0), calm=calm),
            rules=rules._replace(handover=handover),
        )
        return state._replace(descent=descent, repeats=jnp.zeros(3)), end

    def _regions(self, context: Context, state: Evolution, rivals: Taboos | None = None) -> Balls:
        """The taboo regions that are critical for the next generation."""
        (population, _, rules, _), archive = state.descent, context.archive
        better = archive.live & (archive.values < population.best_value)
        taboos = self._minima(context, population)._replace(active=better & rules.repelled)
        taboos = taboos if rivals is None else joined(taboos, rivals)
        return sampling.critical(
            population, taboos, self.criticality_threshold, coarse=rivals is not None
        )

    def _ask_outside(
        self, regions: Balls, state: Evolution, draws: Draws
    ) -> tuple[Evolution, Request]:
        drawn, request = self._drawn(regions, state, draws)
        if not self.measures_noise:
            return drawn, request
        best = self.problem.geometry.space.snapped(state.descent.population.best_point)
        times = choose(state.stop.reason == Reason.NOT_YET, REPEATS, self.problem.rows)
        repeats = Request.at(self.problem, best, times)
        return choose(state.repeating, (state, repeats), (drawn, request))

    def _drawn(self, regions: Balls, state: Evolution, draws: Draws) -> tuple[Evolution, Request]:
        population, records, rules, _ = state.descent
        normal = draws.normal
        if self.stopping.grows:
            normal = choose(rules.population_factor > 1, sampling.mirrored(normal), normal)
        points, log_step_sizes = sampling.mutated(population, normal, self._step_rate(state))
        if self.repairs:
            points = sampling.repaired(points, population.mean, draws)
        if not (continuous := self.problem.geometry.space.continuous).all():
            held = rules.holds_integers & ~continuous
            points = jnp.where(held[None], population.mean[None], points)

        elites, rows, hemmed_in = population.elites, len(points), regions.any
        pool = jnp.concatenate([points, elites.points])
        clearances = when(
            hemmed_in,
            lambda _: clearance(population.whiten(pool), regions),
            jnp.full(len(pool), jnp.inf, float),
        )
        generation, ready = sampling.after_round(
            state.generation, points, log_step_sizes, clearances[:rows], self.rates.offspring
        )
        elites = elites._replace(present=elites.present & (clearances[rows:] >= 1))
        descent = state.descent._replace(
            population=population._replace(elites=elites),
            records=records._replace(calm=jnp.where(hemmed_in, 0, records.calm + 1)),
        )
        mask = self.rates.offspring
        if not self.repairs:
            mask &= _outside(generation.points) == 0
        state = state._replace(descent=descent, generation=generation)
        return state, Request(generation.points, mask, ready)

    def _evolved(self, context: Context, state: Evolution, told: Evaluated) -> Evolution:
        """Update the population from the values of its offspring, then apply the stopping rules."""
        problem, rates, (old, records, rules, origin) = self.problem, self.rates, state.descent
        offspring, batches = self._offspring(state, told), self._batches(state)
        population = recombine(
            old,
            offspring,
            rates,
            renew=self.renews_elites,
            repaired=self.repairs and not problem.constrained,
            elitist=self._is_elitist(state),
            batches=batches,
        )
        if problem.constrained:
            # The rules wait while a descent makes its way, unhindered, to the feasible region.
            nearer = old.elites.present[0] & (
                population.elites.violations[0] < old.elites.violations[0]
            )
            records = choose(
                nearer & (records.calm > 0), tests.fresh_records(old, records), records
            )
        scale = problem.geometry.scale(population.mean)
        ratios = scale / problem.geometry.scale(old.mean)
        population = self._stretched(population, rules.repelled, ratios)
        relative = population.stretched(1 / scale)

        records = tests.record(records, told.values, rates.offspring.sum(), relative.spread)
        if (threshold := self.stopping.merge_threshold) is not None:
            minima = self._minima(context, population)
            minima = minima._replace(distances=minima.distances * rules.repelled)
            records = tests.watch_merge(records, population, minima, threshold)
        descent = Descent(population, records, rules, origin)
        edge = jnp.any(offspring.violations > 0)
        stop = self.stopping(context, descent, relative, rates.history, batches, edge)
        state = state._replace(
            descent=descent, generation=sampling.undrawn(*state.generation[:2]), stop=stop
        )
        if not self.measures_noise:
            return state
        return state._replace(repeating=self._is_noise_due(context, state))

    def _minima(self, context: Context, population: Population) -> Taboos:
        return context.archive.taboos.seen_from(self.problem.geometry.space, population.mean)

    def _offspring(self, state: Evolution, told: Evaluated) -> Individuals:
        points = state.generation.points
        offspring = nobody(*points.shape)._replace(
            points=points,
            log_step_sizes=state.generation.log_step_sizes,
            violations=told.violations if self.repairs else told.violations + _outside(points),
            values=told.values,
            present=self.rates.offspring,
        )
        if self.renews_elites:
            return offspring
        return offspring._replace(
            directions=directions_of(offspring, state.descent.population.mean)
        )

    def _is_noise_due(self, context: Context, state: Evolution) -> Array:
        """Every H generations: until the first minimum, after BFGS has failed, or after noise.

        Also at the end of a noisy descent that may be kept.
        """
        (population, records, *_), reason = state.descent, state.stop.reason
        wanted = (context.threshold == jnp.inf) | state.continuing | (context.stats.noise > 0)
        going = (reason == Reason.NOT_YET) & (population.best_value < jnp.inf)
        ended = (reason == Reason.CONVERGED) | (reason == Reason.STALLED)
        ended &= (records.noise > 0) & (population.best_value <= context.threshold)
        return ended | (wanted & going & (records.generation % self.rates.history == 1))

    def _with_noise(self, state: Evolution, values: Array) -> Evolution:
        """Note the range of the values at the best point, the lucky first one included.

        Once the descent has stopped, sum how far they are above that one.
        """
        descent, finite = state.descent, values < jnp.inf
        rise = jnp.sum(jnp.where(finite, values - descent.population.best_value, 0))
        repeats = state.repeats + jnp.stack([len(values), jnp.sum(finite, dtype=float), rise])
        summed = state._replace(repeats=repeats, repeating=repeats[0] < FINAL_REPEATS)
        values = jnp.append(values[:REPEATS], descent.population.best_value)
        low, high = jnp.min(values), jnp.max(jnp.where(values < jnp.inf, values, -jnp.inf))
        noise = jnp.where(high - low > self.problem.tolerance.rounding_error(low), high - low, 0)
        descent = descent._replace(records=descent.records._replace(noise=noise))
        going = state._replace(descent=descent, repeating=jnp.array(False))
        return choose(state.stop.reason == Reason.NOT_YET, going, summed)

    def _assessed(
        self, context: Context, state: Evolution, relative: Population, end: LocalResult
    ) -> LocalResult:
        """The end with its uncertainty, which may show that it was abandoned too soon."""
        geometry, tolerance = self.problem.geometry, self.problem.tolerance
        at_rest = state.stop.at_rest & geometry.space.continuous.any()  # or else it is exact
        history = self.stopping.longest_history
        uncertainty = measured(state.descent.records, end.value, history, at_rest)
        # In a narrow valley progress is slow, and rule 6 takes that for a local minimum.
        gap = geometry.squared_gaps(end.point, context.stats.point[None])[0]
        hope = tolerance.if_adaptive(uncertainty.error / TIE + uncertainty.near_margin(gap))
        hopeful = (end.reason == Reason.ABANDONED) & (end.value < context.threshold + hope)
        # A descent that began at the bottom has learned no shape, so there is no telling.
        elongated = ~(relative.condition < _ELONGATED) | (relative.spread > TINY)
        return end._replace(
            reason=jnp.where(hopeful, Reason.NOT_YET, end.reason),
            uncertainty=uncertainty,
            in_valley=jnp.where(state.continuing, tolerance.adaptive, elongated),
        )

    def _ties_by_its_error(self, context: Context, end: LocalResult) -> Array:
        """Whether only that would make it global. It may have been read across a narrow valley."""
        archive, error = context.archive, self.problem.tolerance.if_adaptive(end.uncertainty.error)
        gap = end.value - context.stats.best_end - context.tolerance
        gap -= row(archive.uncertainty, archive.lowest).margin(1.0)
        return (end.reason == Reason.CONVERGED) & (gap > 0) & (gap < error)

    def _stretched(self, population: Population, repelled: Array, ratios: Array) -> Population:
        if self.problem.geometry.smallest is None:
            return population
        return population.stretched(jnp.where(repelled, 1, ratios))

    def _is_elitist(self, state: Evolution) -> Array | None:
        """Whether elites steer. A lucky one would hold a wide population at a funnel's ripple."""
        if not self.stopping.explores:
            return None
        return state.descent.population.spread < state.descent.rules.elitist_below

    def _batches(self, state: Evolution) -> Array | None:
        """How many make a generation. A large population is of no use on a valley's very floor."""
        if not self.stopping.grows:
            return None
        population, _, rules, _ = state.descent
        return choose(population.thickness > tests.PINNED, rules.population_factor, 1)

    def _step_rate(self, state: Evolution) -> Array | float:
        if not self.stopping.hurried:
            return self.rates.step_rate
        elitist = self._is_elitist(state)
        return self.rates.step_rate * (HASTE if elitist is None else jnp.where(elitist, HASTE, 1))


def _outside(points: Array) -> Array:
    """How far each point lies outside the cube."""
    return total(jnp.abs(points - jnp.clip(points, 0, 1)))
