"""Compiled steps are kept between processes, and no state of the cache changes a result."""

import os
import stat
import zipfile
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import Mock

import jax
import numpy as np
import pytest
from helpers import ROOT, output_of, python

from rsjax._runtime import cache

CPU, THREE = jax.devices("cpu")[0], np.float32(3)
SEARCH = """
import sys, jax, numpy as np, rsjax
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **__: "backend_compile" in event and compiled.append(fun_name)
)
before = dict(jax.config.values)
def secret_model(x, data=np.full(9, 1.23456789)):
    return (x[0] ** 2 - data.mean()) ** 2
result = rsjax.minimize(secret_model, [(-3.21, 3.21)], budget=2_000)
assert result.compiled and dict(jax.config.values) == before
print(result.minima.tobytes().hex(), sum("marked" in name or "stored" in name for name in compiled))
"""


@pytest.fixture(autouse=True)
def steps(tmp_path, monkeypatch):
    monkeypatch.setenv("RSJAX_CACHE_DIR", str(tmp_path))
    return tmp_path / "steps"


def was_compiled(factor=2.0):
    """Whether a program had to be compiled. It must be right either way."""

    def scaled(x):
        return factor * x

    entry = cache.StoredProgram(f"times {factor}", CPU)
    loaded = entry.load((THREE,))
    with jax.default_device(CPU):
        program = loaded or entry.store(jax.jit(entry.named(scaled)).lower(np.float32(0)).compile())
    assert program(THREE) == 3 * factor
    return loaded is None


@pytest.mark.slow
def test_a_second_process_compiles_only_the_objective_and_no_file_holds_it(steps, tmp_path):
    """JAX's own cache is on, and still holds the programs once they are removed from ours."""

    def search():
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
        return output_of(python(SEARCH, env=environment)).split()

    (cold, first), (warm, second) = search(), search()
    assert int(first) > int(second) == 1
    for path in steps.iterdir():
        program = zlib.decompress(path.read_bytes()[32:])  # after its checksum
        assert b"stored_" in program
        for secret in (b"secret_model", *(np.float64(x).tobytes() for x in (1.23456789, 3.21))):
            assert secret not in program
        path.unlink()
    assert [search(), search()] == [[cold, first], [warm, second]]
    assert cold == warm


@pytest.mark.main_path
def test_a_program_is_kept_in_private(steps):
    assert [was_compiled(), was_compiled(), was_compiled(3.0)] == [True, False, True]
    assert {stat.S_IMODE(path.stat().st_mode) & 0o077 for path in [steps, *steps.iterdir()]} == {0}


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path, _: path.write_bytes(b""),
        lambda path, _: path.write_bytes(path.read_bytes()[:-9]),
        lambda path, _: path.write_bytes(path.read_bytes()[:-99] + bytes(99)),
        lambda path, other: path.write_bytes(other.read_bytes()),
        lambda path, _: path.chmod(0o666),
    ],
    ids=["empty", "truncated", "overwritten", "another program", "writable by others"],
)
def test_a_file_that_cannot_be_trusted_is_not_used(spoil, steps):
    was_compiled()
    (path,) = steps.iterdir()
    was_compiled(3.0)
    spoil(path, *set(steps.iterdir()) - {path})
    assert was_compiled()


def test_another_version_processor_or_compiler_option_has_programs_of_its_own(monkeypatch):
    was_compiled()
    assert {jax.__version__, str(cache._processor())} <= set(map(str, cache._CIRCUMSTANCES))
    monkeypatch.setattr(cache, "_CIRCUMSTANCES", ("others",))
    assert was_compiled()
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=SSE4_2")
    assert was_compiled()


@pytest.mark.parametrize("how", ["off", "shared", "not a folder", "read-only"])
def test_a_cache_that_cannot_be_used_is_done_without(how, steps, monkeypatch):
    if how == "off":
        monkeypatch.setenv("RSJAX_CACHE_DIR", "0")
    elif how == "shared":
        steps.mkdir()
        steps.chmod(0o777)
    elif how == "not a folder":
        steps.touch()
    else:  # permissions would not stop the root user
        monkeypatch.setattr(os, "replace", Mock(side_effect=OSError(30, "Read-only file system")))
    assert [was_compiled(), was_compiled()] == [True, True]


def test_writers_at_the_same_time_leave_a_whole_file():
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(was_compiled, [2.0] * 4))
    assert not was_compiled()


def test_the_programs_that_were_used_longest_ago_make_room(steps, monkeypatch):
    for age, factor in enumerate([2.0, 3.0]):
        old = set(steps.glob("*"))
        was_compiled(factor)
        (path,) = set(steps.iterdir()) - old
        os.utime(path, (age, age))
    monkeypatch.setattr(cache, "MOST_BYTES", 2.5 * path.stat().st_size)
    assert [was_compiled(2.0), was_compiled(4.0)] == [False, True]
    assert [was_compiled(2.0), was_compiled(3.0)] == [False, True]


@pytest.mark.slow
def test_the_key_has_the_code_that_builds_a_step_and_no_other_even_in_a_zip(tmp_path):
    def key(edited):
        with zipfile.ZipFile(path := tmp_path / f"{Path(edited).stem}.zip", "w") as archive:
            for file in (ROOT / "rsjax").rglob("*.py"):
                name = file.relative_to(ROOT).as_posix()
                archive.writestr(name, file.read_bytes() + b"#" * (name == f"rsjax/{edited}"))
        code = "import sys; sys.path.insert(0, sys.argv[1]); from rsjax._runtime import cache\n"
        code += "assert '.zip' in cache.__file__; print(cache._CIRCUMSTANCES)"
        return output_of(python(code, path))

    assert key("plot.py") == key("_api/minimize.py") != key("_core/lengths.py")
