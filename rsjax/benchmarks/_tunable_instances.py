"""The official instances of the tunable suite, rebuilt from the random numbers that define them."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from rsjax.benchmarks._matlab import Twister

_TABLE = 10_000  # uniforms, and as many normals


def build(problem: int, instance: int, dimension: int) -> tuple[np.ndarray, ...]:
    """The positions, hardnesses, rotations and radii of the minima."""
    count, hardest, crowding = (20, 0.4, 1.0) if problem <= 8 else (10, 0.8, 0.5)
    order = np.argsort(_shuffling_keys()[15 * (problem - 1) + instance - 1])
    uniforms, normals = (iter(table[order]) for table in _tables())

    candidates = _take(uniforms, 5 * count * dimension).reshape(-1, dimension)
    positions = 9 * _spread_out(candidates, count) - 4.5
    positions = _crowded(positions, math.ceil(next(uniforms) * count) - 1, crowding)
    hardness = hardest * np.argsort(_take(uniforms, count)) / (count - 1)
    rotations = np.tile(np.eye(dimension), (count, 1, 1))
    block_count = 1 + math.floor((instance - 1) * (dimension - 1) / 14 + 0.5)
    if block_count < dimension:
        partitions = _partitions(uniforms, count, dimension, block_count)
        for rotation, blocks in zip(rotations, partitions, strict=True):
            for block in (block for block in blocks if len(block) > 1):
                rotation[np.ix_(block, block)] = _turn(uniforms, normals, len(block))
    distances = np.linalg.norm(positions[:, None] - positions[None], axis=2)
    return positions, hardness, rotations, np.sort(distances, axis=1)[:, 1] / 2


def _take(numbers: Iterator[float], count: int) -> np.ndarray:
    return np.fromiter(numbers, float, count)


def _spread_out(candidates: np.ndarray, count: int) -> np.ndarray:
    """The first candidate, and then each time the one farthest from those chosen."""
    chosen, room = [0], np.full(len(candidates), np.inf)
    while len(chosen) < count:
        room = np.minimum(room, np.linalg.norm(candidates - candidates[chosen[-1]][None], axis=1))
        chosen.append(int(np.argmax(room)))
    return candidates[chosen]


def _crowded(positions: np.ndarray, centre: int, crowding: float) -> np.ndarray:
    """Draw the minima towards one of them, the nearest most, as far as their spacing allows."""
    (count, dimension), offsets = positions.shape, positions - positions[centre][None]
    moved = positions.copy()
    for rank, index in enumerate(np.argsort(np.linalg.norm(offsets, axis=1)), start=1):
        others = np.delete(moved, index, axis=0)
        for relief in range(101):
            share = (0.2 + 0.8 * rank / count) ** (crowding * (1 - relief / 100))
            moved[index] = positions[centre] + share * offsets[index]
            if np.linalg.norm(others - moved[index][None], axis=1).min() >= 0.3 * dimension**0.5:
                break
    return moved


def _partitions(
    uniforms: Iterator[float], count: int, dimension: int, block_count: int
) -> list[list[np.ndarray]]:
    """For each minimum, the blocks of variables that are turned together."""
    if block_count == 1:
        return [[np.arange(dimension)]] * count
    base, mean = np.argsort(_take(uniforms, dimension)), dimension / block_count
    sizes = np.full(block_count, max(1, min(math.floor(mean), math.floor(0.7 * mean + 0.5))))
    largest = max(math.ceil(mean), math.floor(1.3 * mean + 0.5))
    while sizes.sum() < dimension:
        roomy = np.flatnonzero(sizes < largest)
        sizes[roomy[math.floor(next(uniforms) * len(roomy))]] += 1
    partitions = []
    for _ in range(count):
        variables = base.copy()
        for _ in range(1 + math.floor(0.3 * dimension)):
            pair = (_take(uniforms, 2) * dimension).astype(int)
            variables[pair] = variables[pair[::-1]]
        partitions.append(np.split(variables, np.cumsum(sizes)[:-1]))
    return partitions


def _turn(uniforms: Iterator[float], normals: Iterator[float], size: int) -> np.ndarray:
    """A rotation by a random angle in one random plane."""
    p, q, angle = _take(normals, size), _take(normals, size), math.pi * next(uniforms)
    p /= np.linalg.norm(p)
    q -= (q @ p) * p
    q /= np.linalg.norm(q)
    across, within = np.outer(q, p) - np.outer(p, q), np.outer(p, p) + np.outer(q, q)
    return np.eye(size) + math.sin(angle) * across + (math.cos(angle) - 1) * within


@functools.cache
def _shuffling_keys() -> np.ndarray:
    return np.random.RandomState(2).random_sample((240, _TABLE))


@functools.cache
def _tables() -> tuple[np.ndarray, np.ndarray]:
    uniforms = np.random.RandomState(5489).random_sample(_TABLE)
    return uniforms.round(10), _take(iter(Twister(1).normal, None), _TABLE).round(10)
