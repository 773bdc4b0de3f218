"""From a user's arguments to a checked `Config`."""

import dataclasses
from typing import Any

import numpy as np

from rsjax._core.config import Config
from rsjax._core.method import NAMED, Method
from rsjax._core.space import Space
from rsjax._problem import checks, constraints, equalities, jacobians, variables
from rsjax._problem.constraints import Constraints
from rsjax._problem.functions import UserFunction
from rsjax._problem.objective import Objective, checked_objective
from rsjax._problem.variables import Bounds, Naming

MOST_MINIMA = 65_536  # rows of an archive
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


def _suited(method: Method, space: Space) -> Method:
    """BFGS needs a real variable to move."""
    return method if space.continuous.any() else dataclasses.replace(method, newton=False)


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
) -> Config:
    """Check the settings of a search and freeze them. They mean what they do in `minimize`.

    `capacity` is the number of rows in the archive. It changes the cost of a step, not the result.
    """
    space, naming = variables.parse(bounds)
    low, high, free, kinds = space
    if not free:
        raise ValueError("bounds fix every variable: give at least one of them low < high")
    options = _suited(resolve_method(method), space)
    budget = 20_000 * len(low) if budget is None else budget
    max_minima = _UNLIMITED if max_minima is None else max_minima
    capacity = (64 if len(free) <= 3 else 32) if capacity is None else capacity
    parallel = checks.integer("parallel", parallel, 1, _MOST_DESCENTS)
    if parallel > 1 and options.subpopulations > 1:
        raise ValueError("parallel needs a method with one subpopulation: leave out one of the two")
    return Config(
        low=low,
        high=high,
        budget=checks.integer("budget", budget, 1, checks.MOST_EVALUATIONS),
        tol=1e-5 if tol is None else checks.number("tol", tol),
        adaptive_tol=tol is None and options.adaptive_tol,
        within=checks.number("within", 0 if within is None else within, zero=True, most=np.inf),
        max_minima=checks.integer("max_minima", max_minima, 1, _UNLIMITED),
        rounding=0.0,
        noise=0.0,
        method=options,
        free=free,
        kinds=kinds,
        names=naming.names,
        form=naming.form,
        capacity=max(checks.integer("capacity", capacity, 1, MOST_MINIMA), 2 * parallel - 1),
        parallel=parallel,
    )


def configure_tracking(
    bounds: Bounds,
    *,
    steps: int,
    budget: int,
    tol: float | None,
    within: float,
    noise: float,
    method: str | Method | None,
    detect: bool = True,
    parallel: int = 1,
) -> Config:
    """The same for a landscape that changes, with `budget` evaluations in each of `steps` steps."""
    noise = checks.number("noise", noise, zero=True)
    if tol is None and noise > 0:
        tol = (
            10 * noise
        )  # so that tolHistFun, by which hills and convergence are judged, is `noise`
    options = resolve_method(method)
    if options.subpopulations > 1:
        # DRS-CMSA-ES is the newer method with the five parts off.
        options = dataclasses.replace(options, subpopulations=1, offspring=None)
    config = configure(
        bounds,
        budget=budget,
        tol=tol,
        within=within,
        method=options,
        capacity=32,
        parallel=parallel,
    )
    return dataclasses.replace(
        config,
        steps=checks.integer("steps", steps, 1, checks.MOST_EVALUATIONS // config.budget),
        noise=noise,
        detect=checks.flag("detect", detect),
    )


def naming_of(config: Config) -> Naming:
    """How the user's points look."""
    return Naming(config.names, config.kinds, config.form, config.elimination)


def restricted(config: Config, given: Any, x0: Any) -> tuple[Config, Constraints | None]:
    """The configuration with the user's constraints and guesses, and those constraints."""
    inequalities, linear = constraints.parse(given, len(config.low))
    guesses = variables.guesses(x0, config.space, naming_of(config))
    config = _with_equalities(config, linear)
    if guesses is not None:
        if config.method.subpopulations > 1:
            raise ValueError("x0 needs a method with one subpopulation: leave out one of the two")
        guesses = np.where(guesses < np.inf, guesses.clip(*config.space[:2]), np.inf)
        capacity = max(config.capacity, len(guesses))
        config = dataclasses.replace(config, guesses=guesses, capacity=capacity)
    if not inequalities and linear is None:
        return dataclasses.replace(config, constrained=False), None
    parsed = Constraints(inequalities, naming_of(config))
    return dataclasses.replace(config, constrained=True), parsed


def _with_equalities(config: Config, linear: constraints.Equalities | None) -> Config:
    """It may be a stored one, in which they have been solved before."""
    free = tuple(np.flatnonzero(config.low < config.high).tolist())
    space, elimination = Space(config.low, config.high, free, config.kinds), None
    if linear is not None:
        space, elimination = equalities.eliminated(space, *linear)
    method = _suited(config.method, space)
    return dataclasses.replace(config, method=method, elimination=elimination, **space._asdict())


def posed(
    config: Config,
    fun: Any,
    args: Any,
    constraints: Any,
    x0: Any,
    vectorized: Any,
    batched_args: Any = (),
    runs: int = 1,
    *,
    jac: Any = None,
) -> tuple[Config, Objective]:
    """A search and its objective, with what the user has said about the problem."""
    objective = checked_objective(fun, args, batched_args, runs)
    config, parsed = restricted(config, constraints, x0)
    jac = jacobians.checked(jac)
    used = jac is not None and (config.method.newton or config.equations > 0)
    return dataclasses.replace(config, jac=used), dataclasses.replace(
        objective,
        jac=(UserFunction(jac) if callable(jac) else jac) if used or jac is True else None,
        naming=naming_of(config),
        constraints=None if parsed is None else UserFunction(parsed),
        vectorized=checks.flag("vectorized", vectorized),
        residuals=config.equations > 0,
    )
