"""`fit_particle`: a swimmer from its tracks."""

import dataclasses
import functools
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from activejax.base import checks
from activejax.base.pytree import Scalar, replace
from activejax.lab import individuals, msd
from activejax.lab.displacements import Pieces
from activejax.lab.track_faults import mended
from activejax.particles import PARTICLES, ActiveBrownian, Particle, Population
from activejax.readers.tracks import Tracks, read_tracks
from activejax.sampling.forward import forward
from activejax.storage.files import PathLike, is_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RESAMPLINGS = 300  # of the bootstrap, which give a standard error to about 4%
_SHAPE_LAGS = np.array([0.15, 0.4, 1.0])  # in units of τ, where fourth moments tell the kinds apart
_INSTANTS = 4  # of a frame, at which a blurred swimmer is simulated
_MOST_SIMULATED = 2**21  # positions


@dataclasses.dataclass(frozen=True, repr=False)
class ParticleFit:
    """What `fit_particle` returns, in the units of the tracks.

    Attributes:
        particle: the swimmer of the kind that fits best, with the fitted `tau`, `D` and `D_thermal`. It is a
            `Population` if the swimmers differ in their speed, or in the way that they circle.
        position_error: the standard deviation of a measured position, on each axis.
        errors: the standard errors of those four, and of the next two where they are not zero, by name. That of τ is
            infinite if τ is beyond what the tracks resolve.
        angular_velocity: the rate at which they circle, or 0. It is negative if all go clockwise.
        speed_spread: the standard deviation of the speed between swimmers, over its mean; or 0.
        misfits: for each kind's name, how far its fourth moments are from the data's. About 1 is a perfect fit.
        speed: the r.m.s. self-propulsion.
        drift: the mean velocity that was taken out, shape (dim,). Zero unless a warning says so.
        length_unit, time_unit: as in the tracks.
    """

    particle: Particle
    position_error: float
    errors: dict[str, float]
    misfits: dict[str, float]
    speed: float
    drift: np.ndarray
    length_unit: str
    time_unit: str
    _curve: np.ndarray  # (4, lags): time, the measured MSD, its error, the fitted one
    _shapes: dict[str, np.ndarray]  # fourth moments of the data, their errors, and each kind's
    angular_velocity: float = 0.0
    speed_spread: float = 0.0

    def __repr__(self) -> str:
        length, time, particle = self.length_unit, self.time_unit, self.particle
        units = {"tau": time, "D": f"{length}²/{time}", "D_thermal": f"{length}²/{time}", "position_error": length}
        units |= {"angular_velocity": f"rad/{time}", "speed_spread": "of the mean"}
        values, kind = {**vars(particle), **vars(self)}, particle.shares_and_kinds()[0][1].name
        lines = (f"  {name} = {_stated(values[name], error, units[name])}" for name, error in self.errors.items())
        kind = f"{len(particle.particles)} kinds of {kind}" if isinstance(particle, Population) else kind
        return "\n".join([f"Best fit: {kind}, at a speed of {self.speed:.3g} {length}/{time}", *lines])

    def plot(self) -> "Figure":
        """A Matplotlib figure of the data over the fit."""
        from activejax.lab.fit_figure import draw

        tau = _stated(self.particle.tau, self.errors["tau"], self.time_unit)
        return draw(self._curve, self._shapes, self.misfits, tau, self.length_unit, self.time_unit)


def _stated(value: Scalar, error: float, unit: str) -> str:
    """A fit that ends on its bound is the same in every resampling, which is no precision."""
    return f"{value:.4g} ± {error:.2g} {unit}" if 0 < error < np.inf else f"{value:.4g} {unit} (not resolved)"


