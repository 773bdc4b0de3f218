"""A new solver or strategy is one class and one line of a portfolio. Here is a toy one of each."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_points

from rsjax import functional
from rsjax._core import portfolios
from rsjax._core.algorithm import Static
from rsjax._core.archive.uncertainty import Uncertainty
from rsjax._core.loop.criteria import Minima
from rsjax._core.loop.portfolio import Portfolio
from rsjax._core.problem import ProblemSpec
from rsjax._core.restarts.interface import Strategy
from rsjax._core.restarts.multistart import Multistart
from rsjax._core.solvers.interface import Job, LocalResult, Reason, Request, Solver
from rsjax._ops.control import choose, row

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]

# Needles that no other solver would find, a little way inside the corners of the unit square.
NEEDLES = np.array([[0.01, 0.02], [0.98, 0.01], [0.03, 0.99], [0.99, 0.97]])


def needles(x):
    distances = jnp.linalg.norm(NEEDLES - x[None], axis=1)
    return jnp.where(
        jnp.min(distances) < 0.04, jnp.min(distances) ** 2, 1 + jnp.sum((x - 0.5) ** 2)
    )


class Compass(NamedTuple):
    point: jax.Array
    value: jax.Array
    width: jax.Array


@dataclasses.dataclass
class CompassSearch(Solver):
    problem: ProblemSpec

    def init(self, job, last):
        return Compass(job.point, job.value, job.width)

    def ask(self, context, state, draws):
        steps = np.resize(np.r_[np.eye(2), -np.eye(2)], (self.problem.rows, 2))
        points = jnp.clip(state.point[None] + state.width * steps, 0, 1)
        return state, Request(points, np.arange(self.problem.rows) < 4)

    def tell(self, context, state, points, told):
        moved = Compass(*row((points, told.values), jnp.argmin(told.values)), state.width)
        state = choose(moved.value < state.value, moved, state._replace(width=state.width / 2))
        return state, state.width < 1e-7

    def end(self, context, state, normal):
        # A needle's curvature is 1, and the last steps were twice as long as the next would be.
        known = Uncertainty(error=(4 * state.width) ** 2, curvature=jnp.ones(()))
        end = LocalResult.of(self.problem, Reason.CONVERGED, state.point, state.value, known)
        return state, end


@dataclasses.dataclass
class Corners(Strategy):
    job: Job

    def init(self):
        return jnp.zeros((), int)

    def is_ready(self, progress, state):
        return state < 4

    def propose(self, progress, state, draws):
        return state + 1, self.job._replace(point=jnp.stack([state % 2, state // 2]))


def with_toys(config):
    portfolio = portfolios.minima(config)
    portfolio.add_solver("compass", CompassSearch(portfolio.problem))
    portfolio.add_strategy("corners", Corners(portfolio.job("compass", width=0.01)))
    return portfolio


@pytest.mark.parametrize("tol", [1e-9, None])
def test_a_toy_solver_and_strategy_join_the_default_method(tol):
    config, algorithm = (
        functional.configure([(0, 1)] * 2, budget=2_001, tol=tol),
        Static("toys", with_toys),
    )
    run = algorithm.run
    state = jax.jit(lambda key: run(config, needles, algorithm.blank(config, key), config.budget))(
        np.zeros(2, np.uint32)
    )
    points, _, mask = jax.device_get(functional.minima(config, state))
    assert_same_points(points[mask], NEEDLES, atol=1e-6)
    spent = dict(zip(with_toys(config).strategies, state.costs.spent, strict=True))
    assert 0 < np.max(state.archive.found_at) <= spent["corners"] < state.evaluations == 2_001
    assert spent["multistart"] > 0


@pytest.mark.parametrize(("serial", "tries"), [(False, 4), (True, [4, 4, 4])])
def test_descents_share_a_strategy_unless_it_is_serial(serial, tries):
    def with_corners(config):
        portfolio = Portfolio(Minima(portfolios.minima(config).problem), config.capacity)
        portfolio.add_solver("compass", CompassSearch(portfolio.problem))
        job = portfolio.job("compass", width=0.01)
        portfolio.add_strategy("multistart", Multistart(portfolio.problem, job))
        portfolio.add_strategy("corners", type("Corners", (Corners,), {"is_serial": serial})(job))
        return portfolio

    config = functional.configure([(0, 1)] * 2, budget=5_000, tol=1e-9, parallel=3)
    algorithm = Static("corners", with_corners)
    state = jax.jit(
        lambda key: algorithm.run(config, needles, algorithm.blank(config, key), 5_000)
    )(np.zeros(2, np.uint32))
    assert state.all_strategies["corners"].tolist() == tries
