"""MATLAB's random numbers, from which the official instances of two suites were made."""

import functools
import itertools
import math

import numpy as np

# Of the ziggurat of Marsaglia and Tsang (2000), with 256 layers.
_TAIL, _AREA = 3.6541528853610088, 0.004928673233974658


class Twister:
    """A Mersenne Twister. The default seed is the one that MATLAB calls 0."""

    def __init__(self, seed: int = 5489) -> None:
        self._state = np.random.RandomState(seed)

    def uniform(self) -> float:
        """`rand`."""
        return self._state.random_sample()

    def signed(self) -> float:
        """A uniform number from −1 to 1."""
        return 2 * self.uniform() - 1

    def normal(self) -> float:
        """`randn`."""
        while True:
            first, second = self._state.randint(0, 2**32, 2, dtype=np.uint32).tolist()
            inner, outer = _layers()[second >> 24]
            z = (((first >> 3) * 2**24 + second % 2**24) / 2**52 - 1) * outer
            if abs(z) <= inner:
                return z
            if outer > _TAIL:
                return math.copysign(self._in_the_tail(), z)
            if self._state.uniform(_density(outer), _density(inner)) < _density(z):
                return z

    def pick(self, total: int, count: int) -> list[int]:
        """`randperm(total, count)`, counted from 0."""
        picked, candidate = [0] * count, 0
        for place in range(count == total, count):
            if count == total:
                candidate = place
            else:
                chance, draw = (count - place) / (total - candidate), self.uniform()
                while draw > chance:
                    candidate += 1
                    chance += (1 - chance) * (count - place) / (total - candidate)
            other = int((place + 1) * self.uniform())
            picked[place] = picked[other]
            picked[other] = candidate
            candidate += 1
        return picked

    def _in_the_tail(self) -> float:
        while True:
            beyond = -math.log(self.uniform()) / _TAIL
            if beyond**2 < -2 * math.log(self.uniform()):
                return _TAIL + beyond


def _density(x: float) -> float:
    return math.exp(-x * x / 2)


@functools.cache
def _layers() -> list[tuple[float, float]]:
    edges = [_TAIL, _AREA / _density(_TAIL)]
    while len(edges) < 256:
        edges.insert(0, math.sqrt(-2 * math.log(_AREA / edges[0] + _density(edges[0]))))
    return list(itertools.pairwise([0.0, *edges]))
