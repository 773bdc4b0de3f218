"""Restarts with a growing population, as in IPOP-CMA-ES (Auger and Hansen, 2005).

A large population averages over ripples and plateaus, and so follows the trend beneath them. It is
also slower. So these restarts wait until the paper's keep failing, and their size is learned: it
rises after a local minimum, and falls after a new global one.

Two minima with one value are likely to be global. A lone one is only the best so far, so their size
doubles until one of them ends there too. It never repels them: the paper's restarts all begin in
the corner that is farthest from it, which may lie in its own basin.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rsjax._core.archive.taboo import placed
from rsjax._core.lengths import WIDEST
from rsjax._core.problem import Problem
from rsjax._core.restarts.interface import Case, Outcome, Progress, Source
from rsjax._core.solvers.interface import Job
from rsjax._ops.control import Scalar, choose
from rsjax._ops.random import Draws

FIRST = 4.0  # the first population, in multiples of λ
GROWTH, SHRINKAGE = 1.4, 0.8
COST = 200  # about what a descent needs for each variable and each multiple of λ
LEARNING = 0.3  # the weight of the latest restart in the share that fails


class Growth(NamedTuple):
    """What has been learned."""

    factor: Scalar  # on λ, for the next restart
    failing: Scalar  # a running share of the paper's restarts
    confirmed: Scalar  # whether one of these has ended at the newest minimum too
    running: Scalar | None  # whether one is under way; None unless there are several descents


@dataclasses.dataclass(frozen=True)
class Growing(Source[Growth]):
    """No population is larger than the rest of the budget can bring to its end.

    Only one runs at a time, since the scheduler learns what it costs only when it has ended.
    """

    problem: Problem
    job: Job

    def init(self) -> Growth:
        no = jnp.array(False)
        running = no if self.problem.parallel > 1 else None
        return Growth(jnp.array(FIRST, float), jnp.zeros(()), no, running)

    def is_ready(self, progress: Progress, state: Growth) -> Scalar:
        # That takes two failures in a row, or about one in two.
        ready = (state.failing > 1.5 * LEARNING) & (self._affordable(progress) > 2)
        return ready if state.running is None else ready & ~state.running

    def propose(self, progress: Progress, state: Growth, draws: Draws) -> tuple[Growth, Job]:
        lone, taboos = _is_lone(progress), progress.archive.taboos
        taboos = taboos._replace(active=taboos.active & ~lone)
        point, radius = placed(self.problem.geometry.space, draws.uniform, taboos, WIDEST)
        rules = self.job.rules._replace(
            repelled=~lone,
            persistent=lone & ~state.confirmed,
            population_factor=jnp.minimum(state.factor, self._affordable(progress)),
        )
        width = jnp.clip(2 * radius, WIDEST / 3, WIDEST)
        state = state if state.running is None else state._replace(running=True)
        return state, self.job._replace(point=point, width=width, rules=rules)

    def observe(
        self, progress: Progress, state: Growth, outcome: Outcome, own: Array
    ) -> tuple[Progress, Growth]:
        doubted = _is_lone(progress) & ~state.confirmed
        local, new = outcome.case == Case.LOCAL, outcome.case == Case.NEW
        change = choose(local, choose(doubted, 2, GROWTH), choose(new & ~doubted, SHRINKAGE, 1))
        factor = jnp.clip(state.factor * change, 2, self.problem.budget)
        confirms = own & doubted & (outcome.case == Case.KNOWN)

        # One that is merged with one of several minima says nothing of ripples.
        weight = LEARNING * (outcome.repelled & (local | new | doubted))
        failing = state.failing + weight * ((local | doubted) - state.failing)
        return progress, Growth(
            factor=choose(own, factor, state.factor),
            failing=choose(own, state.failing * ~confirms, failing),
            confirmed=confirms | (state.confirmed & ~new),
            running=None if state.running is None else state.running & ~own,
        )

    def _affordable(self, progress: Progress) -> Array:
        return (self.problem.budget - progress.evaluations) / (COST * self.problem.dimension)


def _is_lone(progress: Progress) -> Array:
    return jnp.sum(progress.archive.live) == 1
