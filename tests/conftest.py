import gc
import os
import shutil
from pathlib import Path

import hypothesis
import jax
import pytest

hypothesis.settings.register_profile(
    "rsjax", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("rsjax")

# Most of the suite's time goes on building programs that run for a moment. So they are not
# optimised, they carry no Python stacks, and the garbage of tracing is collected seldom.
# Unoptimised programs round alike only if none fuses a product with a sum, as it may from AVX2 on.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_max_isa=AVX")
gc.set_threshold(100_000, 50, 100)

# The workers and subprocesses share one cache of compiled programs, which later runs use too.
CACHE = Path(__file__).parents[1] / ".tests_cache"
if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["RSJAX_CACHE_DIR"] = str(CACHE)
    os.environ["MPLBACKEND"] = "Agg"
    if sum(path.stat().st_size for path in CACHE.glob("jax/*")) > 2**29:  # mostly of older code
        shutil.rmtree(CACHE)

for name, value in {
    "jax_compilation_cache_dir": str(CACHE / "jax"),
    "jax_persistent_cache_min_compile_time_secs": 0.1,
    "jax_traceback_in_locations_limit": 0,
}.items():
    jax.config.update(name, value)
    os.environ[name.upper()] = str(value)  # for subprocesses
jax.config.update("jax_numpy_rank_promotion", "raise")


# A worker takes a whole file, or a whole family of files that use the same programs.
FAMILIES = {
    "static": ["minimize", "ordinary_problems", "units", "bfgs", "path", "solo", "docs", "like"],
    "tracking": ["track", "interactive", "checkpoint", "migration", "plot", "workers", "bad_input"],
    "functional": ["functional", "lockstep"],
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    families = {f"test_{file}": name for name, files in FAMILIES.items() for file in files}
    for item in items:
        item.add_marker(pytest.mark.xdist_group(families.get(item.path.stem, item.path.stem)))


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """The programs that JAX compiles, or fetches from its cache, during a test."""
    names = []

    def listen(event, duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
