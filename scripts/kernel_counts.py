"""Count the kernels and loop tests in a step of the vmapped programs, as compiled for this device.

Loops nest, so the counts are of the whole step: one in which every branch is taken once.
"""

import re

import jax
import numpy as np
from _common import print_row

from rsjax._core.machine import CLOCKED, STATIC
from rsjax._problem.settings import configure_tracking

jax.config.update("jax_enable_x64", True)
config = configure_tracking(
    [(0, 1)] * 10, steps=60, budget=10_000, tol=None, within=0, noise=0, method=None
)
print(f"Compiled for {jax.devices()[0].device_kind}, D = 10, 50 runs, on a sphere\n")
print_row("Program", "Kernels", "Loops and branches", header=True)
for machine in (STATIC, CLOCKED):
    states = jax.eval_shape(
        jax.vmap(machine.blank, (None, 0)), config, np.zeros((50, 2), np.uint32)
    )
    run = jax.vmap(lambda state, m=machine: m.run(config, lambda x, *t: x @ x, state, 10**6))
    text = jax.jit(run).lower(states).compile().as_text()
    print_row(
        machine.name, text.count(" fusion("), len(re.findall(r" (?:while|conditional)\(", text))
    )
