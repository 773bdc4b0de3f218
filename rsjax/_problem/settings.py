"""From a user's arguments to a checked `Config`."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rsjax._core.config import Config
from rsjax._core.method import NAMED, Method
from rsjax._core.space import Kind, Space
from rsjax._core.tolerance import FINER
from rsjax._ops.control import has_tracer
from rsjax._problem import checks, constraints, equalities, jacobians, variables
from rsjax._problem.constraints import Constraints
from rsjax._problem.functions import UserFunction
from rsjax._problem.jacobians import Jac
from rsjax._problem.objective import Keyed, Objective, checked_objective
from rsjax._problem.projection import Projection
from rsjax._problem.variables import Bounds, Naming

MOST_MINIMA = 65_536  # rows of an archive
_EVALUATIONS = 20_000  # for each variable, by default
_MOST_DESCENTS = 4_096
_UNLIMITED = 2**31 - 1


def resolve_method(method: Any) -> Method:
    """The checked options of a method that is given by name, as options, or as None."""
    if method is None or isinstance(method, str):
        return Method.named(method)
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be one of {', '.join(map(repr, NAMED))} or an rsjax.Method, "
            f"got {checks.shown(method)}"
        )
    options: dict[str, Any] = {}
    for field in dataclasses.fields(method):
        name, value = f"method.{field.name}", getattr(method, field.name)
        if field.type is bool:
            options[field.name] = checks.flag(name, value)
        elif field.type is float:
            most = 1.0 if field.name.startswith(("criticality", "new")) else 1e6
            options[field.name] = checks.number(name, value, zero=True, most=most)
    if method.offspring is not None:
        options["offspring"] = checks.integer("method.offspring", method.offspring, 2, 2_000)
    options["subpopulations"] = checks.integer(
        "method.subpopulations", method.subpopulations, 1, 1_000
    )
    for name in ("scouting", "newton"):
        if options[name] and method.subpopulations > 1:
            raise ValueError(f"method.{name} needs subpopulations=1: turn one of the two off")
    return dataclasses.replace(method, **options)


@dataclasses.dataclass(frozen=True)
class Callables:
    """The functions that the user has given besides the objective."""

    constraints: Constraints | None = None
    jac: Any = None


def configure(
    bounds: Bounds,
    *,
    budget: int | None = None,
    tol: float | None = None,
    within: float = 0.0,
    max_minima: int | None = None,
    method: str | Method | None = None,
    capacity: int | None = None,
    parallel: int = 1,
    constraints: Any = None,
    x0: Any = None,
    jac: Jac = None,
    roots: bool = False,
    tracking: bool = False,
    stochastic: bool = False,
    invariant: Callable[[Any], Any] | None = None,
) -> Config:
    """Check the settings of a search and freeze them. They mean what they do in `minimize`.

    The bounds, `x0`, and whatever the constraints and `jac` close over may be traced.

    Args:
        capacity: The rows of the archive. It changes the cost of a step, and not the result.
        roots: Whether to find zeros, as `find_roots` does.
        tracking: Whether the landscape changes. The `budget` is then for each time step.
    """
    space, naming = variables.parse(bounds)
    if not space.free:
        raise ValueError("bounds fix every variable: give at least one of them low < high")
    roots, tracking = checks.flag("roots", roots), checks.flag("tracking", tracking)
    if roots and (tracking or method is not None or within):
        raise ValueError("roots=True cannot be combined with tracking, a method or within")
    options = Method(adaptive_tol=True) if roots else resolve_method(method)
    if tracking and options.subpopulations > 1:
        # DRS-CMSA-ES is the newer method with the five parts off.
        options = dataclasses.replace(options, subpopulations=1, offspring=None)
    if capacity is None:
        capacity = 128 if roots else 64 if len(space.free) <= 3 and not tracking else 32
    capacity = checks.integer("capacity", capacity, 1, MOST_MINIMA)
    budget = _EVALUATIONS * len(space.low) if budget is None else budget
    max_minima = _UNLIMITED if max_minima is None else max_minima
    parallel = checks.integer("parallel", parallel, 1, _MOST_DESCENTS)
    if options.subpopulations > 1 and (parallel > 1 or x0 is not None):
        name = "parallel" if parallel > 1 else "x0"
        raise ValueError(f"{name} needs a method with one subpopulation: leave out one of the two")
    config = Config(
        **space._asdict(),
        budget=checks.integer("budget", budget, 1, checks.MOST_EVALUATIONS),
        tol=1e-5 if tol is None else checks.number("tol", tol),
        adaptive_tol=tol is None and options.adaptive_tol,
        within=checks.number("within", 0 if within is None else within, zero=True, most=np.inf),
        max_minima=checks.integer("max_minima", max_minima, 1, _UNLIMITED),
        rounding=0.0,
        noise=0.0,
        method=options,
        names=naming.names,
        form=naming.form,
        equations=int(roots),  # until the objective shows how many there are
        capacity=max(capacity, 2 * parallel - 1) if tracking else capacity,
        parallel=parallel,
        tracking=tracking,
        stochastic=checks.flag("stochastic", stochastic),
    )
    guesses = None if x0 is None else variables.guesses(x0, space, naming)
    config = _with_jac(restricted(config, constraints, invariant), jacobians.checked(jac))
    return config if guesses is None else _with_guesses(config, guesses)


def configure_tracking(
    bounds: Bounds, *, steps: int, noise: float, detect: bool, tol: float | None, **settings: Any
) -> Config:
    """The same with the further options of `track`."""
    if (noise := checks.number("noise", noise, zero=True)) > 0 and tol is None:
        tol = FINER * noise  # so that tolHistFun, which judges hills and convergence, is the noise
    config = configure(bounds, tol=tol, tracking=True, **settings)
    return dataclasses.replace(
        config,
        steps=checks.integer("steps", steps, 1, checks.MOST_EVALUATIONS // config.budget),
        noise=noise,
        detect=checks.flag("detect", detect),
    )


def naming_of(config: Config) -> Naming:
    """How the user's points look."""
    return Naming(config.names, config.kinds, config.form, config.elimination, config.projection)


