"""The one player of frames: for a replay, a design and a stored protocol. It holds the last."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from activejax.base import splines
from activejax.base.pytree import Scalar, Tree, pytree, replace, static
from activejax.base.shapes import Columns, Number, PerParticle, Values
from activejax.densities.target import Target
from activejax.laws.base import ForceLaw, Law
from activejax.laws.chamber import Chamber
from activejax.laws.pixels import Pixels
from activejax.laws.propulsion import Interval, Propulsion, Swimming
from activejax.laws.space import Space
from activejax.particles import Particle
from activejax.particles.integrals import free_spread, safe_ratio, safe_sqrt
from activejax.particles.noise import KEPT_NOISE, Noise
from activejax.storage.registry import stored

REACH = 1.8  # in pixels, of the spline about a point, on average over the directions
_LONGEST_LAGS = 1e6  # in a step, beyond which the speed follows the light at once


def frame_number(switches: Values, s: Number) -> Array:
    """`switches` holds the time left at which each frame after the first comes on."""
    return jnp.sum(switches >= s, dtype=np.int32)


def on_own_side(chamber: Chamber, pixels: Pixels, x: Columns) -> Columns:
    """Where particles look the frames up: a little away from a thin wall, so as not to feel its other side."""
    if chamber.solids is None:
        return chamber.within_walls(x)
    return chamber.kept_clear(x, (REACH * pixels.spacing().max() - chamber.solids.stride).clip(min=0))


@pytree
class Frames(Law):
    """Between pixels a frame is a quadratic B-spline, whose gradient is the interpolated difference of neighbours."""

    frames: Values  # (frames, x, y, z), with their ghost pixels, as the particles feel them
    switches: Values
    pixels: Pixels
    target: Target | None = None
    chamber: Chamber | None = None
    label: str = static(default="replay")

    has_frames = holds_on = True
    why_lost = "they left the field of view, or diverged. Use a higher frame rate or force cap, or more substeps"

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.label

    @property
    def dim(self) -> int:
        return len(self.pixels.shape)

    def space(self) -> Space:
        return Space(None, self.pixels.periodic_axes(), self.pixels).within(self.chamber)

    def seen_from(self, x: Columns) -> Columns:
        return self.pixels.confined(x) if self.chamber is None else on_own_side(self.chamber, self.pixels, x)

    def _around(self, x: Columns, s: Number) -> tuple[Array, Array, Array]:
        nodes, t, outside = self.pixels.locate(x)
        first = frame_number(self.switches, s) * (self.frames.size // len(self.frames))
        return splines.fetched(self.frames, first + nodes), t, outside

    def value(self, x: Columns, s: Number) -> PerParticle:
        return splines.value(*self._around(x, s)[:2], 2)


@stored("landscape-law")
@pytree
class Landscape(Frames, ForceLaw):
    """The frames are potentials, scaled so that minus the gradient is a velocity."""

    top_speed: Scalar | None = None

    def _downhill(self, x: Columns, s: Number) -> Columns:
        values, t, outside = self._around(x, s)
        gradient = splines.gradient(values, t, 2) / self.pixels.spacing()[:, None]
        return jnp.where((outside == 0).all(axis=0, keepdims=True), -gradient, 0)

    def drift(self, particle: Particle, x: Columns, s: Number) -> Columns:
        drift = self._downhill(x if self.chamber is None else self.seen_from(x), s)
        if self.top_speed is None:
            return drift
        return drift * jnp.minimum(1, self.top_speed / jnp.sqrt(sum(row**2 for row in drift)))[None]

    def force(self, particle: Particle, x: Columns, s: Number) -> Columns:
        return self.drift(particle, x, s) / particle.D

    def potential(self, particle: Particle, x: Columns, s: Number) -> PerParticle:
        if self.chamber is None or self.chamber.solids is None:
            return self.value(x, s) / particle.D
        seen = self.seen_from(x)
        return (self.value(seen, s) + jnp.sum(self._downhill(seen, s) * (seen - x), axis=0)) / particle.D

    def evaluation_point(self, x: Columns, coefficients: Tree, forecast: Columns) -> Columns:
        return self.pixels.confined(x) if self.chamber is None else x

    def propulsion(self) -> Propulsion:
        return _FreeSteps()


class _FreeSteps(Propulsion):
    """The particle's plain step, whose random numbers are fixed, so that a file replays alike in every release."""

    def step(
        self, particle: Particle, state: Swimming, x: Columns, interval: Interval, noise: Noise
    ) -> tuple[Swimming, Columns]:
        if particle.is_heavy():
            return super().step(particle, state, x, interval, noise)
        state, swum, thermal = _free_step(particle, state, interval.s0 - interval.s1, noise)
        return checkpoint_name((state, swum + thermal), KEPT_NOISE)


