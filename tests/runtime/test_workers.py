"""Workers give the serial result, and neither outlive their parent nor hold it up."""

import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from helpers import BOX, assert_identical, himmelblau, python

import rsjax

HANGING = """
import os, pathlib, signal, sys, time, rsjax
signal.signal(signal.SIGINT, signal.default_int_handler)
def hang(x, folder):
    pathlib.Path(folder, str(os.getpid())).touch()
    time.sleep(600)
rsjax.minimize(hang, [(0, 1)] * 2, (sys.argv[1],), workers=2)
"""


def soon(condition, seconds):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def test_workers_give_the_same_result_as_one():
    def fun(x, parent):
        assert parent != os.getpid()
        return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2

    serial = rsjax.minimize(himmelblau, BOX, budget=900, jit=False)
    assert_identical(serial, rsjax.minimize(fun, BOX, (os.getpid(),), budget=900, workers=2))
    with ThreadPoolExecutor(2) as pool:
        assert_identical(serial, rsjax.minimize(himmelblau, BOX, budget=900, workers=pool.map))
    unpicklable = threading.Lock()
    assert_identical(
        serial,
        rsjax.minimize(lambda x, _: himmelblau(x), BOX, (unpicklable,), budget=900, workers=2),
    )


@pytest.mark.skipif(not Path("/proc/self/stat").exists(), reason="reads /proc")
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT], ids=["kill", "ctrl-c"])
def test_hung_workers_end_with_their_parent(how, tmp_path):
    with python(HANGING, tmp_path) as parent:
        try:
            assert soon(lambda: len(list(tmp_path.iterdir())) == 2, 120)
            workers = [path.name for path in tmp_path.iterdir()]
            assert all(map(is_running, workers))
            parent.send_signal(how)
            parent.wait(timeout=10)
            assert soon(lambda: not any(map(is_running, workers)), 10)
        finally:
            parent.kill()


@pytest.mark.parametrize("kind", ["processes", "threads", "own map"])
def test_a_hung_call_does_not_overrun_the_time_limit(kind):
    rsjax.minimize(himmelblau, BOX, budget=20, jit=False)  # so that nothing is left to compile
    release = threading.Event()
    fun = (lambda x: time.sleep(600)) if kind == "processes" else (lambda x: release.wait(600))
    began = time.monotonic()
    result = rsjax.minimize(fun, BOX, time_limit=1, workers=map if kind == "own map" else 2)
    release.set()
    assert time.monotonic() - began < 8
    assert "time limit" in result.message


def test_the_next_save_clears_what_a_killed_one_left(tmp_path):
    code = """
import sys, time
from rsjax._files import atomic
with atomic(sys.argv[1]):
    print(flush=True)
    time.sleep(600)
"""
    path, search = tmp_path / "run", rsjax.Optimizer(BOX)
    with python(code, path) as writer:
        try:
            writer.stdout.readline()
            search.save(path)
            assert len(list(tmp_path.glob(".*.partial"))) == 1  # its writer is alive
        finally:
            writer.kill()
    search.save(path)
    assert list(tmp_path.iterdir()) == [path]