def restricted(config: Config, given: Any, invariant: Any) -> Config:
    """With the user's constraints and invariant. A stored search has had the same ones before."""
    inequalities, linear, nonlinear = constraints.parse(given, len(config.low))
    space, elimination = Space(config.low, config.high, config.free, config.kinds), None
    if not has_tracer(config.low):
        space = space.with_all_free()
    elif linear is not None:
        raise TypeError("linear equalities narrow the bounds, so those cannot be traced")
    if linear is not None:
        solved, elimination = equalities.eliminated(space, *linear)
        real = not linear.matrix[:, space.of_kind(Kind.INTEGER)].any()
        if config.of_roots and real and elimination.has_amounts:
            # A variable that is solved for is a difference, and a root may need it to be tiny.
            nonlinear.append(constraints.linear(*elimination.rows))
            solved, elimination = equalities.loosened(solved, space), None
        space = solved
    method = config.method
    if not space.continuous.any():  # BFGS needs a real variable to move
        method = dataclasses.replace(method, newton=False)
    config = dataclasses.replace(config, method=method, elimination=elimination, **space._asdict())
    plain, count = naming_of(config), 0
    if nonlinear:
        misses = partial(constraints.misses, nonlinear, plain)
        config = dataclasses.replace(config, projection=Projection(UserFunction(misses), space))
        count = len(config.low)
    parsed = Constraints(tuple(inequalities), naming_of(config))
    if invariant is not None:
        checks.function("invariant", invariant)
        parsed = dataclasses.replace(parsed, invariant=UserFunction(invariant))
        with np.errstate(all="ignore"):
            centre = config.to_box(np.full((1, config.dimension), 0.5))[0]
            count += len(parsed.invariant_at(plain(centre)))
    constrained = bool(inequalities or nonlinear) or linear is not None
    return dataclasses.replace(
        config,
        constrained=constrained,
        projected=bool(nonlinear),
        invariants=count,
        callables=Callables(parsed if constrained or count else None),
    )


def _with_jac(config: Config, jac: Any) -> Config:
    """A method with no local search has no use for it, and it knows nothing of a projection."""
    if jac is not None and config.tracking:
        raise ValueError("jac cannot be combined with tracking: leave it out")
    used = jac is not None and (config.method.newton or config.equations > 0)
    used &= not config.projected
    callables = dataclasses.replace(config.callables, jac=jac if used or jac is True else None)
    return dataclasses.replace(config, jac=used, callables=callables)


def _with_guesses(config: Config, points: Any) -> Config:
    """They are padded with inf, so that a few more or fewer compile nothing."""
    rows, xp, space = 8, points.__array_namespace__(), config.space
    while rows < len(points):
        rows = min(4 * rows, variables.MOST_GUESSES)
    padding = xp.full((rows - len(points), len(config.low)), np.inf)
    guesses = xp.concatenate([points.clip(space.low[None], space.high[None]), padding])
    return dataclasses.replace(config, guesses=guesses, capacity=max(config.capacity, rows))


def objective_of(
    config: Config,
    fun: Any,
    args: Any = (),
    batched_args: Any = (),
    runs: int = 1,
    vectorized: Any = False,
    timed: bool = False,
) -> Objective:
    """The objective of a search, with the functions that its `config` holds."""
    objective = checked_objective(fun, args, batched_args, runs)
    vectorized, given = checks.flag("vectorized", vectorized), config.callables

    def wrapped(function: Any) -> UserFunction:
        return UserFunction(Keyed(function, timed, vectorized) if config.stochastic else function)

    return dataclasses.replace(
        objective,
        fun=wrapped(fun),
        jac=wrapped(given.jac) if callable(given.jac) else given.jac,
        naming=naming_of(config),
        constraints=given.constraints and UserFunction(given.constraints),
        vectorized=vectorized,
        residuals=config.equations > 0,
        timed=timed,
        stochastic=config.stochastic,
    )
