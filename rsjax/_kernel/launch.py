"""Launching a kernel from within a program of JAX's."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap
from jax.experimental.buffer_callback import buffer_callback

from rsjax._kernel import cuda
from rsjax._kernel.graph import APART
from rsjax._kernel.source import Kernel, kernel_of


def as_kernel(
    function: Callable[..., Any], threads: int, kept: cuda.Kept = cuda.afresh
) -> Callable[..., Any]:
    """The function as one launch, however many calls `vmap` makes. It may close over no tracer.

    Its compiled code is `kept`, except for what is `linked`.
    """

    def call(*inputs: Any) -> Any:
        jaxpr, results = jax.make_jaxpr(function, return_shape=True)(*inputs)
        kernel = kernel_of(jaxpr, threads)
        rows = [jnp.asarray(leaf)[None] for leaf in jax.tree.leaves(inputs)]
        outputs = _over_rows(kernel, cuda.launcher(kernel, kept))(*rows)
        return jax.tree.unflatten(jax.tree.structure(results), [each[0] for each in outputs])

    return call


def linked(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that a kernel links, so that the rest is not compiled again for another one.

    It must call no other such function.
    """

    def call(*inputs: Any) -> Any:
        return function(*inputs)

    call.__name__ = APART
    return jax.jit(call)


def _over_rows(kernel: Kernel, launch: cuda.Launch) -> Callable[..., list[Array]]:
    """A function of arrays that have a row for each call, or one row that all calls share."""

    @custom_vmap
    def call(*inputs: Array) -> list[Array]:
        calls, scratch = max(map(len, inputs)), jax.ShapeDtypeStruct((kernel.scratch,), np.uint8)
        written = scratch, *kernel.outputs
        types = [jax.ShapeDtypeStruct((calls, *each.shape), each.dtype) for each in written]
        arrays: list[Any] = [*types, *inputs]
        strides = [(len(a) > 1) * a.size // len(a) * a.dtype.itemsize for a in arrays]

        def callback(context: Any, outputs: list[Any], *inputs: Any) -> None:
            launch(context, calls, [*outputs, *inputs], strides)

        return buffer_callback(callback, types)(*inputs)[1:]

    @call.def_vmap
    def more_calls(size: int, mapped: list[bool], *inputs: Array) -> tuple[list[Array], list[bool]]:
        arrays = [a if own else a[None] for a, own in zip(inputs, mapped, strict=True)]
        calls = max(array.shape[1] for array in arrays)

        def merged(array: Array) -> Array:
            rows = (size, calls) if array.shape[:2] != (1, 1) else (1, 1)
            return jax.lax.collapse(jnp.broadcast_to(array, rows + array.shape[2:]), 0, 2)

        outputs = [a.reshape(size, calls, *a.shape[1:]) for a in call(*map(merged, arrays))]
        return outputs, [True] * len(outputs)

    return call
