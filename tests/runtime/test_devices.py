"""Results do not depend on how the seeds are split over devices and processes."""

import dataclasses
import json
import os
import socket

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, himmelblau, output_of, python
from scipy.optimize import LinearConstraint

import rsjax
from rsjax import functional
from rsjax._kernel import cuda
from rsjax._problem.tracing.cost import Cost
from rsjax._problem.tracing.jaxprs import equations
from rsjax._problem.tracing.program import Program
from rsjax._runtime import devices, placement
from rsjax.functional import configure

MOVED = """
import contextlib, json, os, sys, jax, numpy as np, rsjax
from unittest import mock
def fun(x, move):
    x = x - move
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2
moves = np.arange(7) / 7
def solve(**options):
    return rsjax.minimize_many(
        fun, [(-6, 6)] * 2, seeds=range(7), batched_args=(moves,), budget=4_000,
        method="rs-cmsa-esii", **options,
    )
"""
ON_DEVICES = """
with jax.enable_x64(True):  # the user's arrays are on one device, and the search on others
    moves = jax.device_put(moves, jax.devices()[0])
held = jax.device_put(np.float32(4), jax.devices()[1])
(roots,) = rsjax.find_roots_many(
    lambda x, a, b: x * x - a - b, [(0, 9)], (held,), seeds=[0], batched_args=(moves[:1],),
    device=jax.devices()[2],
)
assert roots.compiled and roots.minima.round(9).tolist() == [[2]], (roots, roots.path_reason)
assert jax.device_count() == 3
singles = solve()
with mock.patch("rsjax._runtime.devices.takes_vmap", lambda _: True):
    vmapped = solve(batch_size=2)
for ours, single in zip(vmapped, singles, strict=True):
    # The minima tie, so rounding decides which is listed first.
    mine, theirs = np.argsort(ours.found_at), np.argsort(single.found_at)
    np.testing.assert_array_equal(ours.found_at[mine], single.found_at[theirs])
    np.testing.assert_allclose(ours.minima[mine], single.minima[theirs], atol=1e-8)
    assert len(ours.minima) == 4

mesh = jax.make_mesh((3,), ("data",))
split = jax.device_put(np.full(6, 2, "float32"), jax.NamedSharding(mesh, jax.P("data")))
for context in (contextlib.nullcontext, lambda: jax.set_mesh(mesh)):
    with context():
        result = rsjax.minimize(lambda x: ((x[0] ** 2 - split) ** 2).sum(), [(0, 3)], budget=500)
    np.testing.assert_allclose(result.minima, [[2**0.5]], atol=1e-3)
"""
ON_HOSTS = """
jax.distributed.initialize(
    sys.argv[1], 2, int(sys.argv[2]),
    coordinator_bind_address=sys.argv[1], cluster_detection_method="deactivate",
)
results = solve(device=jax.devices())  # of both hosts
print(json.dumps([jax.device_count(), [result.minima.tolist() for result in results]]))
"""


