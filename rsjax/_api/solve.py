"""What every call that searches does with its arguments."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax

from rsjax._api import refine
from rsjax._api.report import histories_of, results_of
from rsjax._core.algorithm import CLOCKED, FITS, ROOTS, Algorithm
from rsjax._ops.strictness import lenient
from rsjax._problem import checks
from rsjax._problem.settings import configure, configure_tracking, objective_of
from rsjax._problem.tracing.program import trace
from rsjax._runtime.driver import Findings, drive
from rsjax._runtime.execution import Execution
from rsjax._runtime.storage.checkpoint import is_unprojected


def solve(algorithm: Algorithm, given: dict[str, Any]) -> Any:
    """Search with the `given` arguments of a public call, and return its result.

    Each argument goes to whichever of the three parts has a parameter of that name: the `Config`,
    the `Objective` or the `Execution`. With `seeds` the result is a list, and with a `seed` not.
    """
    many, timed = "seeds" in given, algorithm is CLOCKED
    if timed:
        config = configure_tracking(**taken_by(given, configure, configure_tracking))
    else:
        config = configure(**taken_by(given, configure), roots=algorithm is ROOTS)
    if algorithm is FITS:  # with one residual, until the objective shows how many there are
        config = dataclasses.replace(config, equations=1, fits=True)
    default_method = "method" in given and given["method"] is None
    execution = Execution(
        **taken_by(given, Execution), across_hosts=many, default_method=default_method
    )
    path = execution.checkpoint
    if config.of_roots and config.projected and path is not None and is_unprojected(path):
        # Version 3 solved linear equalities for some variables, as is still done for minima.
        minima = configure(**taken_by(given, configure))
        config = dataclasses.replace(minima, equations=1, method=config.method)
    seeds = checks.seeds(given["seeds"]) if many else [checks.seed(given["seed"])]
    objective = objective_of(config, **taken_by(given, objective_of), runs=len(seeds), timed=timed)

    def report(findings: Findings) -> Any:
        results = (histories_of if timed else results_of)(findings)
        return results if many else results[0]

    if not execution.polish:
        return drive(algorithm, config, objective, seeds, execution, report)
    shorter = dataclasses.replace(config, budget=config.budget - refine.reserve(config.budget))
    found = drive(algorithm, shorter, objective, seeds, execution, report)
    with jax.enable_x64(execution.double), lenient():
        slopes = trace(objective, len(config.low), gradient=True)
        polished = [
            refine.polish_result(result, config, slopes.program, slopes.data_of(run))
            for run, result in enumerate(found if many else [found])
        ]
    return polished if many else polished[0]


def taken_by(given: dict[str, Any], *parts: Callable[..., Any]) -> dict[str, Any]:
    """Those of the `given` arguments for which some of the parts has a parameter."""
    names = {name for part in parts for name in inspect.signature(part).parameters}
    return {name: value for name, value in given.items() if name in names}
