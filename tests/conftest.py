import gc
import os
import shutil
import sys
from pathlib import Path

import hypothesis
import jax
import psutil
import pytest

from rsjax._core.method import NAMED
from rsjax._problem.settings import configure
from rsjax._runtime import devices, paths
from rsjax._runtime.host.step import step_of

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


# The shapes of search that a quick test may have. Each takes about eight seconds to compile.
SHAPES = {
    "static D=1",
    "static D=2",
    "static D=2 constrained",
    "static D=2 jac",
    "static D=2 rs-cmsa-esii",
    "static D=3 mixed",
    "static D=2 parallel=8",
    "root D=2 equations=1",
    "root D=2 equations=2",
    "clocked D=2 steps=3",
    "clocked D=2 steps=5",
    "live D=2",
}


def described(shape):
    """How a shape differs from the default search of its dimension."""
    config = shape.config.unpack(shape.config.blank())
    sizes = {name: getattr(config, name) for name in ("equations", "steps", "parallel")}
    usual = configure(
        [(0, 1)] * config.dimension, roots=sizes["equations"] > 0, tracking=config.tracking
    )
    methods = {jax.tree.structure(method): name for name, method in NAMED.items()}
    method = jax.tree.structure(config.method)
    features = {
        "mixed": config.kinds,
        "constrained": config.constrained,
        **{f"{name}={size}": size > (name != "equations") for name, size in sizes.items()},
        "jac": config.jac,
        "invariant": config.invariants,
        "x0": config.guesses is not None,
        "stochastic": config.stochastic,
        "float32": not shape.double,
        "fixed": config.dimension < len(config.low),
        "announced": config.tracking and not config.detect,
        f"capacity={config.capacity}": config.capacity != usual.capacity,
        methods.get(method, "own method"): method != jax.tree.structure(usual.method),
    }
    return " ".join([shape.algorithm.name, f"D={len(config.low)}", *filter(features.get, features)])


@pytest.fixture(autouse=True)
def only_the_shared_steps(request, monkeypatch):
    """A quick test fails if it would compile a search of its own."""

    def listed(shape):
        if described(shape) not in SHAPES:
            pytest.fail(f"{described(shape)} is not among the SHAPES: use one, or mark it slow")
        return step_of(shape)

    if not request.node.get_closest_marker("slow"):
        monkeypatch.setattr("rsjax._runtime.host.stepper.step_of", listed)
        for engine in ("LoopEngine", "VmapEngine"):
            monkeypatch.setattr(paths, engine, lambda *_: pytest.fail("a loop is for a slow test"))


@pytest.fixture(autouse=True, scope="module")
def bounded_memory():
    """A worker that still grows beyond 4 GiB forgets its programs, which would come to 9."""
    before = psutil.Process().memory_info().rss
    yield
    if psutil.Process().memory_info().rss > max(4 * 2**30, before + 2**26):
        jax.clear_caches()
        for name in [name for name in sys.modules if name.startswith("rsjax._runtime")]:
            for each in vars(sys.modules[name]).values():
                if hasattr(each, "cache_clear"):
                    each.cache_clear()
        gc.collect()


# A worker takes a whole file, or a whole family of files that use the same programs.
FAMILIES = {
    "static": [
        "minimize",
        "ordinary_problems",
        "units",
        "bfgs",
        "mode",
        "paths",
        "docs",
        "like",
        "generous_bounds",
    ],
    "tracking": ["track", "interactive", "checkpoint", "migration", "plot", "workers", "bad_input"],
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    families = {f"test_{file}": name for name, files in FAMILIES.items() for file in files}
    for item in items:
        item.add_marker(pytest.mark.xdist_group(families.get(item.path.stem, item.path.stem)))


@pytest.fixture
def side_by_side(monkeypatch):
    """The CPU takes its runs under `vmap`, as an accelerator does."""
    monkeypatch.setattr(devices, "takes_vmap", lambda _: True)


@pytest.fixture(params=["in turn", "side by side"])
def either_layout(request):
    if request.param == "side by side":
        request.getfixturevalue("side_by_side")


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
