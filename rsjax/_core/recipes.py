"""From a `Method` to the solvers and sources of a search."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp

from rsjax._core.config import Config
from rsjax._core.geometry import Box, Cube
from rsjax._core.lengths import LOCAL, TINY, WIDEST
from rsjax._core.loop.criteria import Minima, Roots
from rsjax._core.loop.recipe import Recipe
from rsjax._core.problem import Problem
from rsjax._core.restarts import nearest_better
from rsjax._core.restarts.crossover import Crossover
from rsjax._core.restarts.decades import Decades
from rsjax._core.restarts.forecasts import Forecasts
from rsjax._core.restarts.growing import Growing
from rsjax._core.restarts.guesses import Guesses
from rsjax._core.restarts.hopping import Hopping
from rsjax._core.restarts.isolation import Isolation
from rsjax._core.restarts.multistart import Multistart
from rsjax._core.restarts.nearest_better import NearestBetter
from rsjax._core.restarts.neighbours import Neighbours
from rsjax._core.restarts.repelled import Repelled, Together
from rsjax._core.restarts.scheduler import Limit
from rsjax._core.solvers.bfgs.fold import Fold
from rsjax._core.solvers.bfgs.solver import Bfgs
from rsjax._core.solvers.cmsa import subpopulations
from rsjax._core.solvers.cmsa.rates import rates
from rsjax._core.solvers.cmsa.solver import Cmsa
from rsjax._core.solvers.cmsa.stopping import Stopping
from rsjax._core.solvers.cmsa.subpopulations import Subpopulations
from rsjax._core.solvers.interface import Job
from rsjax._core.solvers.marquardt.solver import Marquardt
from rsjax._core.solvers.marquardt.valley import Valley
from rsjax._core.solvers.sampler import Sampler

# Local searches and forecasts are cheap when they pay. Each may cost this much for each variable,
# plus a share of what the others cost.
CREDIT, SHARE = 300, 0.06
# The paper's restarts have stagnated when a minimum costs them this much for each variable. Basin
# hopping then gets this share of the budget, and less with more than a few variables.
STAGNATION, HOPPING_SHARE, FEW_VARIABLES = 2_000, 0.88, 5
# A source that only reaches what the others tend to miss may cost this share of their cost.
HELPING = 0.5

HANDOVER = 0.1  # BFGS tries to finish a population that is down to this share of its first width

MEMORY = 4  # time steps for which a lost minimum is sought
SHELL_TRIES, SHELL_SAMPLES = 4, 100  # for each lost minimum; the samples are for each variable
WIDENING = 1.5  # the spread of a wide population around a forecast, in typical displacements
ELITIST_WIDTH = 0.01  # below which the elites steer a population that explores a moving landscape
CAPTURE = 0.35  # such a population ends with this share of its way to a better minimum left


def minima(config: Config) -> Recipe:
    """The search for the minima of a landscape that stands still."""
    if config.method.subpopulations > 1:
        return _with_subpopulations(config)
    has_all_sources = config.method.scouting and config.method.newton
    # Along a boundary, descents fail on smooth problems too. So there that is no sign of ripples.
    grows = has_all_sources and not config.constrained
    recipe = _with_solvers(
        config,
        measures_noise=config.method.adaptive_tol,
        grows=grows,
        drops_creeping=has_all_sources,
        merges_halfway=grows and config.dimension > FEW_VARIABLES,
    )
    _add_repelled(recipe, config)
    _add_hopping(recipe, config)
    if grows:
        _add_growing(recipe)
    _add_narrow_restarts(recipe, config, crosses=True)
    _add_guesses(recipe, config)
    return recipe


def moving_minima(config: Config) -> Recipe:
    """The search between two changes. If it detects them, a value that moves is never noise."""
    recipe = _with_solvers(
        config,
        measures_noise=config.method.adaptive_tol and not config.detect,
        hurried=config.method.hurry,
        explores=predicts(config),
    )
    if predicts(config):
        recipe.add_solver("sampler", Sampler(recipe.problem))
        _add_exploration(recipe, config)
    else:
        _add_repelled(recipe, config)
    _add_hopping(recipe, config)
    _add_narrow_restarts(recipe, config)
    _add_forecasts(recipe, config)
    _add_guesses(recipe, config)
    return recipe


def roots(config: Config) -> Recipe:
    """The search for roots."""
    problem = _problem(config, Box(config.space), len(config.low))
    recipe = Recipe(Roots(problem), config.capacity)
    if config.dimension > 1:
        recipe.add_solver("segment", Valley(problem))  # in place of the straight one
    recipe.add_solver("marquardt", Marquardt(problem))
    job = recipe.job("marquardt", width=WIDEST)
    recipe.add_source("multistart", Multistart(problem, job))
    recipe.add_source("decades", Decades(problem, job), Limit(-CREDIT * HELPING, HELPING))
    recipe.add_source("crossover", Crossover(problem, job), Limit(0, HELPING))
    recipe.add_source("isolation", Isolation(problem, recipe.job("marquardt", persistent=True)))
    _add_guesses(recipe, config)
    return recipe


def predicts(config: Config) -> bool:
    """Tracking: whether the minima's places and value are extrapolated."""
    return config.method.memory and config.method.pursuit


