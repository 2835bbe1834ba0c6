"""What an apparatus can show. Each kind supplies the few rules in which designing for it differs."""

import functools
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base import checks
from activejax.base.pytree import assign, numpy_for, pytree, replace
from activejax.base.shapes import Values
from activejax.control.design import raster
from activejax.control.design.pattern import Pattern
from activejax.laws.pixels import WALLS, Pixels
from activejax.particles import AOUP, Particle
from activejax.particles.equivalents import time_to_spread
from activejax.storage.registry import stored

# The share of a projector's spare range of log speed that is left above the brightest pixel. Without a lag, that is
# only room for corrections. With one, slower swimmers are carried less far past an edge, and half is about best.
_SPARE, _SPARE_WITH_LAG = 0.1, 0.52
_AMPLE = 4  # times the least force or time that could do: e⁻⁴ of an error is then left
_FARTHEST = 3.2  # the way of the last particles to arrive, over the mean way
_TOLD = 0.3  # the share of swimmers that tweezers would leave outside, by a rough estimate
_REFUSED = 0.9  # that share over the one without any force


class Apparatus:
    """Its frames are fields on a chamber's pixels: D·𝒱 for tweezers, and speeds for a projector."""

    pixel_size: float
    frame_rate: float
    blur: float
    quantity: ClassVar[str]
    finest_mended: ClassVar[float]  # the smoothing of a camera's corrections, over the pattern's width

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            assign(self, **{name: checks.positive(name, value, or_zero=name in ("blur", "lag"))})

    def pace(self, pattern: Pattern, particle: Particle, T: float | None) -> tuple[Self, float, float]:
        """The apparatus with the limits to design for, the time step, and T. Refuses what cannot be done."""
        raise NotImplementedError

    def naive(self, pattern: Pattern) -> np.ndarray:
        raise NotImplementedError

    def scaled_to_limits(self, pixels: Pixels, frame: Values, is_free: Values = None) -> Values:
        """Exactly within them, also after rounding, on the free pixels of a frame that nearly is."""
        raise NotImplementedError

    def moved(self, frame: Values, change: Values) -> Values:
        raise NotImplementedError

    def sluggishness(self, pattern: Pattern, particle: Particle, frame: Values, squares: Values) -> Values:
        """The change of the frame that takes away a unit wave of relative excess density, by its k²."""
        raise NotImplementedError


def _speed(pattern: Pattern, particle: Particle) -> float:
    return float(pattern.dim * particle.D / particle.tau) ** 0.5


def _too_short(T: float, least: float, distance: float, usual: float) -> ValueError:
    return ValueError(
        f"T = {T:.3g} is too short: particles must travel {distance:.3g} on average, which takes at least {least:.3g} "
        f"within these limits. Leave T out, or give about {usual:.2g}."
    )