def fit_particle(tracks: Tracks | PathLike, *, exposure: float | None = None) -> ParticleFit:
    """Measure τ, D, the thermal diffusivity and the error of a position, and find the kind of swimmer.

    The first four come from the mean squared displacement, with errors from resampling tracks. The kind comes from
    fourth moments, beside simulations of each kind with the tracks' own lengths and gaps. A turning rate and a
    spread of speeds are added where the tracks show them clearly. Tracks that are wrapped round a periodic box are
    unwrapped, and false links are cut, each with a warning.

    Args:
        tracks: from `read_tracks`.
        exposure: how long the shutter is open in each frame, in the tracks' unit of time. If it is not given and the
            tracks are plainly blurred, it is estimated, with a warning.
    """
    tracks = read_tracks(tracks) if is_path(tracks) else tracks
    if not isinstance(tracks, Tracks):
        raise ValueError(f"tracks must be what read_tracks returns, not {type(tracks).__name__}.")
    tracks = mended(tracks)
    pieces, dt, dim = Pieces.of(tracks), tracks.interval, tracks.positions.shape[1]
    shutter = 0.0 if exposure is None else checks.positive("exposure", exposure, or_zero=True) / dt
    if shutter > 1.01:
        raise ValueError(f"exposure must be at most the time between frames, {dt:.4g} {tracks.time_unit}.")
    lengths = np.maximum.reduceat(pieces.age, np.flatnonzero(np.diff(pieces.number, prepend=-1))) + 1
    length = int(np.median(lengths[pieces.number]))
    lags = np.unique(np.geomspace(1, max(length // 2, 5), 18).round().astype(int))
    weights = pieces.resamplings(_RESAMPLINGS)
    pieces, drift = _without_drift(pieces, weights, tracks)
    totals, counts = pieces.squares(lags)
    is_known = ((counts > 0).sum(axis=1) >= 3) & (counts.sum(axis=1) >= 20) & (totals.sum(axis=1) > 0)
    if is_known.sum() < 5:
        raise ValueError("The tracks are too few, short or still to fit. At least 3 of 12 moving frames are needed.")
    lags, totals, counts = lags[is_known], totals[is_known], counts[is_known]
    weighed = np.maximum(weights, 1e-9)  # so that no resampling leaves a lag without data
    values = (totals @ weighed) / (counts @ weighed)
    circling = individuals.circling_in(pieces, weights, lags[: len(lags) * 3 // 4])
    fitted = functools.partial(msd.fitted, lags, values, dim * counts.sum(axis=1), length, circling)
    found, doubt, none = fitted(shutter), 0.0, 1e-9 * values[0, 0]
    if exposure is None and np.mean(found[-1] < none) > 0.97:  # blur looks like a negative ε²
        fits = {share: fitted(share) for share in (0.25, 0.5, 0.75, 1.0)}
        shutter = next((share for share, fit in fits.items() if np.mean(fit[-1] < none) < 0.05), 1.0)
        found, doubt = fits[shutter], float(np.quantile(fits[1.0][-1], 0.84)) ** 0.5
        checks.warn(
            f"The positions are blurred, as by a shutter that is open for about {shutter * dt:.2g} {tracks.time_unit} "
            "or more. The fit allows for that, but cannot tell it from the position error. Give exposure (--exposure)."
        )
    figures = {"tau": found[0] * dt, "D": found[2] / dt, "D_thermal": found[3] / dt, "position_error": found[4] ** 0.5}
    figures |= {} if circling is None else {"angular_velocity": found[1] / dt}
    errors = {name: float(row[1:].std()) for name, row in figures.items()}
    if msd.is_on_bound(found[0], lags):
        errors["tau"] = np.inf
    errors["position_error"] = max(errors["position_error"], doubt)
    curve = np.array([lags * dt, values[:, 0], values[:, 1:].std(axis=1), msd.curve(lags, found[:, 0], shutter)])

    spans = np.round(_SHAPE_LAGS / np.hypot(1 / found[0, 0], found[1, 0]))
    spans = np.unique(np.clip(spans, lags[0], max(lags[-1] // 2, lags[0]))).astype(int).tolist()
    kinds = {name: kind for name, kind in PARTICLES.items() if kind.allowed_dims is None or dim in kind.allowed_dims}
    kinds = kinds if circling is None else {ActiveBrownian.name: ActiveBrownian}
    measured = pieces.shapes(spans, weights)
    tried = {name: _tried(kind, found[:, 0], circling, shutter, pieces, weights, spans) for name, kind in kinds.items()}
    spread = np.cov(measured[:, 1:]) * 1.5 + np.diag((0.005 * measured[:, 0]) ** 2 + 1e-12)
    gaps = {name: one.shapes - measured[:, 0] for name, one in tried.items()}
    misfits = {name: float(gap @ np.linalg.solve(spread, gap) / len(gap)) for name, gap in gaps.items()}
    best = min(misfits, key=misfits.__getitem__)

    speeds = np.sqrt(tried[best].squared_speeds)
    particle = _swimmers(kinds[best], found[:, 0], circling, speeds**2, dt)
    shapes = {"data": measured[:, 0], "errors": measured[:, 1:].std(axis=1), "times": np.array(spans) * dt}
    shapes |= {name: one.shapes for name, one in tried.items()}
    speed, units = (dim * particle.D / particle.tau) ** 0.5, (tracks.length_unit, tracks.time_unit)
    turning = 0.0 if circling is None else found[1, 0] / dt * (-1 if circling.anticlockwise == 0 else 1)
    traits = float(turning), float(speeds.std() / speeds.mean())
    errors |= {"speed_spread": traits[1] * tried[best].spread_error} if traits[1] else {}
    fit = ParticleFit(particle, found[4, 0] ** 0.5, errors, misfits, speed, drift / dt, *units, curve, shapes, *traits)
    _warn_of_range(fit, length * dt, dt)
    _warn_of_misfit(fit, pieces, tried[best], spans[len(spans) // 2])
    return fit


class _Tried(NamedTuple):
    """One kind of swimmer, simulated with the tracks' own lengths and gaps."""

    squared_speeds: np.ndarray
    spread_error: float  # relative
    shapes: np.ndarray
    alike: Pieces  # a copy of the tracks, by swimmers of one speed
    passive_share: float  # of the mean squared displacement


def _tried(
    kind: type[Particle],
    fit: np.ndarray,
    circling: msd.Circling | None,
    shutter: float,
    pieces: Pieces,
    weights: np.ndarray,
    spans: list[int],
) -> _Tried:
    """A kind whose speed wanders makes short tracks differ by itself, so that much is no spread between swimmers."""

    def copies_with(squared_speeds: np.ndarray) -> list[Pieces]:
        return _simulated(_swimmers(kind, fit, circling, squared_speeds, 1.0), fit[4] ** 0.5, shutter, pieces)

    lag, copies = spans[len(spans) // 2], copies_with(np.ones(1))
    whole, active = (msd.curve(np.array([lag]), fit * used, shutter)[0] for used in (1, np.array([1, 1, 1, 0, 0])))
    seen, *own = (individuals.speed_variance(one, weights, lag, max(active / whole, 0.1)) for one in (pieces, *copies))
    variance = (1 + seen) / (1 + np.mean(own, axis=0)) - 1
    # A wide spread has a wide error itself, so it is judged halfway to the error that there would be without it.
    error = (variance[1:].std() * np.std(own[0][1:] / (1 + own[0][0]))) ** 0.5
    squared_speeds, alike = individuals.squared_speeds(pieces, lag, variance[0], error), copies[0]
    copies = copies_with(squared_speeds) if len(squared_speeds) > 1 else copies
    shapes = np.mean([one.shapes(spans, weights[:, :1])[:, 0] for one in copies], axis=0)
    return _Tried(
        squared_speeds, float(variance[1:].std() / (2 * abs(variance[0]) + 1e-300)), shapes, alike, 1 - active / whole
    )


def _swimmers(
    kind: type[Particle], fit: np.ndarray, circling: msd.Circling | None, squared_speeds: np.ndarray, dt: float
) -> Particle:
    """From a fit in frames, for frames that last `dt`."""
    tau, turning, D, thermal, error = fit.tolist()
    D = max(D, 1e-6 * thermal, 1e-9 * error)
    hands: list[tuple[dict[str, float], float]] = [({}, 1.0)]
    if circling is not None:
        shares = {turning: circling.anticlockwise, -turning: 1 - circling.anticlockwise}
        hands = [({"angular_velocity": rate / dt}, share) for rate, share in shares.items() if share > 0]
    kinds = [kind(tau * dt, D * level / dt, thermal / dt, **hand) for hand, _ in hands for level in squared_speeds]
    return (
        kinds[0]
        if len(kinds) == 1
        else Population(kinds, np.repeat([share for _, share in hands], len(squared_speeds)))
    )


def _without_drift(pieces: Pieces, weights: np.ndarray, tracks: Tracks) -> tuple[Pieces, np.ndarray]:
    follows = np.flatnonzero(np.diff(pieces.number) == 0)
    moves, frames = np.diff(pieces.positions, axis=0)[follows], np.diff(pieces.age)[follows]
    duration, *distances = pieces.sums(pieces.number[follows], frames, *moves.T) @ weights
    velocities = np.array(distances) / np.maximum(duration, 1)
    drift = velocities[:, 0]
    if pieces.size < 8 or np.sum(drift**2 / (velocities[:, 1:].var(axis=1) + 1e-300)) < 16 * (1 + 10 / pieces.size):
        return pieces, 0 * drift
    checks.warn(
        f"The tracks drift at {(drift / tracks.interval).round(4).tolist()} {tracks.length_unit}/{tracks.time_unit}. "
        "That was taken out before the fit, but no protocol allows for it. Look for a flow, or a stage that moves."
    )
    return replace(pieces, positions=pieces.positions - pieces.age[:, None] * drift), drift


def _simulated(particle: Particle, jitter: float, shutter: float, pieces: Pieces) -> list[Pieces]:
    """Two copies of the tracks, with their lengths and gaps. Time is in frames."""
    frames, dim, parts = int(pieces.age.max()) + 1, pieces.positions.shape[1], _INSTANTS if shutter else 1
    count = min(2 * pieces.size, _MOST_SIMULATED // frames)
    run = forward(jax.random.key(2**30), np.zeros((count, dim)), particle, frames, steps=frames * parts)
    # Each instant counts for the part of the exposure that is nearest to it.
    shares = np.diff(np.clip(np.arange(parts + 2) - 0.5, 0, parts * shutter + 1e-9))
    instants = np.asarray(run.snapshots, float)
    paths = np.average([instants[first::parts][:frames] for first in range(parts + 1)], axis=0, weights=shares)
    generator = np.random.default_rng(0)
    clean = (paths[pieces.age, (2 * pieces.number + copy) % count] for copy in (0, 1))
    return [replace(pieces, positions=generator.normal(own, jitter)) for own in clean]


def _warn_of_range(fit: ParticleFit, duration: float, dt: float) -> None:
    tau, error, unit = fit.particle.tau, fit.errors["tau"], fit.time_unit
    times, squares, errors, _ = fit._curve
    # Swimming makes the mean squared displacement outgrow the time, however little is known of D.
    is_seen = ((squares - 3 * errors) / times > 1.2 * np.minimum.accumulate(squares / times)).any()
    is_vague = max(3 * fit.errors["D"], 0.05 * fit.particle.D_thermal) > fit.particle.D
    if tau > duration / 3:
        checks.warn(
            f"The tracks are too short to show τ: a typical one lasts {duration:.3g} {unit}, and τ is "
            f"{_stated(tau, error, unit)}. Only the speed is well known. Record tracks of ten times τ."
        )
    elif tau < dt or (is_vague and not is_seen):
        checks.warn(
            "No persistent swimming is seen between frames, so τ is not resolved, and D and the kind are a guess. "
            "Record faster."
        )
    elif is_vague or error > 0.25 * tau:
        checks.warn(f"The tracks are too few or too short to show τ: {_stated(tau, error, unit)}. Record more.")


def _warn_of_misfit(fit: ParticleFit, pieces: Pieces, tried: _Tried, lag: int) -> None:
    def squares_by_track(one: Pieces) -> np.ndarray:
        """The mean squared displacement, over that of all tracks."""
        first, _, number = one.pairs(lag)
        counts, squares = one.sums(number, None, np.sum(first**2, axis=1))
        is_long = counts >= min(3 * lag, np.median(counts[counts > 0])) if counts.any() else counts > 0
        return squares[is_long] / counts[is_long] * counts.sum() / squares.sum()

    squares, signs = squares_by_track(pieces), []
    slowest = min(0.3 * np.quantile(squares_by_track(tried.alike), 0.05), 1.5 * tried.passive_share + 0.03)
    if len(squares) >= 8 and (stuck := np.mean(squares < slowest)) > 0.03:
        signs.append(f"{stuck:.0%} of the tracks barely move, like stuck cells (filter those out)")
    _, measured, errors, expected = fit._curve
    if (gaps := (np.abs(measured - expected) - 4 * errors) / expected).max() > 0.1:
        signs.append(f"their mean squared displacement is {abs(measured / expected - 1)[gaps.argmax()]:.0%} off")
    if not signs and min(fit.misfits.values()) > 12:
        signs.append("their turns and changes of speed are unlike those of any kind")
    if signs:
        checks.warn(f"None of our swimmers describes these tracks well: {'; '.join(signs)}. The fit is an average.")
    elif len(fit.misfits) > 1 and sorted(fit.misfits.values())[1] < 2 * min(fit.misfits.values()) + 0.5:
        first, second = sorted(fit.misfits, key=fit.misfits.__getitem__)[:2]
        checks.warn(f"These tracks hardly tell {first} from {second}. Record more, or at a higher frame rate.")
