"""Times and scores on a GPU, beside two CPU cores, evosax and release 3ef5ddf.

It needs Linux, and the `cuda` and `peers` extras. Each job is a process on two cores of its own.
They compile side by side, and take turns on the GPU. The figures are kept in results/gpu, and
only those that it lacks are measured.
"""

import argparse
import contextlib
import dataclasses
import json
import os
import queue
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib import pyplot

from rsjax import functional
from rsjax._experiments.scores import standard_error
from rsjax._problem.tracing.cost import Cost
from rsjax._runtime import placement
from scripts.common import ROOT, print_row, save, with_mean
from scripts.compare.sides import checked_out
from scripts.speed.gpu_cases import CASES, TURN

STORE = ROOT / "results" / "gpu"
STUDIES = {"problem 7": 50, "problem 13": 50, "problem 19": 50, "MMPB": 30}  # and their runs
SHORT = "a short search"
STEP_BY_STEP = ["with a sort", "200,000 samples"]
# Two cores take the whole suite in parts, whose times are added.
PARTS = ["1-5,20", "6,7,8,19", "9,10,11,18", "12-14,17", "15,16"]


class Job(NamedTuple):
    """One process."""

    form: str
    case: str  # or the problems of `rsjax bench`
    runs: tuple[int, ...] = ()  # none for that

    def __str__(self) -> str:
        return f"{self.form}: {self.case}"


def jobs() -> list[Job]:
    """The longest come first."""
    listed = [Job("Kernel", "1-20"), *(Job("Two cores", part) for part in PARTS)]
    for case, runs in STUDIES.items():
        listed += [Job("Two cores", case, (runs, 1, 10)), Job("Release", case, (runs,))]
        listed += [Job("Kernel", case, (runs, 1, 10, 200, 1_000)), Job("evosax", case, (runs,))]
    others = [case for case in reversed(CASES) if case not in (*STUDIES, SHORT)]
    listed += [Job(form, case, (50, 1)) for case in others for form in ("Two cores", "Kernel")]
    listed += [Job(form, SHORT, (1,)) for form in ("Two cores", "Kernel")]
    listed += [Job("Own vmap", "problem 13", (50,))]
    return listed + [Job("Release", case, (50,)) for case in others]


def measured(job: Job, cores: str) -> dict[str, Any]:
    """With no cache."""
    package = checked_out("3ef5ddf") if job.form == "Release" else ROOT
    device = "cpu" if job.form == "Two cores" else given.device
    environment = os.environ | {
        "PYTHONPATH": f"{package}{os.pathsep}{ROOT}",
        "JAX_PLATFORMS": "cpu" if device == "cpu" else "cuda,cpu",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        "RSJAX_CACHE_DIR": "0",
        "CUDA_CACHE_DISABLE": "1",
    }

    def output(*arguments: Any) -> str:
        command = ["taskset", "-c", cores, sys.executable, "-P", "-m", *map(str, arguments)]
        return subprocess.check_output(command, env=environment, text=True)

    if job.runs:
        arguments = job.form, job.case, device, given.share, *job.runs
        return json.loads(output("scripts.speed.gpu_cases", *arguments))
    with TURN if device == "gpu" else contextlib.nullcontext():
        began = time.perf_counter()
        text = output("rsjax", "bench", "cec2013", "--problems", job.case)
        return {"seconds": time.perf_counter() - began, "table": text}


def measure_what_is_lacking() -> None:
    cores, pairs = sorted(os.sched_getaffinity(0)), queue.SimpleQueue[str]()
    for first, second in zip(cores[::2], cores[1::2], strict=False):
        pairs.put(f"{first},{second}")

    def carry_out(job: Job) -> dict[str, Any]:
        try:
            return measured(job, own := pairs.get())
        finally:
            pairs.put(own)

    checked_out("3ef5ddf")
    done = stored()
    lacking = [job for job in jobs() if str(job) not in done and re.search(given.only, str(job))]
    with ThreadPoolExecutor(pairs.qsize()) as pool:
        futures = {pool.submit(carry_out, job): job for job in lacking}
        for future in as_completed(futures):
            if error := future.exception():
                print(f"{futures[future]} failed: {error}", file=sys.stderr)
                continue
            (STORE / f"{futures[future]}.json").write_text(json.dumps(future.result()))


def stored() -> dict[str, Any]:
    return {path.stem: json.loads(path.read_text()) for path in STORE.glob("*.json")}


def seconds(form: str, case: str, runs: int) -> float:
    """Once compiled. On two cores more runs than were timed take as much longer."""
    timed = figures[f"{form}: {case}"]
    most = max(int(count) for count in timed if count.isdigit())
    return timed[str(min(runs, most))]["seconds"] * max(1, runs / most)


