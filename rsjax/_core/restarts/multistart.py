"""Quasi-Newton restarts: where they begin, and how much of the budget they get.

On a smooth problem they reach a minimum for a tenth of the evolution strategy's evaluations, and on
a rugged one they reach nothing. So each side keeps a *debt*: the evaluations that it has spent,
halved at each new minimum that it finds. The debts decide which side goes next.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.config import Config
from rsjax._core.descent import newton
from rsjax._core.descent.newton import Newton
from rsjax._core.niching.archive import ELSEWHERE, NOWHERE, Archive
from rsjax._core.niching.bowl import Bottom
from rsjax._core.restarts import placing, scouting
from rsjax._ops.control import row
from rsjax._ops.random import Stream, draw

CREDIT = 400  # gradients that the quasi-Newton side may owe before the other has a turn
LOCAL_WEIGHT = 6.0  # how much more a descent weighs if it reaches no global minimum at all
FIRST_STRIDE = 0.03
# Minima may be closer together than uniform starts can tell apart, so some starts lie beside one.
CLOSE_SHARE, CLOSE_DISTANCES = 0.1, (1e-5, 1e-1)


class Multistart(NamedTuple):
    """The quasi-Newton descent, and the accounts by which it shares the budget."""

    active: Array  # () whether the current restart began as one
    tried: Array  # () whether one has been part of the current restart
    descent: Newton
    bottom: Bottom  # its end, once that is under test
    debts: Array  # (2,) of the evolution strategy, and of these restarts
    began_at: Array  # () evaluations spent before the current restart
    spent: Array  # () evaluations spent on these restarts


def no_multistart(config: Config) -> Multistart:
    """The state before any restart."""
    zero, no, dimension = jnp.zeros((), int), jnp.array(False), config.dimension
    descent = newton.begin(config, jnp.zeros(dimension), jnp.eye(dimension), jnp.ones(()))
    bottom = Bottom(descent.point, descent.value, jnp.zeros(()))
    return Multistart(no, no, descent, bottom, jnp.zeros(2), zero, zero)


def after_restart(multistart: Multistart, landing: Array, now: Array) -> Multistart:
    """Charge the restart that has ended to its side, and decide which side goes next."""
    cost, active = now - multistart.began_at, multistart.active
    charge = cost.astype(float) * jnp.where(active & (landing == NOWHERE), LOCAL_WEIGHT, 1)
    debts = (multistart.debts + charge) * jnp.where(landing == ELSEWHERE, 0.5, 1)
    debts = jnp.where(np.array([False, True]) == active, debts, multistart.debts)
    # Where neither side pays any more, what is left is rugged or nothing. So this share dwindles.
    credit = CREDIT * len(multistart.descent.trial)
    return multistart._replace(
        active=debts[1] ** 2 < credit * (credit + debts[0]),
        tried=jnp.array(False),
        debts=debts,
        began_at=now,
        spent=multistart.spent + jnp.where(active, cost, 0),
    )


def start(config: Config, stream: Stream, archive: Archive) -> tuple[Stream, Array, Array]:
    """Return the stream, and the point and the first stride of the next descent."""
    stream, normal, uniform = draw(stream, (scouting.SCOUT_DRAWS + 3, config.dimension))
    chance, pick, position = uniform[:3, 0]
    place = scouting.roomy_place(config, uniform[3:], position, archive)

    used = jnp.sum(archive.found_at > 0, dtype=float)
    anchor, live = row((archive.points, archive.live), (pick * used).astype(int))
    distance = scouting.log_uniform(CLOSE_DISTANCES, position)
    beside = placing.beside(anchor, distance * config.local_scale(anchor), normal[0])
    close = live & (chance < CLOSE_SHARE)
    point = config.space.snapped(jnp.where(close, beside, place))
    return stream, point, jnp.where(close, distance / 10, FIRST_STRIDE)
