"""The searches of which the releases have stored checkpoints, in `data/phases-v*.zip`.

Each zip has a checkpoint from every kind of step that a search passed through in that release, and
in `expected.json` what the release then held and asked for. They are never regenerated.
"""

import numpy as np

import rsjax

BOX = [(-6, 6), (-6, 6)]


def himmelblau(x, t=0):
    x = x - 0.2 * t
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def tips(t):
    return np.array([[-3 + 0.3 * t, -3], [3, -3 + 0.3 * t], [3 * (-1) ** t, 3]])


def jumping(x, t):
    """One of its minima jumps far, so that it is sought by sampling."""
    return np.min(np.linalg.norm(x - tips(t), axis=1))


def mixed(p):
    return np.cos(2 * p["angle"]) + np.log10(p["rate"]) ** 2 + abs(p["n"] - 2)


def equations(x):
    return [x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7]


def right_half(x, *time):
    return -x[0]


STATIC = {"bounds": BOX, "budget": 6_000}
MOVING = {"bounds": BOX, "budget": 3_001, "steps": 3}
KINDS = {
    "angle": rsjax.Periodic(-np.pi, np.pi),
    "rate": rsjax.Log(1e-3, 1e3),
    "n": rsjax.Integer(0, 5),
}

# The call, its objective and its options. The tracker's time advanced every 4,000 evaluations.
SEARCHES = {
    "default": ("Optimizer", himmelblau, STATIC),
    "paper": ("minimize", himmelblau, STATIC | {"method": "rs-cmsa-esii"}),
    "2017": ("minimize", himmelblau, STATIC | {"method": "rs-cmsa-es", "budget": 25_000}),
    "constrained": ("minimize", himmelblau, STATIC | {"constraints": right_half, "x0": [3, 2]}),
    "mixed": ("Optimizer", mixed, {"bounds": KINDS, "budget": 6_000}),
    "roots": ("find_roots", equations, {"bounds": BOX, "budget": 600}),
    "track": ("track", himmelblau, MOVING),
    "tracker": ("Tracker", jumping, {"bounds": BOX}),
    "paper's track": ("track", himmelblau, MOVING | {"method": "rs-cmsa-esii"}),
}