def first_call(form: str, case: str) -> dict[str, Any]:
    return next(iter(figures[f"{form}: {case}"].values()))


def speeds() -> None:
    forms = "Kernel", "Two cores", "Release", "evosax"
    print_row("Seconds once compiled", "Runs", *forms, header=True)
    for case in CASES:
        for runs in (STUDIES[case], 1_000) if case in STUDIES else (1 if case == SHORT else 50,):
            timed = [f for f in forms[: 2 if runs == 1_000 else 4] if f"{f}: {case}" in figures]
            ours, *others = (seconds(form, case, runs) for form in timed)
            print_row(case, runs, f"{ours:.2f}", *(f"{s:.2f} ({s / ours:.1f}×)" for s in others))
    print_row("problem 13, own vmap", 50, f"{seconds('Own vmap', 'problem 13', 50):.2f}")


def compiling_and_scores() -> None:
    heads = "First call", "Edited", "First call on two cores", "Score", "On two cores"
    print_row("Seconds, and scores", *heads, header=True)
    for case in CASES:
        ours, theirs = (first_call(form, case) for form in ("Kernel", "Two cores"))
        times = (f"{each:.1f}" for each in (ours["first"], ours["edited"], theirs["first"]))
        scores = (np.array(each["scores"]) for each in (ours, theirs))
        print_row(case, *times, *(f"{s.mean():.3f} ± {standard_error(s):.3f}" for s in scores))


def whole_study() -> None:
    print_row("CEC'2013, 1,000 runs", "Seconds, with compiling", "Peak ratio", header=True)
    for form, parts in [("Kernel", ["1-20"]), ("Two cores", PARTS)]:
        done = [figures[f"{form}: {part}"] for part in parts]
        rows = re.findall(
            r"(?m)^ *\d+ .*?(\d\.\d+) \+- (\d\.\d+)", "".join(d["table"] for d in done)
        )
        total = sum(each["seconds"] for each in done)
        print_row(form, f"{total:.0f}", with_mean(*np.array(rows, float).T)[-1])


def choices() -> None:
    heads = "Two cores", "GPU", "The rule takes", "Times the faster"
    print_row("Seconds with compiling", "Runs", *heads, header=True)
    for name, timed in ((name, figures[f"Kernel: {name}"]) for name in CASES):
        case = CASES[name](1)
        config = functional.configure(case.bounds, budget=case.budget, roots=name == "roots")
        sizes = {key: case.options.get(key, 1) for key in ("steps", "parallel")}
        data = jax.tree.map(lambda leaf: leaf[0], case.options.get("batched_args", ()))
        jaxpr = jax.make_jaxpr(case.fun)(config.low, *((0, *data) if data else ()))
        search = dataclasses.replace(config, **sizes), Cost.of(jaxpr.jaxpr)
        for runs in sorted(int(count) for count in timed if count.isdigit()):
            forms = "Two cores", "Kernel"
            times = [first_call(f, name)["first"] + seconds(f, name, runs) for f in forms]
            on_gpu = placement.in_a_kernel(runs, *search, timed["multiprocessors"])
            on_gpu = placement.step_by_step(runs, *search) if name in STEP_BY_STEP else on_gpu
            taken = int(on_gpu < placement.on_cpu(runs, *search, 2, short=name == SHORT))
            cells = ("CPU", "GPU")[taken], f"{times[taken] / min(times):.2f}"
            print_row(name, runs, *(f"{each:.1f}" for each in times), *cells)


def plot() -> None:
    figure, axes = pyplot.subplots(1, 4, figsize=(11, 3), layout="constrained", sharey=True)
    for ax, (case, usual) in zip(axes, STUDIES.items(), strict=True):
        counts, card = [1, 10, usual, 200, 1_000], figures[f"Kernel: {case}"]["card"]
        on_cpu = [seconds("Two cores", case, runs) for runs in counts]
        ax.loglog(counts[:3], on_cpu[:3], "o-C0", label="Two cores")
        ax.loglog(counts[2:], on_cpu[2:], ":C0", label="in proportion")
        ax.loglog(counts, [seconds("Kernel", case, runs) for runs in counts], "o-C1", label=card)
        ax.set(title=case, xlabel="runs")
    axes[0].set(ylabel="seconds, once compiled")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    save(figure, "gpu")


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--only", default="", help="a pattern of the jobs to run, with no tables")
parser.add_argument("--share", type=float, default=1, help="of each budget but the whole study's")
parser.add_argument("--device", default="gpu", help="cpu tries the script itself")
given = parser.parse_args()
jax.config.update("jax_platforms", "cpu")
STORE.mkdir(parents=True, exist_ok=True)
measure_what_is_lacking()
figures = stored()
for part in () if given.only else (speeds, compiling_and_scores, whole_study, choices, plot):
    part()
    print()
