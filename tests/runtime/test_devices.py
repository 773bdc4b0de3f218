"""Results do not depend on how the seeds are split over devices and processes."""

import json
import os
import socket

import numpy as np
from helpers import BOX, himmelblau, output_of, python

import rsjax

SCRIPT = f"""
import json, sys, jax, numpy as np
if len(sys.argv) > 1:
    jax.distributed.initialize(
        sys.argv[1], 2, int(sys.argv[2]),
        coordinator_bind_address=sys.argv[1], cluster_detection_method="deactivate",
    )
import rsjax
def fun(x, move):
    x = x - move
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2
moves = np.arange(7) / 7
results = rsjax.minimize_many(fun, {BOX}, seeds=range(7), batched_args=(moves,), budget=5_000)
print(json.dumps([jax.device_count(), [result.minima.tolist() for result in results]]))
"""


def assert_matches_one_device(output, devices):
    count, minima = json.loads(output.splitlines()[-1])
    results = rsjax.minimize_many(
        lambda x, move: himmelblau(x - move),
        BOX,
        seeds=range(7),
        batched_args=(np.arange(7) / 7,),
        budget=5_000,
    )
    assert count == devices
    assert minima == [result.minima.tolist() for result in results]


def test_seven_seeds_on_three_devices():
    process = python(SCRIPT, env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"})
    assert_matches_one_device(output_of(process), devices=3)


def test_seven_seeds_on_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    processes = [python(SCRIPT, address, index, env=direct) for index in range(2)]
    try:
        outputs = [output_of(process) for process in processes]
    finally:
        for process in processes:
            process.kill()
    for output in outputs:
        assert_matches_one_device(output, devices=2)
