"""A pytree as one flat array for each type. A call costs more for its arrays than for its work."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

Packed = dict[str, Any]


class Packing(NamedTuple):
    """Where each leaf lies. The leaves may share leading axes, which the flat arrays keep."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], str], ...]  # shapes and types

    @classmethod
    def of(cls, tree: Any) -> "Packing":
        """For trees like this one, at JAX's current precision."""
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple((np.shape(a), jnp.result_type(a).name) for a in leaves))

    def pack(self, tree: Any, xp: Any = np) -> Packed:
        """The flat arrays, in NumPy or in JAX."""
        groups: dict[str, list[Any]] = {}
        for leaf, (shape, dtype) in zip(jax.tree.leaves(tree), self.leaves, strict=True):
            leading = np.shape(leaf)[: np.ndim(leaf) - len(shape)]
            flat = xp.asarray(leaf, dtype).reshape(*leading, math.prod(shape))
            groups.setdefault(dtype, []).append(flat)
        return {dtype: xp.concatenate(group, axis=-1) for dtype, group in groups.items()}

    def unpack(self, packed: Packed) -> Any:
        """The inverse of `pack`."""
        leaves, used = [], dict.fromkeys(packed, 0)
        for shape, dtype in self.leaves:
            start, used[dtype] = used[dtype], used[dtype] + math.prod(shape)
            flat = packed[dtype][..., start : used[dtype]]
            leaves.append(flat.reshape((*flat.shape[:-1], *shape)))
        return jax.tree.unflatten(self.structure, leaves)

    def blank(self) -> Packed:
        """Flat arrays of zeros."""
        return self.pack([np.zeros(*leaf) for leaf in self.leaves])
