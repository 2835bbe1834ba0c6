"""Where a cloud should be at each time, from one shape to the next, and a first guess at the potential for that."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from activejax.base.shapes import Values
from activejax.particles import Particle
from activejax.particles.equivalents import averaged, plain_equivalent, time_to_spread
from activejax.pilots.bridge import STEPS, Bridge, bridge_between
from activejax.pilots.fields import openings
from activejax.pilots.ground import Ground

# Swimmers take a while to answer, so the cloud slows down as it arrives. Between Gaussians this lowers the greatest
# force by a fifth, and the cost stays within 2% of the least.
_EASING, _EASING_MEMORIES = 0.1, 3
_BRAKING, _MOST_EASING = 2, 0.3  # for heavy swimmers: in times for which they coast, and of the duration
_STOPPING = 16  # how much more force they may need, for each crossing of a feature that they coast through
_LEAST_SPREAD = 1.0  # times the distance, times a cell or a step. With less, the grid would misjudge the bridge's speed
_SMOOTHING = 0.3  # in widths of a feature
_EMPTY = 1e-4  # of the peak, below which the guess only draws strays back
_COARSEST = 9  # times the variance of the cloud's own features: the most that the feedback takes them to have
_WIDEST = 1 / 8  # of the chamber, as the width of a cloud that has no features


class Shape(NamedTuple):
    masses: np.ndarray
    feature: float  # the variance of its finest feature
    has_edges: bool


class Guess(NamedTuple):
    """For the middle of a frame."""

    masses: Values
    potential: Values  # whose downhill is the drift. It is infinite where the cloud is not
    slope: Values  # the greatest that is of any use
    speed: Values  # r.m.s., of the cloud


class Leg(NamedTuple):
    ground: Ground
    particle: Particle  # a plain one
    shape: Shape  # that it ends on
    began: float = 0.0  # since the swimmers' velocities were fresh
    duration: float = 0.0
    bridge: Bridge | None = None  # or None if the cloud is there already
    inertia: float = 0.0

    @classmethod
    def staying(cls, ground: Ground, particle: Particle, shape: Shape, began: float) -> "Leg":
        return cls(ground, plain_equivalent(particle), shape, began)

    def _progress(self, time: float) -> tuple[float, float]:
        """θ, and its rate as the force must ask for it. Heavy swimmers need braking."""
        tau, D, D_thermal = map(float, (self.particle.tau, self.particle.D, self.particle.D_thermal))
        ease = _EASING * min(self.duration, _EASING_MEMORIES * tau) * D / (D + D_thermal)
        ease = max(ease, min(_BRAKING * self.inertia, _MOST_EASING * self.duration))
        left, whole = (s + ease * np.expm1(-s / ease) for s in (self.began + self.duration - time, self.duration))
        slowed = np.exp((time - self.began - self.duration) / ease)
        return 1 - left / whole, (1 - slowed * (1 + self.inertia / ease)) / whole

    def _at(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """The masses, and the potential whose gradient is their velocity."""
        if self.bridge is None or time >= (self.began + self.duration) * (1 - 1e-9):
            return self.shape.masses, 0 * self.shape.masses
        theta, rate = self._progress(time)
        masses, potential = self.bridge.at(max(theta, 0))
        return masses, rate * potential

    def masses(self, time: float) -> np.ndarray:
        return self._at(time)[0]

    def detail(self, masses: np.ndarray) -> float:
        """The variance of the Gaussian that has as much Fisher information."""
        widest = _WIDEST * float(np.max(self.ground.cells.high - self.ground.cells.low))
        roots = np.sqrt(self._density(masses))
        information = sum(4 * np.sum(squares) for squares in self._slopes_squared(roots))
        return float(np.clip(masses.ndim / (information + 1e-30), min(self.shape.feature, widest**2), widest**2))

    def steered_detail(self, masses: np.ndarray, time: float) -> float:
        """The same for the feedback. What swimmers will have blurred by the end is left alone."""
        left = np.float64(max(self.began + self.duration - time, 0))
        return min(self.shape.feature + float(self.particle.free_variance(left)), _COARSEST * self.detail(masses))

    def crossing_time(self, masses: np.ndarray | None = None, share: float = 1.0) -> float:
        """In which swimmers cross this share of a feature of these masses, or of the shape."""
        return float(
            time_to_spread(self.particle, share**2 * self.detail(self.shape.masses if masses is None else masses))
        )

    def guess(self, time: float) -> Guess:
        """The bridge's own velocity, and what holds swimmers in a Gaussian as wide."""
        (masses, carrying), particle = self._at(time), self.particle
        density, cell = self._density(masses), float(self.ground.cells.spacing().max())
        holding = particle.D_thermal + holding_share(particle, self.detail(masses)) * particle.D * -np.expm1(
            -time / particle.tau
        )
        smooth = self._smoothed(density)
        potential = -carrying - holding * np.log(smooth + 1e-300)
        potential = np.where(
            (smooth > _EMPTY * smooth.max()) & (self.ground.free_shares() > 0),
            potential - np.sum(masses * potential),
            np.inf,
        )
        speed = sum(np.sum(density * squares) for squares in self._slopes_squared(carrying)) ** 0.5
        stopping = 1 + _STOPPING * self.inertia / self.crossing_time()
        return Guess(masses, potential, (2 * speed + firm_hold(particle, cell)) * stopping, speed)

    def _smoothed(self, density: np.ndarray) -> np.ndarray:
        """The shape is counted from draws, and the feedback could not take their noise out of the force."""
        cells, is_free = self.ground.cells.grid(), self.ground.free_shares() > 0
        widths = np.maximum(_SMOOTHING * (not self.shape.has_edges) * self.shape.feature**0.5 / cells.spacing, 1)
        blurred = functools.partial(ndimage.gaussian_filter, sigma=widths, mode=cells.modes("reflect"))
        return blurred(density) if is_free.all() else blurred(density) / (blurred(1.0 * is_free) + 1e-30)

    def _density(self, masses: np.ndarray) -> np.ndarray:
        return masses / np.maximum(self.ground.free_shares(), 1e-30)

    def _slopes_squared(self, field: np.ndarray) -> list[np.ndarray]:
        faces = zip(openings(self.ground.cells, self.ground.free_shares()), self.ground.cells.spacing(), strict=True)
        return [share * ((np.roll(field, -1, axis) - field) / step) ** 2 for axis, (share, step) in enumerate(faces)]


