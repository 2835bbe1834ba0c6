"""Many Markov chains side by side, to spread draws out and to make more of them."""

import functools
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base.pytree import float_type
from activejax.base.threads import on_all_cores
from activejax.sources.tempering.hmc import hmc_move, shape_of

_CHAINS = 512  # in one compiled call
_MOVES = 4
_BINS = 64  # of the proposal for a jump along one axis


class Chains:
    """Their density is a `jax.tree_util.Partial`, so that new parameters in it compile nothing."""

    def __init__(self, key: Array, log_density: Any, points: np.ndarray) -> None:
        self.key, self.log_density, self.points = key, log_density, points.astype(float_type())
        self.step_size = 0.3

    def advance(self, rounds: int) -> np.ndarray:
        """The points after each round, shape (rounds, n, dim). A round is a few HMC moves and a jump on each axis."""
        dtype = float_type()
        history: list[np.ndarray] = []
        for index in range(rounds):
            if index % 4 == 0:
                shape = shape_of(self.points)
                # Between its quantiles each marginal is taken as flat: that is all that a jump needs to know.
                edges = np.quantile(self.points, np.linspace(0, 1, _BINS + 1), axis=0).T.astype(dtype)
            self.key, *keys = jax.random.split(self.key, 1 + len(self.points) // _CHAINS)
            work = functools.partial(_round, self.log_density, dtype.type(self.step_size), shape, edges)
            parts = np.split(self.points, len(keys))
            if not history:
                _round.lower(*work.args, keys[0], parts[0]).compile()  # once, not in each thread
            moved, accepted = zip(*on_all_cores(work, keys, parts), strict=True)
            self.points = np.concatenate(moved)
            self.step_size *= np.exp(2 * (np.mean(accepted) - 0.7))
            history.append(self.points)
        return np.array(history, np.float64)


@jax.jit
def _round(
    log_density: Any, step_size: Array, shape: Array, edges: Array, key: Array, points: Array
) -> tuple[Array, Array]:
    move_key, jump_key = jax.random.split(key)

    def chain(key: Array, start: Array) -> tuple[Any, Array]:
        def move(state: Any, key: Array) -> tuple[Any, Array]:
            state, info = hmc_move(key, state, log_density, step_size, shape)
            return state, info.is_accepted

        return lax.scan(move, blackjax.hmc.init(start, log_density), jax.random.split(key, _MOVES))

    states, accepted = jax.vmap(chain)(jax.random.split(move_key, len(points)), points)

    def jump(carry: tuple[Array, Array], given: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        """Independence Metropolis on one axis crosses barriers that HMC cannot."""
        (points, values), (axis, key) = carry, given
        place, test = jax.random.uniform(key, (2, len(points)), points.dtype)
        marks, old = edges[axis], points[:, axis]
        widths, bins = jnp.diff(marks), (place * _BINS).astype(np.int32)
        proposals = points.at[:, axis].set(marks[bins] + widths[bins] * (place * _BINS % 1))
        proposed = jax.vmap(log_density)(proposals)
        old_width = widths[jnp.sum(old[:, None] >= marks[None, 1:-1], axis=1)]
        is_kept = (
            (jnp.log(test * old_width / widths[bins]) < proposed - values) & (old >= marks[0]) & (old <= marks[-1])
        )
        return (jnp.where(is_kept[:, None], proposals, points), jnp.where(is_kept, proposed, values)), None

    axes = jax.random.permutation(jump_key, points.shape[1])[:32]
    start = states.position, states.logdensity
    return lax.scan(jump, start, (axes, jax.random.split(jump_key, len(axes))))[0][0], accepted.mean()
