"""The CEC 2022 suite of dynamic multimodal problems (Luo, Lin, Li, Yang and Shi), negated."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rsjax._ops.control import row
from rsjax.benchmarks import _counts
from rsjax.benchmarks._calls import checked_time, of_points
from rsjax.benchmarks._composition import RECIPES, Composition
from rsjax.benchmarks._data import official_rotations, official_shifts
from rsjax.benchmarks._matlab import Twister
from rsjax.benchmarks._mmpb import MovingPeaks

PROBLEMS, STEPS = range(1, 25), 60
# The function, the mode of change and the dimension of each problem.
_SETTINGS = (
    *((function, 1, 5) for function in range(1, 9)),
    *((8, mode, 5) for mode in range(1, 9)),
    *((function, 1, 10) for function in range(1, 9)),
)
_RADIUS = 0.05  # within which a point may have found a minimum
_GLOBAL_CONES, _TOP = 4, 75.0
_DIAGONAL_CONES = {2: ((-3, -2, 2, 3), 12), 3: ((-2.5, -1.5, 0.5, 4.5), 5), 4: ((-3, -1, 1, 3), 5)}
_PERIOD, _PHASE = 12, 0.5315515034978348  # of the recurrent modes


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class MovingComposition:
    """A `Composition` for each time step, stacked. Call it with a point and a time."""

    steps: Composition

    @property
    def dimension(self) -> int:
        """D."""
        return self.steps.dimension

    @property
    def _length(self) -> int:
        return self.steps.shifts.shape[-3]

    @of_points
    def __call__(self, x: Array, t: Array) -> Array:
        """The value at a point of shape (D,), or at each of (..., D) points, at time step t."""
        return row(self.steps, t)(x)


@dataclasses.dataclass(frozen=True, eq=False)
class DynamicProblem:
    """One problem of the suite. Call it, or its `fun`, with a point and a time from 0 to 59.

    Attributes:
        number: 1 to 24.
        name: Its function and its mode of change, such as "F8, C2".
        fun: The objective. It is a pytree, so problems of one shape can share a program.
        minimum: The value of the global minima. It and the next two are for scoring only.
        positions: (steps, n, D), where they are.
        active: (steps, n), which of them are present.
    """

    number: int
    name: str
    fun: Callable[[ArrayLike, ArrayLike], Any]
    minimum: float
    positions: np.ndarray
    active: np.ndarray

    def __call__(self, x: ArrayLike, t: ArrayLike) -> Any:
        return self.fun(x, t)

    def peak_ratio(
        self,
        points: ArrayLike,
        mask: ArrayLike | None = None,
        accuracy: ArrayLike = 1e-5,
        *,
        t: ArrayLike,
    ) -> Any:
        """The share of the minima of time step t that (n, D) points have found.

        A point finds each minimum within 0.05 of it, if its value is within the accuracy. Rows
        outside the (n,) `mask` are left out. This is pure JAX, and computes in float64.
        """
        facts = self.fun, self.minimum, self.positions, self.active, checked_time(t, self.steps)
        return _counts.peak_ratio(_share_found, facts, self.dimension, points, mask, accuracy)

    @property
    def dimension(self) -> int:
        """D."""
        return self.positions.shape[2]

    @property
    def bounds(self) -> tuple[tuple[float, float], ...]:
        """D (low, high) pairs."""
        return ((-5, 5),) * self.dimension

    @property
    def steps(self) -> int:
        """How many environments there are."""
        return len(self.positions)

    @property
    def budget(self) -> int:
        """The official number of evaluations in each."""
        return 5_000 * self.dimension


def _share_found(facts: Any, points: Array, mask: Array, accuracy: Array) -> Array:
    fun, minimum, positions, active, t = facts
    good = mask & (fun(points, t) - minimum < accuracy)
    near = _counts.squared_distances(points, positions[t]) < _RADIUS**2
    return jnp.sum(jnp.any(good[:, None] & near, axis=0) & active[t]) / jnp.sum(active[t])


@functools.cache
def cec2022(problem: int) -> DynamicProblem:
    """The official instance of a problem, from 1 to 24."""
    if problem not in PROBLEMS:
        raise ValueError(f"the CEC 2022 problems are numbered 1 to 24, got {problem!r}")
    function, mode, dimension = _SETTINGS[problem - 1]
    name = f"F{function}, C{mode}"
    if function <= 4:
        cones = _cones(function, dimension)
        tips = np.asarray(cones.positions[:, :_GLOBAL_CONES])
        return DynamicProblem(problem, name, cones, -_TOP, tips, np.ones(tips.shape[:2], bool))
    steps = _compositions(function - 4, mode, dimension)
    places, active = np.asarray(steps.shifts), np.asarray(steps.active)
    return DynamicProblem(problem, name, MovingComposition(steps), 0.0, places, active)


class _Turning:
    """A matrix that each change turns in some random planes, by the angle of its mode."""

    def __init__(self, matrix: np.ndarray, mode: int, twister: Twister) -> None:
        self.now, self._start, self._mode, self._twister = matrix, matrix, mode, twister
        self._angle = 0.0
        self._planes: list[list[int]] = []

    def turn(self, t: int) -> None:
        dimension, recurrent = self.now.shape[1], self._mode in (5, 6)
        self._planes.append(self._twister.pick(dimension, dimension - dimension % 2))
        planes = self._planes[t % _PERIOD if recurrent else -1]
        self._angle = self._next_angle(t)
        cos, sin, rotation = math.cos(self._angle), math.sin(self._angle), np.eye(dimension)
        for pair in zip(planes[::2], planes[1::2], strict=True):
            rotation[np.ix_(pair, pair)] = [[cos, -sin], [sin, cos]]
        self.now = (self._start if recurrent else self.now) @ rotation

    def move(self, t: int) -> None:
        """Turn the positions of the minima, and reflect them into the box."""
        self.turn(t)
        self.now = np.where(np.abs(self.now) > 5, np.copysign(10, self.now) - self.now, self.now)

    def _next_angle(self, t: int) -> float:
        wave = math.pi / 6 * (math.sin(math.tau * t / _PERIOD + _PHASE) + 1) / 2
        match self._mode:
            case 2:
                share = self._twister.signed()
                return math.tau * (math.copysign(0.04, share) + 0.06 * share)
            case 3:
                return min(max(self._twister.normal(), -math.pi), math.pi)
            case 4:
                share = (self._angle + math.pi) / math.tau
                return -math.pi + 3.67 * share * (1 - share) * math.tau
            case 5:
                return wave
            case 6:
                return min(max(wave + 0.8 * self._twister.normal(), 0), math.pi / 6)
        return 0.04 * math.tau * self._twister.signed()


def _cones(function: int, dimension: int) -> MovingPeaks:
    heights = np.full(_GLOBAL_CONES, _TOP)
    if function == 1:
        heights = np.append(heights, [62.5889, 66.2317, 68.0795, 66.5350])
        widths = np.array([7.9560, 2.0729, 4.0635, 7.0157, 11.5326, 11.6138, 2.7337, 11.6765])
        table = np.random.RandomState(5489).random_sample(1_000).reshape(10, 100)
        tips = 10 * table[:dimension, 7:15].T - 5
    else:
        places, width = _DIAGONAL_CONES[function]
        tips, widths = np.outer(places, np.ones(dimension)), np.full(len(places), float(width))
    twister = Twister()
    positions, history = _Turning(tips, 1, twister), [(tips, heights, widths)]
    for t in range(1, STEPS):
        local = [np.clip(h + 11.2 * twister.signed(), 30, 70) for h in heights[_GLOBAL_CONES:]]
        heights = np.append(heights[:_GLOBAL_CONES], local)
        widths = np.clip([width + 0.44 * twister.signed() for width in widths], 1, 12)
        positions.move(t)
        history.append((positions.now, heights, widths))
    all_tips, all_heights, all_widths = map(np.array, zip(*history, strict=True))
    return MovingPeaks(all_tips, all_heights, all_widths, _GLOBAL_CONES)


def _compositions(family: int, mode: int, dimension: int) -> Composition:
    count, twister = len(RECIPES[family].widths), Twister()
    shifts = _Turning(official_shifts(dimension)[::-1][:count], mode, twister)
    rotations = [_Turning(each, mode, twister) for each in official_rotations(family, dimension)]
    history = []
    for t in range(STEPS):
        active = np.ones(count, bool)
        if mode == 8 or (mode == 7 and t == 0):
            active = np.isin(np.arange(count), twister.pick(count, 2 + int(7 * twister.uniform())))
        elif mode == 7:  # from 7 components down to 2, up to 8, and so on
            active = np.arange(count) < 2 + abs((t + 1) % 12 - 6)
        if t > 0:
            for rotation in rotations:
                rotation.turn(t)
            shifts.move(t)
        elif mode in (5, 6):
            shifts.move(t)
            for rotation in rotations:
                rotation.turn(t)
        history.append((shifts.now, [rotation.now for rotation in rotations], active))
    all_shifts, all_rotations, all_active = map(np.array, zip(*history, strict=True))
    return Composition(all_shifts, all_rotations, family, all_active)
