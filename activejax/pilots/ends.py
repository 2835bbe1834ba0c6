"""The clouds that a transport begins and ends as, as points in its chamber."""

from typing import NamedTuple, cast

import jax
import numpy as np

from activejax.base import checks
from activejax.base.pytree import float_type
from activejax.base.shapes import Values
from activejax.densities.extent import wrapped
from activejax.densities.target import Target, concrete_extent
from activejax.laws.chamber import Chamber
from activejax.particles import Particle
from activejax.particles.noise import Noise
from activejax.pilots.reference import reference_points
from activejax.planners.starts import DrawnStart, GivenStart, PooledStart, Start, UniformStart

_EXACT_DRAWS, _SIMULATED_DRAWS = 2**21, 2**18  # the second kind are far more even than chance
_POOL = 2**18  # places that stand for a start. They are picked evenly from more
_STRATA = 256  # on each axis, among which they are
_TOLD, _REFUSED, _START_REFUSED = 0.02, 0.1, 0.5  # shares of a cloud that the chamber cuts off
_BULGES, _LEAST_ROOM, _MOST_ROOM = 4, 0.08, 0.5  # round the clouds: in widths of a bridge, and in their own spans
_JUDGED = 2**16  # points that tell those


class End(NamedTuple):
    points: Values  # as rows
    feature: float  # the variance of the finest feature
    has_edges: bool = False


def end_on(target: Target, chamber: Chamber, seed: Values, what: str = "target") -> End:
    """The part of the target that is in the chamber."""
    if target.dim != chamber.dim:
        raise ValueError(f"The {what} has dimension {target.dim} and the chamber {chamber.dim}. They must be the same.")
    x, extent = _drawn(target, seed, _EXACT_DRAWS), concrete_extent(target)
    feature = float(extent.feature)
    if target.coordinate_map() is not None:  # its extent is in the space where its own particles move
        feature *= float(np.min(np.nanvar(x[:, :_JUDGED], axis=1) / np.diagonal(extent.covariance)))
    elif extent.periodic_axes is not None:
        x = wrapped(x, np.stack([chamber.low, extent.periodic_axes[1]]).astype(x.dtype))
    x = chamber.wrapped(x).astype(x.dtype)
    is_inside = _checked_room(x, chamber, what, _REFUSED if what == "target" else _START_REFUSED)
    return End((x if is_inside.all() else x.compress(is_inside, axis=1)).T, feature, target.has_edges)


def beginning(start: Target | Start | None, chamber: Chamber, seed: Values) -> tuple[Start, Values]:
    """As particles are placed, and as points. None is a uniform cloud."""
    start = start.source if isinstance(start, DrawnStart) else start
    if isinstance(start, GivenStart):
        check_start(start, chamber)
        x = np.asarray(start.positions, float).T
        return start, chamber.kept_clear(chamber.kept_clear(x)).T
    if isinstance(start, Target):
        points = end_on(start, chamber, seed, "start").points
        return PooledStart(_thinned(points)), points
    shares = np.asarray(Noise(seed, np.arange(_POOL, dtype=np.uint32)).even(chamber.dim))
    x = chamber.low[:, None] + (chamber.high - chamber.low)[:, None] * shares
    if chamber.solids is None:
        return UniformStart(chamber.low, chamber.high), x.T
    points = np.random.default_rng(0).permutation(x.T[chamber.sensed(x)[0] > 0]).astype(float_type())
    return PooledStart(points), points


def check_start(start: Start | None, chamber: Chamber) -> None:
    """The few that are outside are put at the nearest free place."""
    if isinstance(start, DrawnStart):
        start = GivenStart(start.source.exact_draws(jax.random.key(0), _JUDGED // 16))
    if isinstance(start, GivenStart):
        x = chamber.wrapped(np.asarray(start.positions, float).T)
        _checked_room(x, chamber, "start", _START_REFUSED)


def _checked_room(x: np.ndarray, chamber: Chamber, what: str, refused: float) -> np.ndarray:
    """Which of these columns are inside the walls and clear of the obstacles."""
    slack = 1e-6 * (chamber.high - chamber.low)
    is_within = np.logical_and.reduce(
        [
            (row >= low) & (row <= high)
            for row, low, high in zip(x, chamber.low - slack, chamber.high + slack, strict=True)
        ]
    )
    is_inside = is_within & chamber.is_clear(x)
    if (share := 1 - is_inside.mean()) > _TOLD:
        low, high = np.nanquantile(x[:, :_JUDGED].astype(float), [0.001, 0.999], axis=1).round(3).tolist()
        message = (
            f"The walls cut off {share:.0%} of the {what}, which lies from {low} to {high}. Widen or move the box."
            if 1 - is_within.mean() > share / 2
            else f"{share:.0%} of the {what} is inside an obstacle. Move one of them, and check the obstacles' axes."
        )
        if share > refused:
            raise ValueError(message)
        checks.warn(message)
    return is_inside


def _thinned(points: Values) -> Values:
    """Fewer, with about the same share in every place."""
    if len(points) <= _POOL:
        return np.ascontiguousarray(points)
    strata, count = np.zeros(len(points), np.uint16), int(_STRATA ** (2 / points.shape[1])) - 1
    for row in points.T:
        strata = strata * np.uint16(count) + ((row - row.min()) / (np.ptp(row) + 1e-30) * (count - 1)).astype(np.uint16)
    picked = np.argsort(strata, kind="stable")[((np.arange(_POOL) + 0.5) * len(points) / _POOL).astype(int)]
    return points[np.random.default_rng(0).permutation(picked)]


def open_space(clouds: list[Target | Start | None], particle: Particle, T: float, seed: Values) -> Chamber:
    """A box whose walls hardly any particle meets on its way among these clouds. A target's periodic axes stay so."""
    last = cast(Target, clouds[-1])
    found = [_drawn(one, seed, _JUDGED) for one in clouds if isinstance(one, Target)]
    found += [np.asarray(one.positions).T for one in clouds if isinstance(one, GivenStart)]
    if any(len(x) != last.dim for x in found):
        raise ValueError("The start and the targets differ in dimension. They must have the same.")
    ends = np.array([np.nanquantile(x, [1e-4, 1 - 1e-4], axis=1) for x in found], float)
    low, high = ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)
    # A bridge is widest halfway, by a quarter of the free variance.
    bulge = np.inf if np.isinf(T) else _BULGES * float(particle.free_variance(np.float64(T))) ** 0.5 / 2
    halves = (high - low) / 2
    margin = np.clip(np.hypot(halves, bulge) - halves, *(2 * halves.max() * np.array([_LEAST_ROOM, _MOST_ROOM])))
    first, period = np.zeros((2, last.dim)) if last.periodic_axes() is None else np.asarray(last.periodic_axes(), float)
    box = np.where(period > 0, [first, first + period], [low - margin, high + margin])
    return Chamber(box.T, (period > 0).tolist())


def _drawn(target: Target, seed: Values, most: int) -> np.ndarray:
    """Columns in the user's coordinates."""
    points = target.exact_draws(jax.random.wrap_key_data(seed, impl="threefry2x32"), _EXACT_DRAWS)
    if points is None:
        points = target.to_user(np.asarray(reference_points(target, seed, min(most, _SIMULATED_DRAWS))).T).T
    return np.ascontiguousarray(np.asarray(points, float_type())[:most].T)