def forecast_depth(config: Config) -> int:
    """Tracking: the time steps whose minima are remembered."""
    return MEMORY if config.method.memory else 1


def sentinel_checks(config: Config) -> int:
    """Tracking: the known points that are evaluated again with each batch."""
    return 1 if config.method.hurry else max(1, config.rows // 10)


def _problem(config: Config, geometry: Any, dimension: int) -> Problem:
    return Problem(
        geometry=geometry,
        dimension=dimension,
        rows=config.rows,
        parallel=config.parallel,
        equations=config.equations,
        constrained=config.constrained,
        jac=config.jac,
        budget=config.budget,
        tolerance=config.tolerance(jnp.zeros(())),
        within=config.within,
    )


def _evolution_strategy(
    config: Config, *, measures_noise: bool = False, grows: bool = False, **stopping: bool
) -> Cmsa:
    method, space, dimension = config.method, config.space, config.dimension
    problem = _problem(
        config, Cube(space, space.smallest_scales if method.scouting else None), dimension
    )
    constants = rates(
        dimension,
        config.first_offspring,
        config.rows,
        many_parents=grows,
        of_2017=method.subpopulations > 1,
    )
    # Progress in a generation falls with the dimension, and so should the bar of rule 6.
    local_threshold = method.local_threshold * (math.sqrt(10 / dimension) if method.scouting else 1)
    return Cmsa(
        problem=problem,
        rates=constants,
        stopping=Stopping(
            problem=problem,
            longest_history=constants.history,
            merge_threshold=method.merge_threshold if method.merge else None,
            local_threshold=local_threshold if method.local else None,
            hands_over=method.newton,
            grows=grows,
            **stopping,
        ),
        criticality_threshold=method.criticality_threshold,
        repairs=method.repair,
        renews_elites=method.elite,
        measures_noise=measures_noise,
    )


def _with_subpopulations(config: Config) -> Recipe:
    member = _evolution_strategy(config, measures_noise=config.method.adaptive_tol)
    recipe = Recipe(Minima(member.problem), config.capacity, subpopulations.PERCENTILE)
    solver = Subpopulations(member, config.method.subpopulations, config.first_offspring)
    recipe.add_solver("subpopulations", solver)
    job, new_share = recipe.job("subpopulations"), config.method.new_share
    recipe.add_source("together", Together(job=job, capacity=config.capacity, new_share=new_share))
    return recipe


def _with_solvers(config: Config, **options: bool) -> Recipe:
    cmsa = _evolution_strategy(config, **options)
    recipe = Recipe(Minima(cmsa.problem), config.capacity)
    recipe.add_solver("cmsa", cmsa)
    if config.method.newton:
        recipe.add_solver("bfgs", Bfgs(cmsa.problem, Fold.of(cmsa.problem.geometry)))
        recipe.finish = recipe.job("bfgs")
    if config.method.newton or cmsa.stopping.explores:
        recipe.fallback = _narrow(recipe)
    return recipe


def _wide(recipe: Recipe, **rules: float) -> Job:
    """A job for the evolution strategy as the paper has it."""
    return recipe.job("cmsa", repelled=True, handover=HANDOVER, **rules)


def _narrow(recipe: Recipe, **rules: float) -> Job:
    """A job that feels no taboo. Along the boundary of a constraint it needs BFGS to finish."""
    return recipe.job("cmsa", handover=HANDOVER * recipe.problem.constrained, **rules)


def _add_repelled(recipe: Recipe, config: Config, widest: float = WIDEST, **rules: float) -> None:
    method = config.method
    source = Repelled(
        space=config.space,
        job=_wide(recipe, **rules),
        new_share=method.new_share,
        global_share=method.global_share if method.archive else None,
        widest=widest,
    )
    recipe.add_source("repelled", source)


def _add_growing(recipe: Recipe) -> None:
    """BFGS would end a large population at a ripple, so it takes over later than usual."""
    problem, job = recipe.problem, recipe.job("cmsa", width=WIDEST, handover=HANDOVER**2)
    weight = 1 if problem.dimension > FEW_VARIABLES else 0.5  # there, hopping does more
    limit = Limit(2 * weight * STAGNATION * problem.dimension, weight**2 * SHARE)
    recipe.add_source("growing", source := Growing(problem, job), limit)
    recipe.opening = source.opening


def _add_hopping(recipe: Recipe, config: Config) -> None:
    problem = recipe.problem
    if config.method.scouting:
        share = max(HOPPING_SHARE * min(1, FEW_VARIABLES / problem.dimension) ** 1.5, SHARE)
        ratio = share / (1 - share)
        limit = Limit(-ratio * STAGNATION * problem.dimension, ratio)
        recipe.add_source("hopping", Hopping(problem, _narrow(recipe)), limit)


def _add_narrow_restarts(recipe: Recipe, config: Config, *, crosses: bool = False) -> None:
    problem = recipe.problem
    if config.method.newton:
        source = Multistart(problem, recipe.job("bfgs", width=LOCAL))
        recipe.add_source("multistart", source, Limit(CREDIT * (problem.dimension + 1), SHARE))
        if crosses:
            recipe.add_source("crossover", Crossover(problem, source.job), Limit(0, SHARE / 2))
        if not config.space.continuous.all():
            # A population is needed only until it has found a feasible point.
            job = recipe.job("cmsa", width=LOCAL, handover=math.inf, holds_integers=True)
            recipe.add_source("neighbours", Neighbours(problem, job), Limit(0, HELPING))
    if config.method.adaptive_tol:
        job = recipe.job("bfgs" if config.jac else "cmsa", persistent=True)
        recipe.add_source("isolation", Isolation(problem, job))


def _add_exploration(recipe: Recipe, config: Config) -> None:
    """Wide restarts for a search that has no time to learn taboo distances."""
    _add_repelled(recipe, config, nearest_better.WIDEST, elitist_below=ELITIST_WIDTH)
    descent = _wide(recipe, elitist_below=ELITIST_WIDTH, capture=CAPTURE)
    source = NearestBetter(problem=recipe.problem, sampling=recipe.job("sampler"), descent=descent)
    recipe.add_source("nearest-better", source)


def _add_forecasts(recipe: Recipe, config: Config) -> None:
    """The ways to find an expected minimum, from the costliest to the cheapest."""
    dimension, shape = config.dimension, (forecast_depth(config), config.capacity)
    narrow = Forecasts(problem=recipe.problem, job=_wide(recipe), shape=shape)
    if not predicts(config):
        recipe.add_source("forecasts", narrow)
        return

    def add(name: str, **options: Any) -> None:
        source = dataclasses.replace(narrow, strikes_out=True, **options)
        recipe.add_source(name, source, Limit(CREDIT * dimension, SHARE))

    shell = recipe.job("sampler", size=SHELL_SAMPLES * dimension)
    add("shell", job=shell, tries=SHELL_TRIES, by_displacement=True)
    wide = _wide(recipe, width=WIDENING / math.sqrt(dimension), elitist_below=ELITIST_WIDTH)
    add("wide forecasts", job=wide, by_displacement=True)
    add("forecasts")
    if config.method.newton:
        # A descent that begins right on a minimum learns nothing of its shape.
        add("local forecasts", job=recipe.job("bfgs"), shape=(1, config.capacity), offset=TINY)


def _add_guesses(recipe: Recipe, config: Config) -> None:
    if config.guesses is not None:
        solver = next(name for name in ("marquardt", "bfgs", "cmsa") if name in recipe.solvers)
        job, points = recipe.job(solver, persistent=True), jnp.asarray(config.guesses, float)
        recipe.add_source("guesses", Guesses(recipe.problem, job, points))
