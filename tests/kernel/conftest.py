"""Kernels run here on the CPU, with their threads in both orders."""

import ctypes
import functools
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest

from rsjax._kernel import cuda
from rsjax._kernel.source import MOST_ARRAYS, PRELUDE

COMPILER = ["g++", "-std=c++17", "-O0", "-w", "-fno-strict-aliasing", "-shared", "-fPIC", "-xc++"]
ON_A_GPU = cuda.is_available()
LAUNCH = """
char shared_memory[48 << 10];
static void launch(void* arguments) { calls(*(Arguments*)arguments); }
"""


@pytest.fixture(autouse=True)
def kernels(tmp_path, monkeypatch):
    """Those that a test has launched. If there is a GPU, they run on that."""
    launched, lock, on_a_gpu = set(), threading.Lock(), cuda.launcher

    @functools.cache
    def built(text):
        path, header = tmp_path / f"{hash(text)}.so", Path(__file__).with_name("emulator.h")
        command = [*COMPILER, "-include", header, "-o", path, "-"]
        subprocess.run(command, input=text, text=True, check=True)
        return ctypes.CDLL(path)

    def emulated(kernel, _, calls, buffers, strides):
        library = built("\n".join([PRELUDE, kernel.main, *kernel.parts, LAUNCH]))
        arrays, results = [np.asarray(each).reshape(-1).view("u1") for each in buffers], []
        arguments = np.zeros((MOST_ARRAYS, 2), np.uint64)
        arguments[: len(arrays)] = [
            (a.ctypes.data, b) for a, b in zip(arrays, strides, strict=True)
        ]
        for backwards in (True, False):
            for array in arrays[: 1 + len(kernel.outputs)]:
                array[:] = 0xA5 * backwards
            ctypes.memset(library.shared_memory, 0xA5 * backwards, kernel.shared)
            library.emulate(arguments.ctypes, calls, kernel.threads, backwards)
            results.append([array.copy() for array in arrays[1 : 1 + len(kernel.outputs)]])
        np.testing.assert_equal(*results)

    def launcher(kernel, kept):
        start = on_a_gpu(kernel, kept) if ON_A_GPU else functools.partial(emulated, kernel)

        def launch(*arguments):
            with lock:
                launched.add(kernel)
                start(*arguments)

        return launch

    monkeypatch.setattr(cuda, "launcher", launcher)
    return launched
