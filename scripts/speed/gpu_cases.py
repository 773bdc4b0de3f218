"""One measurement for `gpu.py`, printed as JSON. It uses public names, to run on any release."""

import dataclasses
import json
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from filelock import FileLock

import rsjax
from rsjax import benchmarks, functional

# It takes a share of the full budget. What it returns scores each run, outside of the timing.
Search = Callable[[float], Any]


def niching(number: int, runs: int, device: str, scale: float = 1, **options: Any) -> Search:
    problem = benchmarks.cec2013(number)
    fun = problem.fun if scale == 1 else lambda x: scale * problem.fun(x)
    options |= {"seeds": range(runs), "tol": 1e-5, "jit": True, "device": device}

    def search(share: float) -> Any:
        budget = max(1, int(share * problem.budget))
        results = rsjax.minimize_many(fun, problem.bounds, budget=budget, **options)
        return lambda: [score(problem, result.minima) for result in results[:50]]

    return search


def score(problem: Any, points: np.ndarray, **options: int) -> float:
    with jax.default_device(jax.devices("cpu")[0]):
        padded = np.resize(points, (256, points.shape[1]))
        return float(problem.peak_ratio(padded, np.arange(256) < len(points), **options))


def moving(runs: int, device: str) -> Search:
    keys = jax.random.split(jax.random.key(0), runs)
    peaks = jax.device_get(jax.vmap(partial(benchmarks.mmpb, shift=0.3))(keys))
    options = {"seeds": range(runs), "batched_args": (peaks,), "tol": 1e-5, "device": device}

    def search(share: float) -> Any:
        options["budget"] = max(1, int(share * 15_000))
        found = rsjax.track_many(lambda x, t, f: f(x, t), [(-1, 1)] * 5, jit=True, **options)
        own = [jax.tree.map(lambda leaf, run=run: leaf[run], peaks) for run in range(runs)]
        return lambda: [
            np.mean([score(instance, result.minima, t=t) for t, result in enumerate(history)])
            for instance, history in zip(own, found, strict=True)
        ]

    return search


def counted(call: Callable[..., Any], fun: Any, count: int, runs: int, device: str) -> Search:
    """A problem in (-2, 2)² with so many solutions."""

    def search(share: float) -> Any:
        options = {"seeds": range(runs), "budget": max(1, int(share * 40_000)), "device": device}
        results = call(fun, [(-2, 2)] * 2, jit=True, **options)
        return lambda: [len(result.values) == count for result in results]

    return search


def heavy(x: jax.Array) -> jax.Array:
    times = jnp.linspace(0, 1, 200_000)
    return jnp.mean((jnp.exp(-(x[0] ** 2) * times) - jnp.exp(-times)) ** 2) + x[1] ** 2


def own_vmap(runs: int, device: str) -> Search:
    problem = benchmarks.cec2013(13)

    @jax.jit
    @partial(jax.vmap, in_axes=(0, None))
    def run(key: jax.Array, budget: int) -> Any:
        config = functional.configure(problem.bounds, tol=1e-5)
        config = dataclasses.replace(config, budget=budget)
        state = functional.run(config, problem.fun, functional.init(config, key))
        return problem.peak_ratio(*functional.minima(config, state)[::2])

    def search(share: float) -> Any:
        with jax.default_device(jax.devices(device)[0]):
            keys = jax.random.split(jax.random.key(0), runs)
            return run(keys, max(1, int(share * problem.budget))).block_until_ready().tolist

    return search


def evosax(number: int, runs: int, device: str) -> Search:
    from scripts.speed.evosax_peer import evosax_runs

    problem = benchmarks.cec2013(number)
    program = evosax_runs(problem.fun, problem.bounds, int(float(sys.argv[4]) * problem.budget), runs)

    def search(share: float) -> Any:
        if share:
            program()
        return lambda: [np.nan]

    return search


CASES: dict[str, Callable[[int, str], Search]] = {
    **{f"problem {number}": partial(niching, number) for number in (7, 13, 19)},
    **{f"evosax on problem {number}": partial(evosax, number) for number in (7, 13, 19)},
    "MMPB": moving,
    "roots": partial(counted, rsjax.find_roots_many, lambda x: x**3 - x, 9),
    "constraints": partial(niching, 4, constraints=lambda x: x @ x - 30),
    "float32": partial(niching, 7, dtype="float32"),
    "parallel=64": partial(niching, 7, parallel=64),
    "heavy": partial(counted, rsjax.minimize_many, heavy, 2),
    "with a sort": partial(counted, rsjax.minimize_many, lambda x: jnp.sort((x**2 - 1) ** 2)[-1], 4),
    "own vmap": own_vmap,
}


def seconds(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    case, runs, device, share = sys.argv[1], int(sys.argv[2]), sys.argv[3], float(sys.argv[4])
    search = CASES[case](runs, device)
    figures = {"first": seconds(partial(search, 0))[0]}
    with FileLock(Path(tempfile.gettempdir(), f"rsjax-turn-on-{device}")):
        figures["seconds"], scores = seconds(partial(search, share))
    figures |= {"scores": list(map(float, scores())), "card": jax.devices(device)[0].device_kind}
    if not share:
        figures["edited"] = seconds(partial(CASES[case](runs, device, scale=2), 0))[0]
    print(json.dumps(figures))