@stored("tweezers")
@pytree
class Tweezers(Apparatus):
    """An apparatus that shows a potential.

    Args:
        max_drift: the greatest force over the drag, in length/time.
        pixel_size: in units of length.
        frame_rate: frames per unit of time.
        blur: the standard deviation of the optics' Gaussian blur, in units of length.
    """

    max_drift: float
    pixel_size: float
    frame_rate: float
    blur: float = 0.0

    quantity = "potential"
    finest_mended = 0.3

    def pace(self, pattern: Pattern, particle: Particle, T: float | None) -> tuple[Self, float, float]:
        self._check_hold(pattern, particle)
        width, total = float(pattern.width), float(particle.D + particle.D_thermal)
        own = float(min(_speed(pattern, particle), 3 * particle.D / width) + particle.D_thermal / width)
        # More force than holds the pattern well would only call for shorter steps.
        drift = min(self.max_drift, _AMPLE * max(own, 0 if T is None else pattern.distance / T))
        usual = (_FARTHEST * pattern.distance + _AMPLE * width) / drift + min(float(particle.tau), 20 * width / drift)
        usual = max(usual, _AMPLE * width**2 / total, _AMPLE / self.frame_rate)
        if T is not None and (least := pattern.distance / self.max_drift) > T:
            raise _too_short(T, least, pattern.distance, usual)
        step = min(0.25 * width / drift, float(time_to_spread(particle, (0.2 * width) ** 2)))
        return replace(self, max_drift=drift), step, T or usual

    def _check_hold(self, pattern: Pattern, particle: Particle) -> None:
        """Outside even the steepest walls, the density falls off only over the length of a sedimenting cloud."""
        speed, outside = _speed(pattern, particle), pattern.distances()[0]
        fastest = speed * (2 if particle.name == AOUP.name else 1)

        def escaped(cap: float) -> float:
            length = (particle.D_thermal + particle.D * max(1 - (cap / fastest) ** 2, 1e-9)) / cap
            return 1 - np.mean(outside == 0) / np.mean(np.exp(-outside / length))

        if (share := escaped(self.max_drift)) > _TOLD:
            needed = next(cap for cap in self.max_drift * 1.03 ** np.arange(2000) if escaped(cap) < 0.03)
            message = (
                f"A max_drift of {self.max_drift:.3g} cannot hold swimmers with a speed of {speed:.3g}: about "
                f"{share:.0%} would stay outside the pattern. Raise it to {1.05 * needed:.3g}, or use slower swimmers "
                "or a larger pattern."
            )
            if share > _REFUSED * np.mean(outside > 0):
                raise ValueError(message)
            checks.warn(message)

    def naive(self, pattern: Pattern) -> np.ndarray:
        """Level inside the pattern, with walls as steep as allowed."""
        return self.max_drift * pattern.distances()[0]

    def scaled_to_limits(self, pixels: Pixels, frame: Values, is_free: Values = None) -> Values:
        frame = frame - frame.min()
        rounding = 8 * jnp.finfo(np.float32).eps * frame.max() / pixels.spacing().min()  # in the exported file
        return frame * (self.max_drift / (raster.greatest_slope(pixels, frame, is_free) + rounding + 1e-30)).clip(max=1)

    def moved(self, frame: Values, change: Values) -> Values:
        return frame + change

    def sluggishness(self, pattern: Pattern, particle: Particle, frame: Values, squares: Values) -> Values:
        """The diffusivity, which is less over lengths that a swimmer crosses in one run."""
        return particle.D_thermal + 2 * particle.D / (1 + (1 + 4 * squares * particle.D * particle.tau) ** 0.5)


