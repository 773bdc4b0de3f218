"""One run's loop on a GPU, as a CUDA kernel in which a block of threads takes the run.

An objective that cannot be in the kernel is left to XLA, and then each step is a launch.
"""

import functools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._core import calls
from rsjax._core.algorithm import Algorithm
from rsjax._core.config import Config
from rsjax._core.evaluations import Batch
from rsjax._kernel import cuda
from rsjax._kernel.launch import as_kernel, linked
from rsjax._kernel.reductions import WARP
from rsjax._kernel.scalars import UntranslatableError
from rsjax._kernel.source import MOST_ARRAYS, kernel_of
from rsjax._problem.tracing.cost import Cost
from rsjax._problem.tracing.jaxprs import input_types
from rsjax._problem.tracing.program import Evaluator, cached_for
from rsjax._runtime import cache
from rsjax._runtime.packing import Packed, Packing

_MOST_FLOPS = 200_000  # a costlier objective needs more of the GPU than one block
_MOST_DATA = MOST_ARRAYS - 50  # the rest are left for the search
_FEW_THREADS, _MANY_THREADS = 64, 128  # fewer slow a run down, and more leave room for fewer runs


class Loop(NamedTuple):
    """`Algorithm.run` for an accelerator, on a packed state: a kernel takes only so many arrays."""

    algorithm: Algorithm
    fun: Evaluator
    packing: Packing

    def form(self, platform: str) -> tuple[Callable[..., Packed], str]:
        """The best of the three below, and what `path_reason` says of it."""
        if not is_available(platform):
            return self.plain, 'The runs went under a plain vmap: a kernel needs the "cuda" extra'
        if objection := objection_to(self.fun):
            return self.step_by_step, f"Each step was a kernel of its own, since {objection}"
        return self.whole, "The runs went in one kernel"

    def plain(self, config: Config, packed: Packed, until: Any, data: Any) -> Packed:
        """As XLA compiles it."""
        fun, state = self.fun.closed(data), self.packing.unpack(packed)
        return self.packing.pack(self.algorithm.run(config, fun, state, until), jnp)

    def whole(self, config: Config, packed: Packed, until: Any, data: Any) -> Packed:
        """As one launch. The objective is linked, so one compiled loop serves every objective."""

        @linked
        def evaluated(config: Config, data: Any, batch: Batch) -> Array:
            return calls.as_needed(config, self.fun.closed(data), batch)

        def loop(config: Config, packed: Packed, until: Any, data: Any) -> Packed:
            told = partial(evaluated, config, data)
            state = self.algorithm.run_on(config, told, self.packing.unpack(packed), until)
            return self.packing.pack(state, jnp)

        return launcher(loop, config)(config, packed, until, data)

    def step_by_step(self, config: Config, packed: Packed, until: Any, data: Any) -> Packed:
        """With a launch for each step, and the objective between them."""
        algorithm, packing = self.algorithm, self.packing

        def seen(config: Config, until: Any, state: Any) -> tuple[Array, Batch]:
            return algorithm.is_going(config, until, state), algorithm.ask(config, state)

        def step(config: Config, until: Any, packed: Packed, rows: Array) -> Any:
            state = algorithm.tell(config, packing.unpack(packed), rows)
            return *seen(config, until, state), packing.pack(state, jnp)

        def advance(now: tuple[Array, Batch, Packed]) -> Any:
            rows = calls.all_at_once(config, self.fun.closed(data), now[1])
            return launcher(step, config)(config, until, now[2], rows)

        first = *seen(config, until, packing.unpack(packed)), packed
        return lax.while_loop(lambda now: now[0], advance, first)[2]


def objection_to(fun: Evaluator) -> str:
    """Why this objective cannot be in a kernel; empty if it can."""
    return str(cached_for(fun, _objection_to)(fun))


@functools.lru_cache(maxsize=32)
def _objection_to(fun: Evaluator) -> str:
    def at_several(x: Array, *rest: Array) -> Any:
        forms = [partial(fun, derivatives=each) for each in {False, fun.has_derivatives}]
        return jax.vmap(lambda x: [form(x, *rest) for form in forms])(jnp.stack([x, x]))

    if Cost.of(fun.jaxpr.jaxpr).flops > _MOST_FLOPS:
        return "fun is too costly for one block of threads"
    if len(fun.jaxpr.in_avals) > _MOST_DATA:
        return f"fun reads over {_MOST_DATA} arrays"
    try:
        kernel_of(jax.make_jaxpr(at_several)(*input_types(fun.jaxpr)), WARP)
    except UntranslatableError as error:
        return f"a kernel cannot have fun's {error}"
    return ""


def is_available(platform: str) -> bool:
    """Whether runs on this platform can take a kernel."""
    return platform == "gpu" and cuda.is_available()


def launcher(function: Callable[..., Any], config: Config) -> Callable[..., Any]:
    """The function as a kernel, with as many threads as suit this search."""
    small = config.rows * config.dimension <= _FEW_THREADS
    return as_kernel(function, _FEW_THREADS if small else _MANY_THREADS, cache.kept)
