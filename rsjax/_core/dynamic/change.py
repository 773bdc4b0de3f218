"""The response to a change: a forecast from the minima of earlier time steps (eq. 11 to 14)."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._core import portfolios
from rsjax._core.archive.table import Archive
from rsjax._core.config import Config
from rsjax._core.dynamic.extrapolation import Motion, Trend, continued, no_motion, no_trend
from rsjax._core.lengths import LOCAL, TINY, WIDEST
from rsjax._core.restarts.forecasts import LOST
from rsjax._core.restarts.interface import Forecast
from rsjax._ops.control import Scalar, with_row
from rsjax._ops.linalg import squared_norm
from rsjax._ops.order import quantile

# The bound on the value holds for this share of the last time step, or until the search stagnates.
_TRUSTED = 0.25
_TYPICAL = 0.25  # the quantile of the moves that counts: a low one, since a mismatch is far off
_SPREAD = 0.3  # of a restart, as a share of the displacement (eq. 14)


class Past(NamedTuple):
    """The minima of earlier steps, the latest step first. Those found again are struck out."""

    points: Array  # (depth, capacity, D)
    present: Array  # (depth, capacity)
    displacement: Scalar  # how far a minimum typically moved at a change; inf while unknown
    motion: Motion | None  # only with `Method.pursuit`
    trend: Trend | None  # likewise


def no_past(config: Config) -> Past:
    """The past of a search that has seen no change."""
    shape = (portfolios.forecast_depth(config), config.capacity)
    points = jnp.zeros((*shape, config.dimension))
    past = Past(points, jnp.zeros(shape, bool), jnp.array(jnp.inf, float), None, None)
    if not portfolios.predicts(config):
        return past
    return past._replace(motion=no_motion(config.capacity, config.dimension), trend=no_trend())


def forecast_from(config: Config, past: Past, step_sizes: Array, evaluations: Array) -> Forecast:
    """Where the minima of the past are expected, after a time step of so many `evaluations`."""
    patience = jnp.minimum(_TRUSTED * evaluations, portfolios.STAGNATION * config.dimension)
    forecast = Forecast(
        points=with_row(past.points, 0, _expected(past)),
        step_sizes=jnp.broadcast_to(step_sizes, past.present.shape),
        present=past.present,
        displacement=jnp.maximum(past.displacement, TINY),
        bound=jnp.array(jnp.inf, float),
        patience=patience.astype(int),
        changed=jnp.array(True),
    )
    if past.motion is None or past.trend is None:
        return forecast
    own = step_size(past.motion.error, config.dimension)
    latest = jnp.where(past.motion.order > 0, own, forecast.step_sizes[0])
    return forecast._replace(
        step_sizes=with_row(forecast.step_sizes, 0, latest), bound=past.trend.bound
    )


def respond(config: Config, past: Past, archive: Archive) -> tuple[Past, Array]:
    """Make the archive of the step that has ended part of the past. Also returns σ for restarts."""
    rows, moved = _nearest(config, archive.points, _expected(past), past.present[0])  # eq. 12, 13
    if len(past.points) == 1:
        past = past._replace(points=archive.points[None], present=archive.live[None])
        return past, step_size(moved[None], config.dimension)

    # A minimum that is new has no predecessor, so its nearest one says nothing of its speed.
    matched = archive.live & (moved < jnp.inf)
    typical = jnp.where(jnp.any(matched), quantile(moved, matched, _TYPICAL), past.displacement)
    expected = with_row(past.points, 0, _expected(past))[:-1]
    older = expected.reshape(-1, config.dimension)
    gaps = _nearest(config, older, archive.points, archive.live)[1].reshape(len(expected), -1)
    motion = past.motion
    if motion is not None:
        origins = jax.vmap(config.space.image_near)(past.points[0][rows], archive.points)
        motion = continued(motion, rows, archive.points - origins, matched)
    lost = past.present[:-1] & (gaps > LOST * jnp.maximum(typical, TINY))
    past = Past(
        points=jnp.concatenate([archive.points[None], expected]),
        present=jnp.concatenate([archive.live[None], lost]),
        displacement=typical,
        motion=motion,
        trend=past.trend
        and past.trend.followed_by(jnp.min(jnp.where(archive.live, archive.values, jnp.inf))),
    )
    known = jnp.where(typical < jnp.inf, typical, LOCAL)
    return past, jnp.full(past.present.shape, step_size(known, config.dimension))


def step_size(displacement: Array, dimension: int) -> Array:
    """Eq. 14, with a floor, since a minimum that stood still last time may move now."""
    return jnp.clip(_SPREAD * displacement / math.sqrt(dimension), TINY, WIDEST)


def _expected(past: Past) -> Array:
    """Where the minima of the latest step are expected next."""
    if past.motion is None:
        return past.points[0]
    return jnp.clip(past.points[0] + past.motion.move, 0, 1)


def _nearest(config: Config, points: Array, others: Array, mask: Array) -> tuple[Array, Array]:
    """For each point, the nearest of the masked others, and its distance."""

    def nearest(point: Array) -> tuple[Array, Array]:
        offsets = config.space.image_near(others, point) - point[None]
        squares = jnp.where(mask, squared_norm(offsets), jnp.inf)
        return jnp.argmin(squares), jnp.sqrt(jnp.min(squares))

    return lax.map(nearest, points)
