"""Many chains of BlackJAX's HMC side by side, for densities that importance sampling cannot reach by itself."""

import functools

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.hmc import HMCState
from jax import Array, lax
from jax.tree_util import Partial

from activejax.base.pytree import Tree
from activejax.base.threads import on_all_cores
from activejax.sources.exploring.importance import robust_frame
from activejax.sources.patience import Deadline

_MOVES, _LEAPFROGS = 4, 8  # in a round. Within one lump, half as many moves give a new draw
_SIZE_SCATTER = 0.9  # of the log step size, so that no region's scale is left out
_BINS = 64  # of the proposal for a jump along one axis


def advanced(
    log_density: Partial,
    points: np.ndarray,
    rounds: int,
    generator: np.random.Generator,
    jumps: bool,
    deadline: Deadline,
) -> np.ndarray:
    """The points after each round, (rounds, n, dim). A round is a few HMC moves, and perhaps jumps along axes.

    The density is a `Partial`, so that new parameters in it compile nothing.
    """
    history, step_size = [points], 0.3
    for index in range(rounds):
        deadline.check()
        if index % 4 == 0:
            recent = np.concatenate(history[-4:])
            root = robust_frame(recent)[1]
            # Between its quantiles each marginal is taken as flat: that is all that a jump needs to know.
            edges = np.quantile(recent, np.linspace(0, 1, _BINS + 1), axis=0).T
        work = functools.partial(_round, jumps, log_density, np.float64(step_size), root @ root.T, edges)
        seeds, parts = generator.integers(2**31, size=2), np.split(history[-1], 2)
        if index == 0:
            _round.lower(*work.args, seeds[0], parts[0]).compile()  # once, not in each thread
        moved, accepted = zip(*on_all_cores(work, seeds, parts), strict=True)
        history.append(np.concatenate(moved, dtype=np.float64))
        step_size *= np.exp(2 * (np.mean(accepted) - 0.7))
    return np.array(history[1:])


@functools.partial(jax.jit, static_argnums=0)
def _round(
    jumps: bool, log_density: Partial, step_size: Array, shape: Array, edges: Array, seed: Array, points: Array
) -> Tree:
    move_key, jump_key = jax.random.split(jax.random.key(seed))

    def chain(key: Array, start: Array) -> tuple[HMCState, Array]:
        move = functools.partial(_move, log_density, step_size, shape)
        return lax.scan(
            move, blackjax.hmc.init(start, log_density), jax.random.split(key, _MOVES if jumps else _MOVES // 2)
        )

    def jump(carry: tuple[Array, Array], given: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        """Independence Metropolis on one axis crosses barriers that HMC cannot."""
        (points, values), (axis, (place, test)) = carry, given
        marks, old = edges[axis], points[:, axis]
        widths, bins = jnp.diff(marks), (place * _BINS).astype(np.int32)
        proposals = points.at[:, axis].set(marks[bins] + widths[bins] * (place * _BINS % 1))
        proposed = jax.vmap(log_density)(proposals)
        odds = widths[jnp.sum(old[:, None] >= marks[None, 1:-1], axis=1)] / widths[bins]
        is_kept = (jnp.log(test * odds) < proposed - values) & (old >= marks[0]) & (old <= marks[-1])
        return (jnp.where(is_kept[:, None], proposals, points), jnp.where(is_kept, proposed, values)), None

    states, accepted = jax.vmap(chain)(jax.random.split(move_key, len(points)), points)
    if not jumps:
        return states.position, accepted.mean()
    axes = (seed + jnp.arange(min(points.shape[1], 32))) % points.shape[1]
    uniforms = jax.random.uniform(jump_key, (len(axes), 2, len(points)), points.dtype)
    return lax.scan(jump, (states.position, states.logdensity), (axes, uniforms))[0][0], accepted.mean()


def _move(log_density: Partial, step_size: Array, shape: Array, state: HMCState, key: Array) -> tuple[HMCState, Array]:
    """HMC with a random step size that is centred lower where the gradient is steep.

    A second Metropolis test, on the odds of drawing that size at either end, keeps the move exact.
    """
    size_key, move_key = jax.random.split(key)

    def log_typical_size(state: HMCState) -> Array:
        gradient = state.logdensity_grad
        return jnp.log(step_size) - jnp.log(0.5 + gradient @ shape @ gradient / (2 * len(gradient))) / 2

    up, down, test = jax.random.exponential(size_key, (3,))
    log_size = log_typical_size(state) + _SIZE_SCATTER * (up - down)
    moved, info = blackjax.hmc.build_kernel()(move_key, state, log_density, jnp.exp(log_size), shape, _LEAPFROGS)
    before, after = (jnp.abs(log_size - log_typical_size(end)) / _SIZE_SCATTER for end in (state, moved))
    return jax.tree.map(functools.partial(jnp.where, after - before < test), moved, state), info.is_accepted
