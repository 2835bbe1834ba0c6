"""The one player of frames: for a replay, a design and a calibrated protocol. It holds the last."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base import splines
from activejax.base.pytree import Scalar, Tree, pytree, static
from activejax.base.shapes import Columns, Mask, Number, PerParticle, Values
from activejax.densities.target import Target
from activejax.laws.base import ForceLaw, Motion, Moved, Slope, State
from activejax.laws.chamber import Chamber
from activejax.laws.schedule import Plan, Request
from activejax.laws.starts import Start
from activejax.laws.stepping import Step
from activejax.particles import Particle
from activejax.particles.base import free_spread
from activejax.particles.noise import Noise


class Player(Motion):
    """Plays a series of frames, of any kind. A step lies within one frame, and feels that one alone."""

    switches: Values  # (frames − 1,) time left at which each later frame comes on

    def frame_number(self, s: Number) -> Array:
        return jnp.sum(self.switches >= s, dtype=np.int32)

    def step(self, particle: Particle, state: State, step: Step, noise: Noise, look_up: Slope | None = None) -> Moved:
        within = step if step.corrector is None else step._replace(terms=(step.s0 + step.s1) / 2)
        moved, slope = super().step(particle, state, within, noise)
        return moved._replace(x=self.probed(moved.x, state, step)), slope


@pytree
class Shown(Player):
    """Between pixels a frame is a quadratic B-spline, whose slope is the interpolated difference of neighbours."""

    frames: Values  # (frames, x, y, z), padded by the chamber, as the particles feel them
    switches: Values
    chamber: Chamber
    timing: tuple[Scalar, Scalar, Start] | None = None  # the duration, longest step and start of a run of its own
    target: Target | None = None
    label: str = static(default="replay")

    why_lost = "they left the field of view, or diverged. Use a higher frame rate or force cap, or more substeps"

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.label

    @property
    def dim(self) -> int:
        return len(self.chamber.shape)

    def circles(self) -> Values:
        return self.chamber.circles()

    def box(self) -> Values:
        return None if "open" in self.chamber.edges else jnp.stack([self.chamber.low, self.chamber.high])

    def _around(self, x: Columns, s: Number) -> tuple[Array, Array, Array]:
        nodes, t, outside = self.chamber.locate(x)
        first = self.frame_number(s) * (self.frames.size // len(self.frames))
        return splines.fetched(self.frames, first + nodes), t, outside

    def value(self, x: Columns, s: Number) -> PerParticle:
        return splines.value(*self._around(x, s)[:2], 2)

    def plan(self, particle: Particle, request: Request) -> Plan:
        assert self.timing is not None
        duration, step, start = self.timing
        if request.paper or (request.T is not None and (1 - 1e-6) * duration > request.T):
            raise ValueError(
                f"This protocol brings its own start, and lasts {float(duration):.4g}. Leave out schedule and T, or "
                "give a longer T to hold its last frame."
            )
        hold = 0.0 if request.T is None else max(float(request.T - duration), 0.0)
        step = float(step) if request.steps is None else (float(duration) + hold) / request.steps
        borders = np.concatenate([[duration], self.switches, [0], [-hold] * (hold > 0)])
        return Plan(stepped(borders, step), start)

    def lost(self, particle: Particle, x: Columns) -> Mask:
        return (self.chamber.locate(x)[2] != 0).any(axis=0)


def stepped(borders: np.ndarray, longest: float) -> np.ndarray:
    """Falling times that cut each span between borders into equal steps. Times below 0 hold the last frame."""
    counts = np.maximum(np.ceil(-np.diff(borders) / longest - 1e-6), 1).astype(int)
    parts = (np.linspace(borders[i], borders[i + 1], count, endpoint=False) for i, count in enumerate(counts))
    return np.concatenate([*parts, borders[-1:]])


@pytree
class Landscape(Shown, ForceLaw):
    """The frames are potentials, scaled so that minus the gradient is a velocity."""

    top_speed: Scalar | None = None

    def drift(self, particle: Particle, x: Columns, s: Number) -> Columns:
        pixels, t, outside = self._around(x, s)
        slope = splines.gradient(pixels, t, 2) / self.chamber.spacing()[:, None]
        drift = jnp.where((outside == 0).all(axis=0, keepdims=True), -slope, 0)
        if self.top_speed is None:
            return drift
        return drift * jnp.minimum(1, self.top_speed / jnp.sqrt(sum(row**2 for row in drift)))[None]

    def force(self, particle: Particle, x: Columns, s: Number) -> Columns:
        return self.drift(particle, x, s) / particle.D

    def potential(self, particle: Particle, x: Columns, s: Number) -> PerParticle:
        return self.value(x, s) / particle.D

    def probed(self, x: Columns, state: State, step: Step) -> Columns:
        return self.chamber.confined(x)


@pytree
class Light(Shown):
    """The frames are swimming speeds, which a swimmer takes up with a lag. Its inner state is a heading and a speed."""

    lag: Scalar = 0.0

    def start(self, particle: Particle, plan: Plan, noise: Noise) -> State:
        state = super().start(particle, plan, noise)
        return state._replace(inner=(state.inner, self.value(state.x, plan.time_left[0])))

    def step(self, particle: Particle, state: State, step: Step, noise: Noise, look_up: Slope | None = None) -> Moved:
        """The midpoint rule, with the speed's relaxation exact."""
        (heading, speed), h = state.inner, step.s0 - step.s1
        heading, distance = particle._propel(heading, h / particle.tau, noise.stream(0))
        path, jitter = particle.tau / self.dim**0.5 * distance, particle._jitter(h, noise.stream(1), self.dim)
        light = self.value(self.chamber.confined(state.x + (speed[None] * path + jitter) / 2), (step.s0 + step.s1) / 2)
        u = jnp.minimum(h / jnp.maximum(self.lag, 1e-30), 1e6)
        mean = speed + (light - speed) * (free_spread(u) / jnp.maximum(u, 1e-30))
        x = self.chamber.confined(state.x + mean[None] * path + jitter)
        return State(x, state.aim, (heading, light + (speed - light) * jnp.exp(-u))), jnp.zeros_like(x)

    def observe(self, particle: Particle, state: State, s: Number) -> tuple[Columns, Columns]:
        return state.x, state.inner[0] * state.inner[1][None] / self.dim**0.5


def shown(chamber: Chamber, felt: Values, switches: Values, about: Mapping[str, Scalar], **fields: Tree) -> Shown:
    """For frames that the optics have blurred already. `about` holds a projector's speeds and lag, if it is one."""
    if "lag" not in about:
        return Landscape(chamber.padded(felt), switches, chamber, **fields)
    speeds = chamber.padded(felt).clip(about["min_speed"], about["max_speed"])
    return Light(speeds, switches, chamber, lag=about["lag"], **fields)