@pytest.mark.slow
def test_three_devices_find_what_single_runs_do_and_take_a_mesh_and_sharded_data():
    output_of(python(MOVED + ON_DEVICES, env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"}))


@pytest.mark.slow
def test_seven_seeds_on_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    processes = [python(MOVED + ON_HOSTS, address, index, env=direct) for index in range(2)]
    try:
        outputs = [output_of(process) for process in processes]
    finally:
        for process in processes:
            process.kill()
    alone = {}
    exec(MOVED, alone)
    minima = [result.minima.tolist() for result in alone["solve"]()]
    assert [json.loads(output.splitlines()[-1]) for output in outputs] == [[2, minima]] * 2


@dataclasses.dataclass(frozen=True)
class StandIn:
    platform: str
    core_count: int = 132


@pytest.fixture
def with_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "local_devices", lambda backend="gpu": [StandIn(backend)])
    monkeypatch.setattr(cuda, "is_available", lambda: True)


def products(size, count):
    def fun(x):
        matrix = jnp.full((size, size), x[0])
        return jax.lax.fori_loop(0, count, lambda _, y: matrix @ y, matrix[0]).sum()

    return fun


def cost_of(fun):
    return Cost.of(jax.make_jaxpr(fun)(np.zeros(2)).jaxpr)


def test_a_cost_counts_each_pass_of_a_loop_and_library_calls():
    flops, launches = cost_of(products(200, 10_000))
    assert flops == pytest.approx(10_000 * 2 * 200**2, rel=0.01)
    assert launches >= 10_000
    assert cost_of(lambda x: jnp.linalg.det(x[0] * jnp.eye(100))).flops >= 2 / 3 * 100**3


@pytest.mark.usefixtures("with_a_gpu")
@pytest.mark.parametrize(
    ("runs", "fun", "platform"),
    [
        (1, himmelblau, "gpu"),  # which compiles it sooner
        (500, himmelblau, "gpu"),
        (1, lambda x: jnp.sort(x)[0], "cpu"),
        (1, products(1_000, 1), "gpu"),
        (1, products(5, 100_000), "cpu"),
    ],
    ids=["one run", "a study", "with a sort", "a wide objective", "a long one"],
)
def test_a_gpu_gets_only_work_that_it_does_sooner(runs, fun, platform, monkeypatch):
    monkeypatch.setattr(devices, "cores", lambda: 2)
    config = configure(BOX, budget=10**6)
    program = Program.of(jax.make_jaxpr(fun)(np.zeros(2)), has_derivatives=False)
    assert placement.chosen(runs, config, program, short=False) == (StandIn(platform),)
    monkeypatch.setattr(cuda, "is_available", lambda: False)
    assert placement.chosen(runs, config, program, short=False) == (StandIn("cpu"),)


@pytest.mark.usefixtures("with_a_gpu")
def test_a_short_search_stays_on_the_cpu():
    program = Program.of(jax.make_jaxpr(himmelblau)(np.zeros(2)), has_derivatives=False)
    assert placement.chosen(1, configure(BOX), program, short=True) == (StandIn("cpu"),)


@pytest.mark.usefixtures("side_by_side")
def test_a_device_that_has_no_float64_is_refused(monkeypatch):
    devices.require_float64(jax.devices("cpu")[0])
    devices.require_float64.cache_clear()
    monkeypatch.setattr(jax, "device_put", lambda array, *_: jnp.asarray(array, "float32"))
    with pytest.raises(ValueError, match='cannot compute in float64: pass dtype="float32"'):
        rsjax.minimize(himmelblau, BOX, jit=True)


def test_no_product_of_ours_may_be_taken_in_tf32():
    def search(key):
        rows = LinearConstraint(np.arange(12).reshape(2, 6) ** 2, [1, 0], [1, 99])
        config = configure([(-1, 1)] * 6, constraints=rows, jac=lambda x: 2 * x)
        return functional.run(config, lambda x: jnp.sum(x**2), functional.init(config, key))

    def benchmarks(x):
        problems = [rsjax.benchmarks.cec2013(19)]
        problems += [rsjax.benchmarks.tunable(number, 1, 10) for number in range(1, 9)]
        return [problem.fun(x) for problem in problems]

    for jaxpr in jax.make_jaxpr(search)(jax.random.key(0)), jax.make_jaxpr(benchmarks)(np.ones(10)):
        dots = [eqn for eqn in equations(jaxpr.jaxpr) if eqn.primitive.name == "dot_general"]
        assert {eqn.params["precision"] for eqn in dots} == {(jax.lax.Precision.HIGHEST,) * 2}


@pytest.mark.usefixtures("with_a_gpu")
def test_a_named_device_is_used_and_ask_and_tell_is_on_the_cpu():
    assert devices.checked("gpu") == devices.checked(StandIn("gpu")) == (StandIn("gpu"),)
    assert devices.checked("cpu") == (devices.host(),) == (StandIn("cpu"),)


@pytest.mark.parametrize(
    ("device", "message"),
    [
        ("tpu", "JAX has only"),
        ("fast", "device must be 'cpu', 'gpu'"),
        ([], "device must be"),
        ([StandIn("cpu"), StandIn("gpu")], "one platform"),
    ],
)
def test_a_bad_device(device, message):
    with pytest.raises(ValueError, match=message):
        rsjax.minimize(himmelblau, BOX, device=device)


@pytest.mark.slow
def test_jaxs_default_device_is_honoured():
    code = """
import jax, jax.numpy as jnp, numpy as np, rsjax
data, holders = np.ones(1_237), set()
def look(_):
    holders.update(d.id for a in jax.live_arrays() if a.shape == data.shape for d in a.devices())
with jax.default_device(jax.devices()[1]):
    fun = lambda x, data: jnp.sum((x - data[:2]) ** 2)
    rsjax.minimize(fun, [(-2, 2)] * 2, (data,), budget=300, callback=look)
print(*holders)
"""
    assert output_of(python(code, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"})).split() == ["1"]
