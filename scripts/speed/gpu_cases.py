"""The measurements of one process for `gpu.py`, as JSON. Public names let any release run it."""

import contextlib
import dataclasses
import json
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from filelock import FileLock

import rsjax
from rsjax import benchmarks, functional

TURN = FileLock(Path(tempfile.gettempdir(), "rsjax-turn-on-the-gpu"))
SCORED = 50  # runs
compiling: list[float] = []  # the seconds of each thing that JAX has traced or compiled

# It searches in whole, or only compiles. What it returns scores the runs, outside of the timing.
Search = Callable[[bool], Any]


class Case(NamedTuple):
    """A search for many seeds."""

    fun: Callable[..., Any]
    bounds: Any
    budget: int
    score: Callable[[Any, int], float]  # of a run's result, and its index
    options: dict[str, Any]
    call: Callable[..., Any] = rsjax.minimize_many


def peak_ratio(problem: Any, points: np.ndarray, **options: int) -> float:
    rows = 64 * (1 + len(points) // 64)  # few shapes, so few programs
    with jax.default_device(jax.devices("cpu")[0]):
        padded = np.resize(points, (rows, points.shape[1]))
        return float(problem.peak_ratio(padded, np.arange(rows) < len(points), **options))


def niching(number: int, _: int, **options: Any) -> Case:
    problem = benchmarks.cec2013(number)

    def score(result: Any, _: int) -> float:
        return peak_ratio(problem, result.minima)

    options |= {"tol": 1e-5, "jit": True}
    return Case(problem.fun, problem.bounds, problem.budget, score, options)


def moving(runs: int) -> Case:
    with jax.default_device(jax.devices("cpu")[0]):
        keys = jax.random.split(jax.random.key(0), runs)
        peaks = jax.device_get(jax.vmap(partial(benchmarks.mmpb, shift=0.3))(keys))

    def score(history: Any, run: int) -> float:
        own = jax.tree.map(lambda leaf: leaf[run], peaks)
        return np.mean([peak_ratio(own, each.minima, t=t) for t, each in enumerate(history)])

    options = {"batched_args": (peaks,), "steps": 60, "tol": 1e-5, "jit": True}
    return Case(lambda x, t, f: f(x, t), [(-1, 1)] * 5, 15_000, score, options, rsjax.track_many)


def counted(
    fun: Any,
    count: int,
    _: int,
    budget: int = 40_000,
    call: Any = rsjax.minimize_many,
    **options: Any,
) -> Case:
    """A problem in (-2, 2)² with so many solutions. A run scores if it lists as many."""

    def score(result: Any, _: int) -> float:
        return len(result.values) == count

    return Case(fun, [(-2, 2)] * 2, budget, score, options | {"jit": True}, call)


def wells(x: jax.Array) -> jax.Array:
    return (x**2 - 1) ** 2


def decay(samples: int, x: jax.Array) -> jax.Array:
    times = jnp.linspace(0, 1, samples)
    return jnp.mean((jnp.exp(-(x[0] ** 2) * times) - jnp.exp(-times)) ** 2) + x[1] ** 2


CASES: dict[str, Callable[[int], Case]] = {
    **{f"problem {number}": partial(niching, number) for number in (7, 13, 19)},
    "MMPB": moving,
    "four wells": partial(counted, lambda x: jnp.sum(wells(x)), 4),
    "a short search": lambda runs: CASES["four wells"](runs)._replace(options={}),
    "roots": partial(counted, lambda x: x**3 - x, 9, call=rsjax.find_roots_many),
    "constraints": partial(niching, 4, constraints=lambda x: x @ x - 30),
    "float32": partial(counted, lambda x: jnp.sum(wells(x)), 4, dtype="float32"),
    "parallel=64": partial(niching, 4, parallel=64),
    "with a sort": partial(counted, lambda x: jnp.sort(wells(x))[-1], 4, budget=10_000),
    "2,000 samples": partial(counted, partial(decay, 2_000), 2, budget=10_000),
    "200,000 samples": partial(counted, partial(decay, 200_000), 2, budget=4_000),
}


def searching(case: Case, runs: int, device: str) -> Search:
    def search(whole: bool) -> Any:
        options = case.options | {"seeds": range(runs), "budget": case.budget, "device": device}
        if not whole:  # unless it must compile, a search with no budget would not
            options |= {"budget": 1} if "jit" in options else {"time_limit": 1e-9}
        results = case.call(case.fun, case.bounds, **options)
        return lambda: list(map(case.score, results, range(SCORED)))

    return search


def in_own_vmap(case: Case, runs: int, device: str) -> Search:
    @jax.jit
    @partial(jax.vmap, in_axes=(0, None))
    def run(key: jax.Array, budget: int) -> Any:
        config = dataclasses.replace(functional.configure(case.bounds, tol=1e-5), budget=budget)
        state = functional.run(config, case.fun, functional.init(config, key))
        return functional.minima(config, state)[::2]

    def search(whole: bool) -> Any:
        keys = jax.random.split(jax.random.key(0), runs)
        points, live = jax.device_get(run(keys, case.budget if whole else 1))
        found = [SimpleNamespace(minima=own[mask]) for own, mask in zip(points, live, strict=True)]
        return lambda: list(map(case.score, found, range(SCORED)))

    return search


def by_evosax(case: Case, runs: int, device: str) -> Search:
    """As many evaluations. A landscape that moves is held at its start."""
    from scripts.speed.evosax_peer import evosax_runs

    steps, data = case.options.get("steps", 1), case.options.get("batched_args", ())
    first = (0, *jax.tree.map(lambda leaf: leaf[0], data)) if data else ()
    program = evosax_runs(lambda x: case.fun(x, *first), case.bounds, steps * case.budget, runs)

    def search(whole: bool) -> Any:
        if whole:
            program()
        return lambda: [np.nan]

    return search


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - began, result


def measured(form: str, name: str, device: str, share: float, runs: int) -> dict[str, Any]:
    """The seconds of a call that compiles and hardly searches, and then of a whole one."""
    case = CASES[name](runs)
    case = case._replace(budget=int(share * case.budget))
    search = {"Own vmap": in_own_vmap, "evosax": by_evosax}.get(form, searching)(case, runs, device)
    first, _ = timed(search, False)
    with TURN if device == "gpu" else contextlib.nullcontext():
        compiling.clear()
        seconds, scores = timed(search, True)
        if max(compiling, default=0) > 1:  # since an archive has grown
            seconds, scores = timed(search, True)
    return {"first": first, "seconds": seconds, "scores": list(map(float, scores()))}


def edited(name: str, device: str, runs: int) -> float:
    """The seconds that compiling takes again, for an objective with one more term."""
    case = CASES[name](runs)
    other = case._replace(fun=lambda x, *rest: case.fun(x, *rest) + 1e-3 * jnp.sin(x[0]))
    return timed(searching(other, runs, device), False)[0]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.monitoring.register_event_duration_secs_listener(lambda _, s, **__: compiling.append(s))
    form, name, device, share, *counts = sys.argv[1:]
    figures: Any = {n: measured(form, name, device, float(share), int(n)) for n in counts}
    if form == "Kernel":
        figures[counts[0]]["edited"] = edited(name, device, int(counts[0]))
    card = jax.devices(device)[0]
    figures |= {"card": card.device_kind, "multiprocessors": getattr(card, "core_count", 1)}
    print(json.dumps(figures))