def _free_step(particle: Particle, state: Swimming, h: Number, noise: Noise) -> tuple[Swimming, Columns, Columns]:
    """The next state, the distance swum, and that moved by thermal noise."""

    def of(kind: Particle, _: None) -> tuple[Columns, Columns, Columns]:
        velocity, distance = kind.free_step(state.velocity, h / kind.tau, noise.stream(0))
        thermal = lax.cond(  # a branch, so that athermal runs skip these draws and still share one compilation
            jnp.any(kind.D_thermal > 0),
            lambda: safe_sqrt(2 * kind.D_thermal * h) * noise.stream(1).normal(len(velocity)),
            lambda: jnp.zeros_like(velocity),
        )
        return velocity, jnp.sqrt(kind.D * kind.tau) * distance, thermal

    velocity, swum, thermal = particle.for_each(state.kinds, of)
    return replace(state, velocity=velocity), swum, thermal


@stored("light-law")
@pytree
class Light(Frames):
    """The frames are swimming speeds, which a swimmer takes up with a lag. There is no drift."""

    lag: Scalar = 0.0

    def drift(self, particle: Particle, x: Columns, s: Number) -> Columns:
        return jnp.zeros_like(x)

    def propulsion(self) -> Propulsion:
        return _LightDriven(self)

    def check(self, particle: Particle) -> None:
        if particle.is_heavy():
            raise ValueError("A projector's swimmers have no inertia here. Leave it out, and give the projector a lag.")


class _Lit(NamedTuple):
    swimming: Swimming
    speed: PerParticle  # that the light has set. Each kind of a population keeps its own multiple of it


class _LightDriven(Propulsion):
    def __init__(self, light: Light) -> None:
        self.light = light

    def init(self, particle: Particle, x: Columns, s: Number, noise: Noise) -> _Lit:
        return _Lit(super().init(particle, x, s, noise), self.light.value(x, s))

    def step(
        self, particle: Particle, state: _Lit, x: Columns, interval: Interval, noise: Noise
    ) -> tuple[_Lit, Columns]:
        """The midpoint rule, with the speed's relaxation exact."""
        h = interval.s0 - interval.s1
        swimming, swum, thermal = _free_step(particle, state.swimming, h, noise)
        path = swum / (particle.rms_thrust() * len(x) ** 0.5)
        midpoint = self.light.seen_from(x + (state.speed[None] * path + thermal) / 2)
        wanted = self.light.value(midpoint, (interval.s0 + interval.s1) / 2)
        lags = jnp.minimum(h / jnp.maximum(self.light.lag, 1e-30), _LONGEST_LAGS)
        mean = state.speed + (wanted - state.speed) * (free_spread(lags) / jnp.maximum(lags, 1e-30))
        return _Lit(swimming, wanted + (state.speed - wanted) * jnp.exp(-lags)), mean[None] * path + thermal

    def roughness(self, particle: Particle, state: _Lit, h: Number) -> Values:
        return particle.for_each(state.swimming.kinds, lambda kind, _: 2 * kind.D_thermal * h)

    def velocity(self, particle: Particle, state: _Lit) -> Columns:
        own = super().velocity(particle, state.swimming)
        return own * state.speed[None] / (particle.rms_thrust() * len(own) ** 0.5)

    def with_velocity(self, particle: Particle, state: _Lit, velocity: Columns) -> _Lit:
        """The light sets the speed, so only the heading is taken."""
        heading, squares = state.swimming.velocity, jnp.sum(velocity**2, axis=0, keepdims=True)
        stretch = safe_sqrt(safe_ratio(jnp.sum(heading**2, axis=0, keepdims=True), squares))
        return _Lit(replace(state.swimming, velocity=jnp.where(squares > 0, stretch * velocity, heading)), state.speed)


def frames_law(pixels: Pixels, felt: Values, switches: Values, about: Mapping[str, Scalar], **fields: Tree) -> Frames:
    """For frames that the optics have blurred already. `about` holds a projector's speeds and lag, if it is one."""
    if "lag" not in about:
        return Landscape(pixels.padded(felt), switches, pixels, **fields)
    speeds = pixels.padded(felt).clip(about["min_speed"], about["max_speed"])
    return Light(speeds, switches, pixels, lag=about["lag"], **fields)
