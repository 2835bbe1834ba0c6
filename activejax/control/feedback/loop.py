"""`Feedback`: a Wiener filter on the error that a camera sees, and an integrator within the apparatus's limits."""

import dataclasses

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.grid import along_axes
from activejax.base.pytree import as_arrays, replace
from activejax.control.calibration.protocol import Protocol
from activejax.control.design import raster
from activejax.control.design.apparatus import Apparatus, Projector, Tweezers
from activejax.control.design.designed import Designed
from activejax.control.design.pattern import Pattern, counts_in, pattern_of
from activejax.control.feedback import camera
from activejax.laws.pixels import Pixels
from activejax.particles import Particle
from activejax.particles.units import unit_attributes
from activejax.pilots.ground import Ground
from activejax.pilots.slopes import evened
from activejax.sampling.sampling import sample
from activejax.storage.registry import Saveable, stored

_GAIN = 0.7  # of the correction that the model says would do. A rig may answer twice as strongly, and stay stable
_BANDS = 20  # of wavelengths, each with a gain of its own
_MEMORY = 0.9  # of an error that was too faint to act on, from one update to the next
_GROUND = 0.1  # of the pattern's typical density, added to it so that errors where it is empty stay bounded
_MOST_UNCONFIRMED = 0.1  # the change in log speed, or in the potential over D, that one picture alone can make
_MOST_NOISE_RISE = 4.0  # that one picture can report, so that a bad one does not deafen the loop
_SLIGHTLY_OVER = 1.005  # the cap, by which a frame is just scaled
_EVENING_WORK = 2**22  # pixels × rounds beyond that
_MOST_ERROR = 0.7  # in the log of the density, that one update acts on


