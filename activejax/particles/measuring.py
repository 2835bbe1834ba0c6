"""The correlation of a user's swimmer, measured on a cloud of them, and the steps that it then takes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base import checks
from activejax.base.loops import repeat
from activejax.base.pytree import Tree, is_traced, replace
from activejax.base.shapes import Columns, Number, Values
from activejax.particles.integrals import bridge, quarter_turn, turning_bridge
from activejax.particles.noise import Noise

_COORDINATES, _LAGS, _LAG = 2**14, 384, 0.125  # of the cloud, and its turns in units of τ. They give z to about 0.3%
_HORIZON = 8.0  # in units of τ: the correlation is summed with the weight exp(−u/horizon), and with its square
_MOMENT_TOLERANCE = 0.06  # several standard errors of a mean or a variance
_PLAIN_WITHIN = 0.012  # of z = 1, and so several standard errors
_EXPONENTIAL_WITHIN = 0.06  # by which the first decay and the whole integral may disagree
_LEAST_DECAY = 0.2  # below which the memory outlasts the horizon
_MOST_ANISOTROPY = 1.25  # of the diffusivities on two axes
_LONGEST_PIECE, _MOST_PIECES = 0.25, 24  # of a step, in decay times, where the correlation is no exponential
_FORGOTTEN = 16.0  # decay times. Over a longer step only the correlation's integral matters, and one piece has that


class Measured(NamedTuple):
    """The exponential exp(−(decay − i·turning)·u) that has the correlation's own integral."""

    decay: Values
    turning: Values
    misfit: Values  # 1 if the correlation has another form, and otherwise 0
    most_pieces: int

    def is_plain(self) -> Values:
        return (self.decay == 1) & (self.turning == 0) & (self.misfit == 0)

    def free_step(self, particle: Tree, state: Columns, u: Number, noise: Noise) -> tuple[Columns, Columns]:
        """Exact in every second moment for an exponential. Any other form is followed in short pieces."""
        wanted = self.misfit * u * jnp.hypot(self.decay, self.turning) / _LONGEST_PIECE
        wanted = jnp.where(wanted > _FORGOTTEN / _LONGEST_PIECE, 1, wanted)
        pieces = lax.stop_gradient(jnp.clip(jnp.ceil(wanted), 1, self.most_pieces))

        def piece(index: Array, carry: tuple[Columns, Columns]) -> tuple[Columns, Columns]:
            before, draws = carry[0], noise.stream(index)
            after, normal = _turned(particle, before, u / pieces, draws.stream(0)), draws.stream(1).normal(len(state))
            if len(state) == 2:
                return after, carry[1] + turning_bridge(before, after, u / pieces, self.decay, self.turning, normal)
            return after, carry[1] + bridge(before, after, self.decay * u / pieces, normal) / self.decay

        return repeat(piece, (state, jnp.zeros_like(state)), pieces, at_most=self.most_pieces)


def _turned(particle: Tree, state: Columns, u: Number, noise: Noise) -> Columns:
    return jax.vmap(particle.turn, (0, 1, None), 1)(noise.keys(), state, u).astype(state.dtype)


class _Moments(NamedTuple):
    measured: Measured
    basics: Array  # the largest mean, and the variances at the start and at the end
    anisotropy: Array


def measured(particle: Tree, dim: int) -> Measured:
    """It refuses a swimmer that breaks the contract, unless that is traced."""
    found = _moments(particle, dim)
    if is_traced(found):
        return replace(found.measured, most_pieces=_MOST_PIECES)
    (decay, turning, misfit, _), basics, anisotropy = jax.device_get(found)
    if not np.allclose(basics, [0, 1, 1], atol=_MOMENT_TOLERANCE):
        raise ValueError(
            f"{particle.name} must have a mean velocity of 0, and a variance of 1 before and after it turns. "
            f"It has {basics[0]:.2f}, {basics[1]:.2f} and {basics[2]:.2f}. Mend start or turn."
        )
    if not _LEAST_DECAY < decay < 1 / _LAG:
        raise ValueError(
            f"{particle.name} remembers its velocity for far {'less' if decay > 1 else 'longer'} than τ. "
            "Write turn so that the correlation decays when u is about 1."
        )
    if dim <= 3 and anisotropy > _MOST_ANISOTROPY:
        checks.warn(
            f"{particle.name} spreads {anisotropy:.2g} times as fast on one axis as on another. Steps longer than "
            f"{_LONGEST_PIECE * _MOST_PIECES:g} τ treat all axes alike, so give enough steps to stay below that."
        )
    return Measured(float(decay), float(turning), float(misfit), _MOST_PIECES if misfit else 1)


@jax.jit(static_argnums=1)
def _moments(particle: Tree, dim: int) -> _Moments:
    noise = Noise(jnp.zeros(2, np.uint32), jnp.arange(max(_COORDINATES // dim, 4), dtype=np.uint32))
    first = particle.stationary_state(noise.stream(0), dim)
    fades = jnp.asarray(np.exp(-_LAG / _HORIZON * np.array([np.inf, 2, 1])), first.dtype)

    def lag(carry: tuple[Columns, Array], index: Array) -> tuple[tuple[Columns, Array], Tree]:
        """Each `past` is the sum of the earlier velocities, with fading weights."""
        velocity, pasts = carry
        pasts = velocity[None] + fades[:, None, None] * pasts
        velocity = _turned(particle, velocity, jnp.asarray(_LAG, first.dtype), noise.stream(1).at_step(index))
        sideways = -quarter_turn(velocity) if dim == 2 else 0 * velocity
        sums = jnp.mean(velocity[None] * pasts, axis=2), jnp.mean(sideways[None] * pasts, axis=(1, 2))
        return (velocity, pasts), (*sums, jnp.mean(velocity**2))

    (last, _), sums = lax.scan(lag, (first, jnp.zeros((3, *first.shape), first.dtype)), jnp.arange(_LAGS))
    along, across, square = (each[_LAGS // 3 :].mean(axis=0) for each in sums)  # once the sums are full
    summed = lax.complex(along.mean(axis=1) / square, across / square)
    # For an exponential each of these is z. For any other form, the last two lead to one over the integral.
    soon, later, latest = -jnp.log(summed / (1 + fades.astype(summed.dtype) * summed)) / _LAG
    misfit = jnp.abs(latest - soon) > _EXPONENTIAL_WITHIN * jnp.abs(soon)
    z = jnp.where(misfit, 2 * latest - later, soon)
    z += lax.stop_gradient(jnp.where(jnp.abs(z - 1) < _PLAIN_WITHIN, 1 - z, 0))
    mean = jnp.abs(first.mean(axis=1)).max() if dim <= 3 else jnp.abs(first.mean())
    basics = jnp.stack([mean, jnp.mean(first**2), jnp.mean(last**2)])
    spreading = along[-1] + square / 2
    return _Moments(Measured(z.real, -z.imag, misfit.astype(first.dtype), 0), basics, spreading.max() / spreading.min())
