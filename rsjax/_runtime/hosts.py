"""Sharing runs among the processes of `jax.distributed`, which meet again only at the end."""

import math

import jax
import numpy as np
from jax.experimental import multihost_utils

from rsjax._runtime.runs import Runs


def share(count: int) -> np.ndarray:
    """Which of `count` runs this process takes. All take as many, the last repeating if need be."""
    each = math.ceil(count / jax.process_count())
    return np.minimum(jax.process_index() * each + np.arange(each), count - 1)


def gather(runs: Runs, count: int) -> Runs:
    """All `count` runs, on every process."""
    if jax.process_count() == 1:
        return runs
    runs = runs.resized(
        int(multihost_utils.process_allgather(np.array(runs.config.capacity)).max())
    )
    states = multihost_utils.process_allgather(runs.states, tiled=True)
    return runs._replace(states=jax.tree.map(lambda leaf: leaf[:count], states))
