"""Running a tracking method on MMPB."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from rsjax._api.result import History
from rsjax._api.track import track_many
from rsjax._core.method import Method
from rsjax._experiments.scores import standard_error
from rsjax._runtime.runs import host_row
from rsjax.benchmarks import MovingPeaks, mmpb

ACCURACY = 1e-5
_MOST_BYTES = 4 * 2**30  # of cone positions, over all the instances


class Setting(NamedTuple):
    """A family of instances. The defaults are those of the paper's Table III."""

    dimension: int = 5
    global_count: int = 5
    local_count: int = 5
    box: float = 1.0
    steps: int = 60
    shared_width: bool = False


def instances(setting: Setting, shift: float, seeds: Sequence[int]) -> MovingPeaks:
    """An instance for each seed, stacked, in float64."""
    dimension, global_count, local_count, box, steps, shared_width = setting
    if (size := 8 * len(seeds) * steps * (global_count + local_count) * dimension) > _MOST_BYTES:
        raise ValueError(
            f"these instances would take {size / 2**30:,.1f} GiB, and the limit is "
            f"{_MOST_BYTES // 2**30} GiB: use fewer seeds, steps or cones"
        )

    def generate(seed: jax.Array) -> MovingPeaks:
        # The search's random numbers come from the bare seed, so the landscape's must not.
        key = jax.random.fold_in(jax.random.key(seed), 2**31)
        return mmpb(
            key,
            dimension,
            global_count,
            local_count,
            shift=shift,
            box=box,
            steps=steps,
            shared_width=shared_width,
        )

    with jax.enable_x64(True):
        return jax.device_get(jax.vmap(generate)(jax.numpy.array(seeds)))


def peak_ratios(peaks: MovingPeaks, history: History) -> np.ndarray:
    """For each step, the share of the global cones that the minima held at its end have found."""
    ratios, count = [], peaks.global_count
    for t, result in enumerate(history):
        log = result._log
        offsets = log.points[log.dropped_at == 0, None] - peaks.positions[t, :count]
        cones = peaks.heights[t, :count] - peaks.widths[t, :count] * np.linalg.norm(offsets, axis=2)
        near = cones.max(axis=1) >= peaks.heights[t, 0] - ACCURACY
        ratios.append(len(set(cones.argmax(axis=1)[near])) / count)
    return np.array(ratios)


def run_setting(
    setting: Setting, shift: float, seeds: Sequence[int], method: Method, **how: Any
) -> dict[str, Any]:
    """Track an instance for each seed, and return its summary row. `how` goes to `track_many`."""
    began, batch = time.perf_counter(), instances(setting, shift, seeds)
    histories = track_many(
        lambda x, t, peaks: peaks(x, t),
        [(-setting.box, setting.box)] * setting.dimension,
        seeds=seeds,
        batched_args=(batch,),
        steps=setting.steps,
        budget=3_000 * setting.dimension,
        tol=ACCURACY,
        method=method,
        **how,
    )
    means = np.array([peak_ratios(host_row(batch, i), h).mean() for i, h in enumerate(histories)])
    return {
        "peak_ratio": float(means.mean()),
        "standard_error": standard_error(means),
        "peak_ratios": means.tolist(),
        "changes_noticed": [history.changes for history in histories],
        "seconds": round(time.perf_counter() - began, 2),
    }