@stored("projector")
@pytree
class Projector(Apparatus):
    """An apparatus whose light sets the swimming speed, in place of the particle's own.

    Args:
        min_speed, max_speed: in the dark and at the brightest, in length/time.
        pixel_size, frame_rate, blur: as for `Tweezers`.
        lag: the time in which a swimmer's speed relaxes to that of the light.
    """

    min_speed: float
    max_speed: float
    pixel_size: float
    frame_rate: float
    lag: float = 0.0
    blur: float = 0.0

    quantity = "speed"
    finest_mended = 0.6  # finer errors take more contrast than they are worth

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.min_speed >= self.max_speed:
            raise ValueError(f"min_speed ({self.min_speed:g}) must be below max_speed ({self.max_speed:g}). Swap them.")

    def pace(self, pattern: Pattern, particle: Particle, T: float | None) -> tuple[Self, float, float]:
        ratio, masses = self.max_speed / self.min_speed, pattern.masses
        misplaced = np.abs(masses - self._nearest_possible(masses) / self._nearest_possible(masses).sum()).sum() / 2
        message = (
            f"A still image's contrast is at most the ratio of the speeds, {ratio:.3g}, and this target asks for more: "
            f"{misplaced:.0%} of it cannot be placed. Give it a background of at least {1 / ratio:.2g} of its peak "
            "over the whole box (for a picture, background=), or widen the speeds."
        )
        if misplaced > 0.05:
            raise ValueError(message)
        if misplaced > 0.02:
            checks.warn(message)
        speeds = self.first_guess(pattern, particle)
        diffusivity = particle.tau / pattern.dim / np.sum(masses / speeds) ** 2 + particle.D_thermal
        wave = np.max(pattern.cells.high - pattern.cells.low) / np.pi / (1 if WALLS in pattern.cells.edges else 2)
        usual = max(float(3 * wave**2 / diffusivity + 4 * (particle.tau + self.lag)), 4 / self.frame_rate)
        if T is not None and (least := 4 * pattern.distance / self.max_speed) > T:
            raise _too_short(T, least, pattern.distance, usual)
        return self, min(0.35 * float(pattern.width) / self.max_speed, 0.25 * float(particle.tau)), T or usual

    def _nearest_possible(self, masses: np.ndarray) -> np.ndarray:
        ratio = self.max_speed / self.min_speed
        options = [np.clip(masses, least, ratio * least) for least in masses.mean() * np.geomspace(1 / ratio, 1, 40)]
        return min(options, key=lambda option: np.abs(option / option.sum() - masses).sum())

    def naive(self, pattern: Pattern) -> np.ndarray:
        """One over the density, at the brightest where that is least."""
        possible = np.maximum(self._nearest_possible(pattern.masses), np.quantile(pattern.masses, 0.02))
        return self.max_speed * possible.min() / possible

    def first_guess(self, pattern: Pattern, particle: Particle) -> np.ndarray:
        """Slow swimmers are carried less far by their lag, so some of the spare range is left above."""
        naive = self.naive(pattern)
        return naive * (self.min_speed / naive.min()) ** (_SPARE_WITH_LAG if self.lag else _SPARE)

    def limited(self, frame: Array, level: Array | None) -> tuple[Array, Array]:
        """The general brightness is kept at `level`. Left free it creeps up, where the lag smears most."""
        level = jnp.log(frame).mean() if level is None else level
        for _ in range(4):
            frame *= jnp.exp(level - jnp.log(jnp.clip(frame, self.min_speed, self.max_speed)).mean())
        return jnp.clip(frame, self.min_speed, self.max_speed), level

    def scaled_to_limits(self, pixels: Pixels, frame: Values, is_free: Values = None) -> Values:
        return frame.clip(self.min_speed * (1 + 2e-7), self.max_speed * (1 - 2e-7))

    def descent(self, pattern: Pattern, particle: Particle, frame: Array, signal: Array) -> Array:
        """Newton's step for this excess of density, which answers to the local speed. Less so to short waves."""
        weights = pattern.masses / pattern.masses.mean() + 0.05
        weakening = functools.partial(self.sluggishness, pattern, particle, frame)

        def gain(squares: Array) -> Array:
            return weakening(squares) ** 2 * jnp.exp(-squares * (0.45 * pattern.width) ** 2 / 2)

        excess = jnp.clip(signal / pattern.masses.mean(), -0.2, 0.2)
        excess -= jnp.sum(pattern.masses * excess)
        slope = -raster.filtered(pattern.cells, excess, lambda squares: 1 / weakening(squares))
        # What a pixel at its limit cannot mend must not be sharpened into its neighbours.
        is_free = jnp.where(slope > 0, frame > 1.02 * self.min_speed, frame < self.max_speed / 1.02)
        return 10 * jnp.where(is_free, raster.filtered(pattern.cells, slope * is_free, gain) / weights, slope)

    def moved(self, frame: Values, change: Values) -> Values:
        return frame * numpy_for(frame, change).exp(change)

    def sluggishness(self, pattern: Pattern, particle: Particle, frame: Values, squares: Values) -> Values:
        run = particle.tau / (pattern.masses / frame).sum()
        passing = ((1 + 2 * squares * run**2 / pattern.dim) ** 0.5 - 1) / particle.tau
        return ((1 + self.lag * passing) * (1 + squares * self.blur**2)).clip(max=10)

    def steered(self, pattern: Pattern, held: Array, shares: Array, progress: Array, gain: Array) -> Array:
        """Brighter where there are too many, which drives them out."""
        got, wanted = (raster.blurred(pattern.cells, one, 2 * pattern.width) for one in (shares, pattern.masses))
        return held * ((got + 0.1 * got.mean()) / (wanted + 0.1 * got.mean())) ** (gain * (1 - progress))
