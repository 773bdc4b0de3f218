"""How well the value of a minimum is known, and so which other values tie with it.

Every quantity here is a difference of the objective's own values near a minimum, so its units, a
constant term and a penalty elsewhere all drop out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rsjax._core.lengths import LOCAL

# Two minima tie if they differ by less than f rises over this share of the way between them.
TIE = 1e-4
# A value lies above the lucky best of a noisy descent by at most this many measured ranges.
NOISE_MARGIN = 4
# The lucky bests at two equal minima differ by less than this many.
NOISE_TIE = 1.5
_SHARP = 1e-6  # a minimum that noise blurs by less than this share of the box counts as exact
_LAXER = 100  # times the error of the best minimum, which any other may have
_VISIBLE = 16  # errors that a rise must exceed to be seen


class Uncertainty(NamedTuple):
    """Of the value at the end of a descent."""

    error: Array  # how far the true minimum may be from the value held
    curvature: Array  # the least rise over squared distance that the descent has seen

    def beside(self, best: "Uncertainty") -> "Uncertainty":
        """With no more than the best minimum allows, for a comparison with that.

        An end's own error and curvature could excuse any value if they were read across a narrow
        valley, or on a steep slope that a bound cuts off.
        """
        most = _LAXER * best.error + best.curvature * LOCAL**2
        return Uncertainty(
            jnp.minimum(self.error, most), jnp.minimum(self.curvature, best.curvature)
        )

    def margin(self, squared_distance: Array | float) -> Array:
        """By how much a better minimum at this distance may differ and still tie."""
        return self.error + self.curvature * TIE**2 * squared_distance

    def near_margin(self, squared_distance: Array | float) -> Array:
        """Likewise for a near tie, which the error of a numerical solver might explain."""
        return self.curvature * TIE * squared_distance


def unmeasured(shape: tuple[int, ...] = ()) -> Uncertainty:
    """The uncertainty of a minimum that ties with others only within `tol`."""
    return Uncertainty(jnp.zeros(shape), jnp.zeros(shape))


def is_noisy(noise: Array, curvature: Array) -> Array:
    """Whether noise blurs a minimum by enough to matter."""
    return noise > curvature * _SHARP**2


def is_blurred(squared_distance: Array, curvature: Array, error: Array) -> Array:
    """Whether an `error` in the values could hide the rise of a minimum over this distance."""
    return curvature * squared_distance < _VISIBLE * error
