"""The suites that a study can be of: their options, their defaults and their parts."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from rsjax._core.method import DEFAULT, FORMER_DEFAULTS, Method
from rsjax._experiments import bbob_study
from rsjax._experiments.cec_study import Cec2013
from rsjax._experiments.dynamic_studies import Cec2022, Mmpb, Setting
from rsjax._experiments.parts import Part, Search, carry_out
from rsjax._experiments.summary import Summary, method_in, open_summary
from rsjax._experiments.tasks import Solver
from rsjax._experiments.tunable_entries import Run
from rsjax._experiments.tunable_study import Group
from rsjax._problem import checks
from rsjax._problem.settings import resolve_method
from rsjax.benchmarks import cec2013, cec2022
from rsjax.benchmarks._tunable import DIMENSIONS, INSTANCES, PROBLEMS

DYNAMIC = ("cec2022", "mmpb")


class Plan(NamedTuple):
    """What a study is to run."""

    parts: Sequence[Part]
    settings: dict[str, Any]  # that every part of one folder shares
    called: str  # what the rows are called in the summary
    measures: tuple[str, ...] = ()  # whose means that states, if not the usual ones


def plan(suite: str, **options: Any) -> Plan:
    """The plan of a study of a suite. An option that is None has the suite's own default."""
    if suite not in _SUITES:
        raise ValueError(f"suite must be one of {', '.join(_SUITES)}, got {checks.shown(suite)}")
    options = {name: value for name, value in options.items() if value is not None}
    known = inspect.signature(_SUITES[suite]).parameters
    if unknown := sorted(options.keys() - known):
        raise TypeError(f"{suite} has no option {unknown[0]!r}, only {', '.join(known)}")
    study = _SUITES[suite](**options)
    return study._replace(settings={"benchmark": suite} | study.settings)


def searching(
    method: str | Method | None, without: Sequence[str], out: Path | None, **how: Any
) -> tuple[Search, dict[str, Any]]:
    """rsjax as a solver, and its settings. With no method, a former default's study keeps that."""
    if method is None:
        method = saved if (saved := method_in(out)) in FORMER_DEFAULTS else DEFAULT
    how.setdefault("dtype", "float64")
    off: dict[str, Any] = dict.fromkeys(without, False)
    options = dataclasses.replace(resolve_method(method), **off)
    name = method if isinstance(method, str) else "rsjax"
    settings = {"method": name, "without": list(without), "dtype": how["dtype"]}
    return Search(options, how), settings | {"options": dataclasses.asdict(options)}


def solving(solver: Solver) -> tuple[Solver, dict[str, Any]]:
    """Another solver, and its settings, by which a folder knows it again."""
    checks.function("solver", solver)
    inner: Any = solver.func if isinstance(solver, functools.partial) else solver
    return solver, {"solver": getattr(inner, "__name__", type(inner).__name__)}


def run(
    study: Plan, solver: tuple[Search | Solver, dict[str, Any]], out: Path | None, progress: Any
) -> Summary:
    """Carry out a study, or what is left of it in the folder `out`."""
    summary = open_summary(out, study.called, study.settings | solver[1], study.measures)
    carry_out(summary, study.parts, solver[0], progress)
    return summary


def _cec2013(problems: Any = range(1, 21), seeds: Any = range(50)) -> Plan:
    seeds, numbers = checks.seeds(seeds), _some_of("problems", problems, range(1, 21))
    return Plan([Cec2013(cec2013(n), seeds) for n in numbers], {"seeds": seeds}, "problems")


def _tunable(
    problems: Any = PROBLEMS,
    seeds: Any = (0,),
    instances: Any = INSTANCES,
    dimensions: Any = DIMENSIONS,
) -> Plan:
    (seed,), instances = checks.seeds(seeds), sorted(_some_of("instances", instances, INSTANCES))
    groups = [
        Group([Run(problem, instance, dimension) for instance in instances], seed)
        for dimension in _some_of("dimensions", dimensions, DIMENSIONS)
        for problem in _some_of("problems", problems, PROBLEMS)
    ]
    return Plan(groups, {"seeds": [seed], "instances": instances}, "groups")


def _cec2022(problems: Any = range(1, 25), seeds: Any = range(1, 31), detect: bool = False) -> Plan:
    seeds, numbers = checks.seeds(seeds), _some_of("problems", problems, range(1, 25))
    parts = [Cec2022(cec2022(n), seeds, checks.flag("detect", detect)) for n in numbers]
    return Plan(parts, {"seeds": seeds, "detect": bool(detect)}, "problems", ("peak_ratio",))


def _mmpb(
    problems: Any = (0.1, 0.2, 0.3, 0.4, 0.5),
    seeds: Any = range(30),
    dimension: int = 5,
    global_count: int = 5,
    local_count: int = 5,
    box: float = 1.0,
    steps: int = 60,
    shared_width: bool = False,
) -> Plan:
    seeds = checks.seeds(seeds)
    shifts = [
        checks.number("each shift", each, zero=True) for each in _listed("problems", problems)
    ]
    setting = Setting(
        checks.integer("dimension", dimension, 1, checks.MOST_VARIABLES),
        checks.integer("global_count", global_count, 1, checks.MOST_EVALUATIONS),
        checks.integer("local_count", local_count, 0, checks.MOST_EVALUATIONS),
        checks.number("box", box),
        checks.integer("steps", steps, 1, checks.MOST_EVALUATIONS),
        checks.flag("shared_width", shared_width),
    )
    parts = [Mmpb(setting, shift, seeds) for shift in shifts]
    return Plan(parts, {"seeds": seeds} | setting._asdict(), "shifts")


def _bbob(
    problems: Any = bbob_study.FUNCTIONS,
    seeds: Any = (0,),
    instances: Any = bbob_study.INSTANCES,
    dimensions: Any = bbob_study.DIMENSIONS,
) -> Plan:
    seeds, instances = checks.seeds(seeds), _some_of("instances", instances, range(1, 1_001))
    parts = [
        bbob_study.Bbob(function, dimension, instances, seeds)
        for dimension in _some_of("dimensions", dimensions, range(2, 41))
        for function in _some_of("problems", problems, bbob_study.FUNCTIONS)
    ]
    return Plan(parts, {"seeds": seeds, "instances": instances}, "groups", ("score",))


def _listed(name: str, values: Any) -> list[Any]:
    if not (listed := list(dict.fromkeys(values if isinstance(values, Iterable) else [values]))):
        raise ValueError(f"{name} must not be empty")
    return listed


def _some_of(name: str, values: Any, allowed: Sequence[int]) -> list[int]:
    numbers = [
        checks.integer(name, each, allowed[0], allowed[-1]) for each in _listed(name, values)
    ]
    if not set(numbers) <= set(allowed):
        raise ValueError(f"{name} must be some of {allowed}, got {checks.shown(values)}")
    return numbers


_SUITES: dict[str, Callable[..., Plan]] = {
    "cec2013": _cec2013,
    "tunable": _tunable,
    "cec2022": _cec2022,
    "mmpb": _mmpb,
    "bbob": _bbob,
}