@stored("feedback")
@dataclasses.dataclass(init=False, repr=False, eq=False)
class Feedback(Saveable):
    """Corrects the held frame of a designed protocol from what a camera sees. `save` and `load` keep its whole state.

    It acts on each band of wavelengths as far as the error there stands clear of the noise, which it measures from one
    update to the next. Leave the swimmers time to settle between updates.

    Args:
        protocol: from `design`.
        drag, temperature: as for `export`, to have a potential in k_BT.
    """

    _apparatus: Apparatus
    _particle: Particle
    _pixels: Pixels
    _pattern: Pattern  # what the camera should see, on the design's own grid
    _unit: float  # of an exported frame
    _held: np.ndarray  # on the pixels
    _first: np.ndarray  # that frame on the grid
    _coarse: np.ndarray  # as it is now
    _tension: np.ndarray | None  # of the limit on a slope
    _last: np.ndarray | None  # the last error, whitened
    _mean: np.ndarray  # of recent errors
    _bands: np.ndarray  # (3, bands): the power of the noise, how many updates told that, and how many are in the mean

    _last_seen = np.empty(0)  # by which a frozen camera shows. It is no field, so a file drops it

    def __init__(self, protocol: Protocol, *, drag: float | None = None, temperature: float | None = None) -> None:
        if not isinstance(protocol, Designed):
            raise ValueError("Feedback needs a protocol from design, which knows its apparatus.")
        if protocol.chamber is not None and protocol.chamber.solids is not None:
            raise ValueError("Feedback spreads its corrections through obstacles, so it needs a design without any.")
        self._apparatus, self._particle, self._pixels = protocol.apparatus, protocol.particle, protocol.pixels
        is_light, units = isinstance(self._apparatus, Projector), unit_attributes(self._particle, drag, temperature)
        self._unit = 1.0 if is_light else units["potential_scale"] / self._particle.D
        with checks.unwarned():  # design gave them
            self._pattern = pattern_of(protocol.target, self._pixels, self._apparatus.blur, None)[0]
        if not is_light:  # a capped force leaves a halo, and to fight that only spoils the rest
            self._pattern = replace(self._pattern, masses=_as_designed(protocol, self._pattern.cells))
        self._held = np.asarray(protocol.frames[-1], np.float64)
        first = along_axes(
            [np.linalg.pinv(one) for one in raster.interpolation(self._pattern.cells, self._pixels)], self._held
        )
        self._tension, self._last = None, None
        # That rings at a wall. Left to the first update, the cap would level it at the wall's cost.
        first = first.clip(self._held.min(), self._held.max()) if is_light else self.limited(self.limited(first)[0])[0]
        self._first = self._coarse = first
        self._mean, self._bands = np.zeros_like(self._first), np.zeros((3, _BANDS))

    def __repr__(self) -> str:
        return f"<Feedback on {' × '.join(map(str, self._pixels.shape))} pixels of {type(self._apparatus).__name__}>"

    @property
    def frame(self) -> np.ndarray:
        """The frame to show now, indexed (y, x), in the units of an exported one."""
        frame = self._held
        if not np.array_equal(self._coarse, self._first):
            frame = frame + along_axes(
                raster.interpolation(self._pattern.cells, self._pixels), self._coarse - self._first
            )
            frame = self._apparatus.scaled_to_limits(self._pixels, self._evened(frame))
        return np.ascontiguousarray(frame.T, np.float32) * np.float32(self._unit)

    def update(self, positions: ArrayLike | None = None, image: ArrayLike | None = None) -> np.ndarray:
        """Correct the frame from what was seen since the last update, and return it.

        Args:
            positions: shape (n, 2) or (frames, n, 2), in the box's units, or a table with the columns x and y. Rows
                that are NaN or masked are skipped.
            image: in their place, a density on any grid over the box, indexed as the frame is. Hot and masked pixels
                are ignored. If it is empty, saturated, not finite or the same as the last, the frame stays as it
                was, with a warning.
        """
        if (positions is None) == (image is None):
            raise ValueError("Give either positions or image.")
        pattern = self._pattern
        sight = camera.of_image(pattern, image) if positions is None else camera.of_positions(pattern, positions)
        if sight is not None and np.array_equal(sight.excess, self._last_seen):
            sight = camera.unusable("The picture is the same as the last")
        if sight is None:
            return self.frame
        self._last_seen = sight.excess
        error, borne_out = self._clear_of_noise(sight)
        if error.any():
            self._coarse, self._tension = self.limited(
                self._apparatus.moved(self._coarse, self._change(error, borne_out))
            )
        return self.frame

    def _change(self, error: np.ndarray, borne_out: np.ndarray) -> np.ndarray:
        """What the last picture did not show too may be a fault of this one, so it gets only a small step."""
        confirmed = error.clip(np.minimum(borne_out, 0), np.maximum(borne_out, 0)).clip(-_MOST_ERROR, _MOST_ERROR)
        doubtful = error.clip(-_MOST_ERROR, _MOST_ERROR) - confirmed
        sure, unsure = (raster.filtered(self._pattern.cells, part, self._gain) for part in (confirmed, doubtful))
        most = _MOST_UNCONFIRMED * (
            1 if isinstance(self._apparatus, Projector) else self._particle.D + self._particle.D_thermal
        )
        return sure + unsure * min(most / (np.abs(unsure).max() + 1e-300), 1)

    def _gain(self, squares: np.ndarray) -> np.ndarray:
        smoothing = np.exp(-squares * (self._apparatus.finest_mended * self._pattern.width) ** 2 / 2)
        return _GAIN * smoothing * self._apparatus.sluggishness(self._pattern, self._particle, self._coarse, squares)

    def _clear_of_noise(self, sight: camera.Sight) -> tuple[np.ndarray, np.ndarray]:
        """The relative excess of density, in each band as far as it can be believed. And that of earlier pictures."""
        cells, masses, earlier = self._pattern.cells, self._pattern.masses, self._mean
        usual = np.sqrt(masses + _GROUND * np.sum(masses**2))  # by which counting noise varies from place to place
        error, shape = sight.excess / usual, raster.mirrored(cells, masses).shape
        squares = raster.wave_squares(shape, cells.spacing())
        borders = np.geomspace(2.5 * (2 * np.pi / np.max(cells.high - cells.low)) ** 2, squares.max(), _BANDS)[:-1]
        band = np.searchsorted(borders, squares)
        waves = np.bincount(band.ravel(), minlength=_BANDS) * masses.size / np.prod(shape) + 1e-9

        def power(field: np.ndarray) -> np.ndarray:
            amplitudes = np.abs(np.fft.rfftn(raster.mirrored(cells, field)))
            return np.bincount(band.ravel(), amplitudes.ravel() ** 2, _BANDS) / waves

        noise, told, count = self._bands
        if self._last is None:  # the shortest waves are all noise, and longer ones may last through all the frames
            noise[:] = sight.frames * power(error)[np.searchsorted(borders, 3 / sight.cell**2)]
        else:
            told += 1
            reported = np.minimum(power(error - self._last) / 2, np.where(told > 2, _MOST_NOISE_RISE * noise, np.inf))
            noise += (reported - noise) / np.minimum(told + 1, 5)
        count += 1
        self._mean = self._mean + raster.filtered(cells, error - self._mean, lambda _: 1 / count[band])
        self._last = error
        belief = np.clip(1 - (1.5 + 5 / waves**0.5) * noise / count / (power(self._mean) + 1e-300), 0, 1)
        count *= _MEMORY * (1 - belief) ** 2
        now, before = (raster.filtered(cells, one, lambda _: belief[band]) / usual for one in (self._mean, earlier))
        return now, before

    def _evened(self, frame: np.ndarray) -> np.ndarray:
        """The design's own detail may make a few corners too steep. They must not weaken the whole frame."""
        if not isinstance(self._apparatus, Tweezers):
            return frame
        cap = self._apparatus.max_drift
        if raster.greatest_slope(self._pixels, frame) <= _SLIGHTLY_OVER * cap:
            return frame
        ground, rounds = Ground(None, self._pixels), np.int32(np.clip(_EVENING_WORK // frame.size, 16, 256))  # type: ignore[arg-type]
        return np.asarray(_evened(*as_arrays((ground, frame, cap, rounds)))[0], np.float64)

    def limited(self, frame: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The state itself is kept within the limits, so nothing winds up against them."""
        if not isinstance(self._apparatus, Tweezers):
            return self._apparatus.scaled_to_limits(self._pixels, frame), None
        cells, frame = self._pattern.cells, as_arrays(frame)
        tension = raster.no_tension(cells, frame) if self._tension is None else self._tension
        frame, tension = _within_slope(*as_arrays((cells, frame, self._apparatus.max_drift, tension)))
        return np.asarray(frame, np.float64), np.asarray(tension)


_evened = jax.jit(evened)


@jax.jit
def _within_slope(cells: Pixels, frame: Array, limit: Array, tension: Array) -> tuple[Array, Array]:
    return raster.within_slope(cells, frame, limit, tension, int(np.clip(2**19 // tension[0, 0].size, 8, 60)))


def _as_designed(protocol: Designed, cells: Pixels) -> np.ndarray:
    """The share of the particles in each cell while the last frame is held, by the design's own model."""
    times = protocol.T * np.linspace(2, 6, 64)
    options = {"T": times[-1], "snapshots": times, "steps": round(2 * times[-1] / protocol.finest)}
    run = sample(jax.random.key(0), None, protocol.particle, 16_384, method=protocol, **options)
    points = np.asarray(run.snapshots, np.float64).reshape(-1, len(cells.shape))
    return counts_in(cells, points.clip(cells.low, cells.high)) / len(points)
