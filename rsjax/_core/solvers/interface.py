"""What a solver is given, what it may read while it works, and what it reports at the end."""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.archive.table import Archive
from rsjax._core.archive.uncertainty import Uncertainty, unmeasured
from rsjax._core.evaluations import Evaluated, Statistics
from rsjax._core.problem import ProblemSpec
from rsjax._core.tolerance import FINER
from rsjax._ops.control import Scalar, typed_like
from rsjax._ops.random import Draws

Own = TypeVar("Own")


class Rules(NamedTuple):
    """How a descent is to behave. A solver ignores the rules that mean nothing to it."""

    repelled: Any = False  # whether it keeps out of the taboo regions of better minima
    persistent: Any = False  # whether it goes on even if it is heading for a known minimum
    handover: Any = 0.0  # it stops as CONTRACTED at this share of its first width
    elitist_below: Any = np.inf  # its elites move the population only below this width
    capture: Any = 0.0  # it is ABANDONED with this share of its way to a better minimum left
    thorough: Any = False  # whether it looks closer at any end that is hard to prove
    scales: Any = 1.0  # (D,) by which a local search shortens its first steps in each variable
    logarithmic: Any = False  # whether it moves by factors in the variables that begin at 0
    holds_integers: Any = False  # whether it moves only the real variables
    population_factor: Any = 1.0  # it behaves as a population of so many times λ, with no elites


class Job(NamedTuple):
    """Work for a solver."""

    solver: Scalar  # its index in the portfolio
    point: Any  # (D,) where to begin
    value: Any  # () or (equations,): the value there, inf if unknown; for probes, that of a hill
    width: Scalar  # the first standard deviation or step; for probes, their spacing
    size: Scalar  # how many samples or probes to take
    entry: Scalar  # the archive row beside which it begins, or towards which to probe; else -1
    rules: Rules


class Reason:
    """Why a solver stopped."""

    NOT_YET = 0  # on a closer look it goes on
    NO_DESCENT = 1  # its work has no end to classify
    CONVERGED = 2
    PLATEAU = 3  # its values are level, but it has not contracted
    STALLED = 4  # it makes no progress
    ABANDONED = 5  # it will not reach a global minimum
    MERGED = 6  # it is certain to end at the minimum `entry`
    NEARING = 7  # it may be in the basin of the minimum `entry`
    CONTRACTED = 8  # it is narrow enough for a local search to finish it
    UNPROVEN = 9  # its point is promising, but has not been shown to be a minimum
    HILL = 10  # a probe was above both ends of its segment
    NO_HILL = 11


class LocalResult(NamedTuple):
    """All that the outer loop learns of a solver's work."""

    reason: Scalar  # a `Reason`
    point: Any  # (D,) the best point
    value: Scalar  # its value, or its largest residual
    width: Scalar  # the last standard deviation or step
    entry: Scalar  # an archive row, if the reason has one
    uncertainty: Uncertainty  # of `value`. Without a `tol` it alone decides which minima tie.
    noise: Any  # () or (equations,): how much the value varies at this point; 0 if not measured
    in_valley: Scalar  # whether it seems to lie in one, which may be a continuum
    luck: Scalar  # as in the `Archive`
    image: Any  # likewise; NaN until it has been measured

    @classmethod
    def of(
        cls,
        problem: ProblemSpec,
        reason: Any,
        point: Any,
        value: Any,
        uncertainty: Any,
        **more: Any,
    ) -> "LocalResult":
        """A report with the fields that every solver must give, and any `more` that it knows."""
        image = np.full((2, problem.invariants), np.nan) if problem.invariants else None
        fields = reason, point, value, 0.0, 0, uncertainty, problem.full(0), False, 0.0, image
        return cls._make(fields)._replace(**more)

    @classmethod
    def none(cls, problem: ProblemSpec) -> "LocalResult":
        """The report on work that has no end to classify."""
        centre = np.full(problem.dimension, 0.5)
        end = cls.of(problem, Reason.NO_DESCENT, centre, np.inf, unmeasured())
        return typed_like(end, end)


class Context(NamedTuple):
    """What the search has found so far."""

    archive: Archive
    stats: Statistics
    evaluations: Scalar  # spent so far
    tolerance: Scalar  # by which any two values may differ and be equal
    threshold: Scalar  # a descent that ends above this will not be archived; inf while unknown


class Request(NamedTuple):
    """A solver's next batch."""

    points: Any  # (rows, D)
    mask: Any  # (rows,) which of them need a value
    ready: Scalar | bool = True  # or else the solver is asked again, with new random numbers

    @classmethod
    def at(cls, problem: ProblemSpec, point: Array, times: Any = 1) -> "Request":
        """For the value at one point, so many times."""
        points = jnp.broadcast_to(point, (problem.rows, len(point)))
        return cls(points, np.arange(problem.rows) < times)


Asker = Callable[[Any, Draws], tuple[Any, Request]]  # `Solver.ask`, with its context given


class Solver(abc.ABC, Generic[Own]):
    """A way to spend evaluations, as pure functions over a state of its own.

    `ask` and `tell` run at every step, so work that is needed only once belongs in `end`. After
    `end` the solver may be asked to go on where it stopped.
    """

    is_random: ClassVar[bool] = True  # false if `ask` has no use for its random numbers

    @abc.abstractmethod
    def init(self, job: Job, last: Own | None) -> Own:
        """Begin a job. `last` is the state after the one before, whose buffers may be reused."""

    @abc.abstractmethod
    def ask(self, context: Context, state: Own, draws: Draws) -> tuple[Own, Request]:
        """Make the next batch, from (rows, D + 1) random numbers."""

    def asker(self, context: Context, state: Own, at_work: Scalar) -> Asker:
        """`ask`, for all the rounds of one batch. What they have in common can be done here, once.

        It is called for every solver, but matters only for the one that is `at_work`.
        """
        return partial(self.ask, context)

    def wants_derivatives(self, state: Own) -> Scalar | bool | None:
        """Whether the first point of that batch needs them too. It is asked only with `jac`."""
        return False

    @abc.abstractmethod
    def tell(self, context: Context, state: Own, points: Array, told: Evaluated) -> tuple[Own, Any]:
        """Learn from the batch, and say whether to stop."""

    @abc.abstractmethod
    def end(self, context: Context, state: Own, normal: Array) -> tuple[Own, LocalResult]:
        """Report on the work, after `tell` has said to stop. `normal` is (D,) random numbers."""


def job_for(
    problem: ProblemSpec, solver: int, width: float = 1, size: float = 0, **rules: Any
) -> Job:
    """A job under these `Rules`. A strategy fills in where it begins, and how wide."""
    centre, own = np.full(problem.dimension, 0.5), Rules(scales=np.ones(problem.dimension), **rules)
    job = Job._make((solver, centre, problem.full(np.inf), float(width), int(size), -1, own))
    return typed_like(job, job)


def resolution(problem: ProblemSpec, context: Context, value: Array, error: Array) -> Array:
    """The least gain that means something, tolHistFun in the paper.

    It is that of a descent with this `value` over a minimum with this `error`.
    """
    if problem.tolerance.adaptive is None:
        return context.tolerance / FINER
    error = jnp.maximum(error, problem.tolerance.rounding_error(value))
    return context.tolerance / FINER + problem.tolerance.if_adaptive(error)
