"""`fit_particle`: a swimmer from its tracks."""

import dataclasses
import functools
from typing import TYPE_CHECKING

import jax
import numpy as np

from activejax.base import checks
from activejax.base.pytree import replace
from activejax.engine.forward import forward
from activejax.lab import msd
from activejax.lab.displacements import Pieces
from activejax.particles import PARTICLES, Particle
from activejax.readers.tracks import Tracks, read_tracks
from activejax.storage.files import PathLike, is_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RESAMPLINGS = 300
_SHAPE_LAGS = np.array([0.15, 0.4, 1.0])  # in units of τ, where fourth moments tell the kinds apart
_INSTANTS = 4  # of a frame, at which a blurred swimmer is simulated
_MOST_SIMULATED = 2**21  # positions


@dataclasses.dataclass(frozen=True, repr=False)
class ParticleFit:
    """What `fit_particle` returns, in the units of the tracks.

    Attributes:
        particle: the swimmer of the kind that fits best, with the fitted `tau`, `D` and `D_thermal`.
        position_error: the standard deviation of a measured position, on each axis.
        errors: the standard errors of those four, by name.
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

    def __repr__(self) -> str:
        length, time, particle = self.length_unit, self.time_unit, self.particle
        units = {"tau": time, "D": f"{length}²/{time}", "D_thermal": f"{length}²/{time}", "position_error": length}
        values = {**vars(particle), "position_error": self.position_error}
        lines = (f"  {name} = {values[name]:.4g} ± {self.errors[name]:.2g} {unit}" for name, unit in units.items())
        return "\n".join([f"Best fit: {particle.name}, at a speed of {self.speed:.3g} {length}/{time}", *lines])

    def plot(self) -> "Figure":
        """A Matplotlib figure of the data over the fit."""
        from activejax.lab.fit_figure import draw

        tau = f"{self.particle.tau:.3g} ± {self.errors['tau']:.2g}"
        return draw(self._curve, self._shapes, self.misfits, tau, self.length_unit, self.time_unit)


def fit_particle(tracks: Tracks | PathLike, *, exposure: float | None = None) -> ParticleFit:
    """Measure τ, D, the thermal diffusivity and the error of a position, and find the kind of swimmer.

    The first four come from the mean squared displacement, with errors from resampling tracks. The kind comes from
    fourth moments, beside simulations of each kind with the tracks' own lengths and gaps.

    Args:
        tracks: from `read_tracks`.
        exposure: how long the shutter is open in each frame, in the tracks' unit of time. If it is not given and the
            tracks are plainly blurred, it is estimated, with a warning.
    """
    tracks = read_tracks(tracks) if is_path(tracks) else tracks
    if not isinstance(tracks, Tracks):
        raise ValueError(f"tracks must be what read_tracks returns, not {type(tracks).__name__}.")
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
    fitted = functools.partial(msd.fitted, lags, values, dim * counts.sum(axis=1), length)
    found, doubt, none = fitted(shutter), 0.0, 1e-9 * values[0, 0]
    if exposure is None and np.mean(found[3] < none) > 0.97:  # blur looks like a negative ε²
        fits = {share: fitted(share) for share in (0.25, 0.5, 0.75, 1.0)}
        shutter = next((share for share, fit in fits.items() if np.mean(fit[3] < none) < 0.05), 1.0)
        found, doubt = fits[shutter], float(np.quantile(fits[1.0][3], 0.84)) ** 0.5
        checks.warn(
            f"The positions are blurred, as by a shutter that is open for about {shutter * dt:.2g} {tracks.time_unit} "
            "or more. The fit allows for that, but cannot tell it from the position error. Give exposure (--exposure)."
        )
    tau, amounts = found[0, 0], found[1:, 0]
    figures = np.vstack([found[0] * dt, found[1:3] / dt, found[3] ** 0.5])
    errors = dict(zip(("tau", "D", "D_thermal", "position_error"), figures[:, 1:].std(axis=1).tolist(), strict=True))
    errors["position_error"] = max(errors["position_error"], doubt)
    curve = np.array([lags * dt, values[:, 0], values[:, 1:].std(axis=1), msd.curve(lags, tau, amounts, shutter)])

    spans = np.unique(np.clip(np.round(tau * _SHAPE_LAGS), lags[0], max(lags[-1] // 2, lags[0]))).astype(int).tolist()
    kinds = {name: kind for name, kind in PARTICLES.items() if kind.allowed_dims is None or dim in kind.allowed_dims}
    active = max(amounts[0], 1e-6 * amounts[1], 1e-9 * amounts[2])
    measured, copies, expected, misfits = pieces.shapes(spans, weights), {}, {}, {}
    spread = np.cov(measured[:, 1:]) * 1.5 + np.diag((0.005 * measured[:, 0]) ** 2 + 1e-12)
    for name, kind in kinds.items():
        copies[name] = _simulated(kind(tau, 1.0, amounts[1] / active), active, figures[3, 0], shutter, pieces)
        expected[name] = np.mean([one.shapes(spans, weights[:, :1])[:, 0] for one in copies[name]], axis=0)
        gaps = expected[name] - measured[:, 0]
        misfits[name] = float(gaps @ np.linalg.solve(spread, gaps) / len(gaps))
    best = min(misfits, key=misfits.__getitem__)

    particle = kinds[best](figures[0, 0], active / dt, figures[2, 0])
    shapes = {"data": measured[:, 0], "errors": measured[:, 1:].std(axis=1), "times": np.array(spans) * dt, **expected}
    speed, units = (dim * particle.D / particle.tau) ** 0.5, (tracks.length_unit, tracks.time_unit)
    fit = ParticleFit(particle, figures[3, 0], errors, misfits, speed, drift / dt, *units, curve, shapes)
    _warn_of_range(fit, length * dt, dt)
    _warn_of_misfit(fit, pieces, copies[best][0], spans[len(spans) // 2])
    return fit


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


def _simulated(particle: Particle, active: float, jitter: float, shutter: float, pieces: Pieces) -> list[Pieces]:
    """Two copies of the tracks, with their lengths and gaps. The particle's D is 1, in place of `active`."""
    frames, dim, parts = int(pieces.age.max()) + 1, pieces.positions.shape[1], _INSTANTS if shutter else 1
    count = min(2 * pieces.size, _MOST_SIMULATED // frames)
    run = forward(jax.random.key(2**30), np.zeros((count, dim)), particle, frames, steps=frames * parts)
    # Each instant counts for the part of the exposure that is nearest to it.
    shares = np.diff(np.clip(np.arange(parts + 2) - 0.5, 0, parts * shutter + 1e-9))
    instants = np.asarray(run.snapshots, float)
    paths = np.average([instants[first::parts][:frames] for first in range(parts + 1)], axis=0, weights=shares)
    generator = np.random.default_rng(0)
    clean = (paths[pieces.age, (2 * pieces.number + copy) % count] * active**0.5 for copy in (0, 1))
    return [replace(pieces, positions=generator.normal(own, jitter)) for own in clean]


def _warn_of_range(fit: ParticleFit, duration: float, dt: float) -> None:
    tau, error, unit = fit.particle.tau, fit.errors["tau"], fit.time_unit
    times, squares, errors, _ = fit._curve
    # Swimming makes the mean squared displacement outgrow the time, however little is known of D.
    is_seen = ((squares - 3 * errors) / times > 1.2 * np.minimum.accumulate(squares / times)).any()
    is_vague = max(3 * fit.errors["D"], 0.05 * fit.particle.D_thermal) > fit.particle.D
    if tau > duration / 3:
        checks.warn(
            f"The tracks are too short to show τ: a typical one lasts {duration:.3g} {unit}, and τ is {tau:.3g} ± "
            f"{error:.2g}. Only the speed is well known. Record tracks of ten times τ."
        )
    elif tau < dt or (is_vague and not is_seen):
        checks.warn("No persistent swimming is seen between frames, so τ, D and the kind are a guess. Record faster.")
    elif is_vague or error > 0.25 * tau:
        checks.warn(f"The tracks are too few or too short to show τ: {tau:.3g} ± {error:.2g} {unit}. Record more.")


def _warn_of_misfit(fit: ParticleFit, pieces: Pieces, copy: Pieces, lag: int) -> None:
    def by_track(one: Pieces) -> tuple[np.ndarray, np.ndarray]:
        """The mean squared displacement, and the turning, over that of all tracks."""
        first, second, number = one.pairs(lag)
        turns = first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0] if first.shape[1] > 1 else 0 * first[:, 0]
        counts, squares, turning = one.sums(number, None, np.sum(first**2, axis=1), turns)
        is_long = counts >= min(3 * lag, np.median(counts[counts > 0])) if counts.any() else counts > 0
        means = squares[is_long] / counts[is_long]
        return means * counts.sum() / squares.sum(), turning[is_long] / (squares[is_long] + 1e-300)

    (speeds, turning), (usual_speeds, usual_turning), signs = by_track(pieces), by_track(copy), []
    if len(speeds) >= 8:
        slowest, noise = min(0.3 * np.quantile(usual_speeds, 0.05), 0.15), 1 + 3 / len(speeds) ** 0.5
        moving = speeds[speeds >= slowest]
        if (stuck := np.mean(speeds < slowest)) > 0.03:
            signs.append(f"{stuck:.0%} of the tracks barely move, like stuck cells (filter those out)")
        if moving.std() / moving.mean() > max(noise * usual_speeds.std(), 0.25) + 0.1:
            signs.append(f"their speeds spread widely, by {np.sqrt(moving).std() / np.sqrt(moving).mean():.0%}")
        if np.sqrt(np.mean(turning**2)) > noise * np.sqrt(np.mean(usual_turning**2)) + 0.04:
            signs.append("they swim in circles")
    _, measured, errors, expected = fit._curve
    if (gaps := (np.abs(measured - expected) - 4 * errors) / expected).max() > 0.1:
        signs.append(f"their mean squared displacement is {abs(measured / expected - 1)[gaps.argmax()]:.0%} off")
    if not signs and min(fit.misfits.values()) > 12:
        signs.append("their turns and changes of speed are unlike those of any kind")
    if signs:
        checks.warn(f"None of our swimmers describes these tracks well: {'; '.join(signs)}. The fit is an average.")
    elif sorted(fit.misfits.values())[1] < 2 * min(fit.misfits.values()) + 0.5:
        first, second = sorted(fit.misfits, key=fit.misfits.__getitem__)[:2]
        checks.warn(f"These tracks hardly tell {first} from {second}. Record more, or at a higher frame rate.")