def inertia_of(particle: Particle) -> float:
    return float(averaged(particle, lambda kind: kind.velocity_correlation().inertia))


def holding_share(particle: Particle, variance: float) -> float:
    """Of D, that spreads swimmers in a trap of this variance. The rest of a run takes them against its walls."""
    return float(2 / (1 + (1 + 4 * particle.D * particle.tau / variance) ** 0.5))


def firm_hold(particle: Particle, cell: float) -> float:
    """A drift that stops nearly all swimmers within a cell."""
    return float(min(3 * particle.rms_thrust(), 2 * particle.D / cell) + 2 * particle.D_thermal / cell)


def leg_to(ground: Ground, particle: Particle, first: np.ndarray, shape: Shape, span: Values, distance: float) -> Leg:
    """Between these two times. The bridge is that of passive particles which spread as the swimmers do in the shape."""
    plain, duration = plain_equivalent(particle), float(span[1] - span[0])
    thermal = 2 * float(plain.D_thermal) * duration
    leg = Leg(ground, plain, shape, float(span[0]), duration, None, inertia_of(particle))
    variance = thermal + holding_share(plain, leg.detail(shape.masses)) * (
        float(plain.free_variance(np.float64(duration))) - thermal
    )
    cell = float(ground.cells.spacing().max())
    variance = max(variance, _LEAST_SPREAD * max(distance, cell) * max(cell, distance / STEPS))
    return leg._replace(bridge=bridge_between(ground, first, shape.masses, variance))
