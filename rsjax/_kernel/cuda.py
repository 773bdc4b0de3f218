"""Compiling, linking and starting a kernel, with the libraries of the "cuda" extra."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from rsjax._kernel.source import MOST_ARRAYS, PRELUDE, Kernel

Kept = Callable[[str, Callable[[], bytes]], bytes]  # finds what has this description, or makes it
Launch = Callable[[Any, int, Sequence[Any], Sequence[int]], None]

_OPTIONS = ["--std=c++17", "--disable-warnings", "--relocatable-device-code=true"]


@functools.cache
def is_available() -> bool:
    """Whether there is an NVIDIA GPU, and an empty kernel can be compiled for it."""
    try:
        launcher(Kernel('extern "C" __global__ void calls() {}', (), 1, (), 0, 0), afresh)
    except Exception:  # each library has errors of its own
        return False
    return True


def afresh(_: str, make: Callable[[], bytes]) -> bytes:
    """The `Kept` that keeps nothing."""
    return make()


def launcher(kernel: Kernel, kept: Kept) -> Launch:
    """A function of XLA's context, the number of calls, the arrays and their strides."""
    from cuda.bindings import driver

    capability = jax.local_devices(backend="cuda")[0].compute_capability
    function = _loaded(linked(kernel, f"sm_{capability.replace('.', '')}", kept))

    def launch(context: Any, calls: int, arrays: Sequence[Any], strides: Sequence[int]) -> None:
        starts = [array.__cuda_array_interface__["data"][0] for array in arrays]
        arguments = np.zeros((MOST_ARRAYS, 2), np.uint64)
        arguments[: len(arrays)] = list(zip(starts, strides, strict=True))
        sizes = calls, 1, 1, kernel.threads, 1, 1, kernel.shared
        addresses = np.array([arguments.ctypes.data], np.uint64)
        _checked(*driver.cuLaunchKernel(function, *sizes, context.stream, addresses.ctypes.data, 0))

    return launch


def linked(kernel: Kernel, architecture: str, kept: Kept) -> bytes:
    """The machine code of a kernel. This needs neither a GPU nor a compiler on the machine."""
    from cuda.bindings import nvjitlink, nvrtc

    description = f"{nvrtc.nvrtcVersion(), _OPTIONS, architecture}{PRELUDE}{kernel.main}"
    with ThreadPoolExecutor() as pool:
        main = pool.submit(kept, description, lambda: _compiled(kernel.main, architecture))
        parts = [pool.submit(_compiled, part, architecture) for part in kernel.parts]
    linker = nvjitlink.create(1, [f"-arch={architecture}"])
    try:
        for code in (each.result() for each in (main, *parts)):
            nvjitlink.add_data(linker, nvjitlink.InputType.CUBIN, code, len(code), "part")
        nvjitlink.complete(linker)
        whole = bytearray(nvjitlink.get_linked_cubin_size(linker))
        nvjitlink.get_linked_cubin(linker, whole)
        return bytes(whole)
    finally:
        nvjitlink.destroy(linker)


@functools.lru_cache(maxsize=64)
def _compiled(text: str, architecture: str) -> bytes:
    from cuda.bindings import nvrtc

    # From 12.9 on, NVRTC would keep a copy of all that it compiles.
    forgetful = ["--no-cache"] * (nvrtc.nvrtcVersion()[1:] >= (12, 9))
    options = [each.encode() for each in (*_OPTIONS, *forgetful, f"-arch={architecture}")]
    (program,) = _checked(*nvrtc.nvrtcCreateProgram((PRELUDE + text).encode(), b"part", 0, [], []))
    try:
        if nvrtc.nvrtcCompileProgram(program, len(options), options)[0]:
            log = bytearray(nvrtc.nvrtcGetProgramLogSize(program)[1])
            nvrtc.nvrtcGetProgramLog(program, log)
            raise RuntimeError(f"NVRTC could not compile a kernel: {log.decode()}")
        code = bytearray(nvrtc.nvrtcGetCUBINSize(program)[1])
        _checked(*nvrtc.nvrtcGetCUBIN(program, code))
        return bytes(code)
    finally:
        nvrtc.nvrtcDestroyProgram(program)


@functools.cache  # a kernel must stay loaded for as long as any program may launch it
def _loaded(code: bytes) -> int:
    """The kernel, for whichever GPU's stream it is launched on."""
    from cuda.bindings import driver

    (library,) = _checked(*driver.cuLibraryLoadData(code, [], [], 0, [], [], 0))
    return int(_checked(*driver.cuLibraryGetKernel(library, b"calls"))[0])


def _checked(status: Any, *results: Any) -> tuple[Any, ...]:
    if status:
        raise RuntimeError(f"CUDA failed with {status.name}")
    return results
