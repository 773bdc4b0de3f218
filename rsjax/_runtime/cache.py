"""Keeping the compiled step between processes, in the user's cache folder.

JAX's own cache is a global setting, saves no tracing, and would also store the user's programs with
their data. This one holds only programs that have no objective in them.

Loading a program runs its code. So a file is used only from a folder that nobody else can write to,
only if its checksum is right, and only under a name that stands for all that it was compiled for.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import sys
import uuid
import zlib
from collections.abc import Callable
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import platformdirs
from jax.experimental import serialize_executable

from rsjax._files import atomic, locked

MOST_BYTES = 256 * 2**20  # in each folder; the programs that were used longest ago are removed
# The code that builds the stored programs.
_BUILDERS = (
    "_core",
    "_ops",
    "_runtime/host",
    "_runtime/programs.py",
    "_runtime/packing.py",
    "_runtime/runs.py",
)


def folder(name: str) -> Path | None:
    """A folder of the cache, unless that is switched off, cannot be made, or is not private."""
    if (place := os.environ.get("RSJAX_CACHE_DIR")) in ("", "0"):
        return None
    try:
        root = platformdirs.user_cache_path("rsjax", False) if place is None else Path(place)
        (path := root.expanduser() / name).mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if _is_private(path.stat()) else None
    except (OSError, RuntimeError):  # the latter if there is no home
        return None


def keep_all_programs() -> None:
    """Turn on JAX's own cache, unless it is on. This is for a process that is rsjax's alone."""
    place = folder("benchmarks")
    if jax.config.values["jax_compilation_cache_dir"] is None and place is not None:
        with contextlib.suppress(OSError):
            _trim(place)
        if os.access(place, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(place))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def kept(description: str, make: Callable[[], bytes]) -> bytes:
    """The machine code of a kernel with this description, which is made unless it is there."""
    path = _path_of(description)
    if (code := _read(path)) is None:
        _write(path, code := make())
    return code


class StoredProgram:
    """The place of the program with this description. Unless it is `on`, it keeps nothing."""

    def __init__(self, description: str, device: Any, *, on: bool = True) -> None:
        whole = repr((_CIRCUMSTANCES, _options(), device.id, description))
        self._path = _path_of(whole) if on and device.platform == "cpu" else None
        self._device = device

    def named(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The function under a name that JAX's own cache has never seen, if it is to be stored.

        A program that comes from that cache can be run, but it serialises without its code.
        """
        if self._path is not None:
            function = functools.partial(function)
            function.__name__ = f"stored_{uuid.uuid4().hex}"  # type: ignore[attr-defined]
        return function

    def load(self, inputs: tuple[Any, ...]) -> jax.stages.Compiled | None:
        """The program, if it is there and runs on these inputs."""
        if (contents := _read(self._path)) is not None:
            with contextlib.suppress(Exception):  # whatever is wrong with it, compiling mends it
                code, given, made = pickle.loads(contents)
                where = self._device.client, [self._device]
                program = serialize_executable.deserialize_and_load(code, given, made, *where)
                jax.block_until_ready(program(*inputs))
                return program
        return None

    def store(self, program: jax.stages.Compiled) -> jax.stages.Compiled:
        """Keep the program if that can be done, and return it."""
        if self._path is not None:
            with contextlib.suppress(Exception):
                _write(self._path, pickle.dumps(serialize_executable.serialize(program)))
        return program


def _path_of(description: str) -> Path | None:
    place = folder("steps")
    return place and place / f"{hashlib.sha256(description.encode()).hexdigest()[:32]}.program"


def _read(path: Path | None) -> bytes | None:
    """The contents, unless the file is missing, damaged or another user's."""
    if path is not None:
        with contextlib.suppress(OSError), open(path, "rb") as file:
            checksum, contents = file.read(hashlib.sha256().digest_size), file.read()
            if _is_private(os.fstat(file.fileno())) and checksum == _checksum(path, contents):
                with contextlib.suppress(OSError):
                    path.touch()
                return zlib.decompress(contents)
    return None


def _write(path: Path | None, whole: bytes) -> None:
    if path is not None:
        with contextlib.suppress(Exception):
            contents = zlib.compress(whole, zlib.Z_BEST_SPEED)  # to about a quarter
            with locked(path), atomic(path) as file:
                os.chmod(file.name, 0o600)
                file.write(_checksum(path, contents) + contents)
            _trim(path.parent)


def _checksum(path: Path, contents: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + contents).digest()


def _is_private(status: os.stat_result) -> bool:
    """On Windows the user's own folders are private as they are."""
    return sys.platform == "win32" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _trim(place: Path) -> None:
    files = [(path.stat(), path) for path in place.glob("[!.]*")]
    room = MOST_BYTES
    for status, path in sorted(files, key=lambda pair: -pair[0].st_mtime):
        if (room := room - status.st_size) < 0:
            path.unlink(missing_ok=True)


def _digest_of(part: Traversable) -> bytes:
    """Of a file or a folder of the package, which may lie in a zip."""
    if part.is_file():
        return hashlib.sha256(part.read_bytes()).digest()
    parts = sorted(part.iterdir(), key=lambda each: each.name)
    return b"".join(_digest_of(each) for each in parts if each.name != "__pycache__")


def _options() -> tuple[object, ...]:
    settings = [pair for pair in jax.config.values.items() if re.search("optimiz|matmul", pair[0])]
    return os.environ.get("XLA_FLAGS"), os.environ.get("RSJAX_FUSE"), settings


def _processor() -> object:
    """Its model and instruction sets where Linux lists them, and elsewhere the machine's name."""
    try:
        lines = Path("/proc/cpuinfo").read_text(encoding="utf-8").splitlines()
    except OSError:
        lines = []
    fields = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU part")
    return sorted({line for line in lines if line.startswith(fields)}) or platform.uname()


# Taken on import, since an upgrade may replace the files while this process runs the old ones.
_CIRCUMSTANCES = (
    [_digest_of(resources.files("rsjax") / part) for part in _BUILDERS],
    jax.__version__,
    jaxlib.__version__,
    sys.version,
    _processor(),
)
