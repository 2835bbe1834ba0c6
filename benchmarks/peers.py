"""The diamond under the Fox force, as a user would write it without activejax."""

from collections.abc import Callable
from typing import Any

import blackjax
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tests.oracles import DIAMOND_MEANS

TAU, T, STEPS = 0.1, 30.0, 6000
DT = T / STEPS
State = tuple[Array, Array]  # positions and velocities


def log_density(x: Array, var: Array) -> Array:
    return jax.nn.logsumexp(-jnp.sum((x - DIAMOND_MEANS) ** 2, axis=1) / (2 * (1 + var)))


def fox_force(x: Array, s: Array) -> Array:
    gamma = -jnp.expm1(-s / TAU)
    var = 2 * (s - TAU * gamma)

    def minus_potential(x: Array) -> Array:
        score = jax.grad(log_density)(x, var)
        return log_density(x, var) + TAU * (jnp.trace(jax.hessian(log_density)(x, var)) + score @ score / 2)

    return (1 + gamma) * jax.grad(minus_potential)(x)


def start(key: Array, n: int) -> State:
    x, v = jax.random.normal(key, (2, n, 2))
    return (2 * T) ** 0.5 * x, TAU**-0.5 * v


class Kicks(diffrax.ControlTerm):
    """Additive noise applied directly, so that diffrax builds no diffusion matrix."""

    def prod(self, vf: Any, control: Any) -> State:
        return self.vf_prod(None, None, None, control)

    def vf_prod(self, t: Any, y: Any, args: Any, control: Array) -> State:
        return jnp.zeros_like(control), 2**0.5 / TAU * control


def solve(terms: diffrax.AbstractTerm, y: State, t1: float, **stepping: Any) -> Array:
    """diffrax at its fastest: one batched state, no Brownian tree, and nothing kept for gradients."""
    options = {"adjoint": diffrax.ForwardMode(), "max_steps": None, "throw": False}
    return diffrax.diffeqsolve(terms, diffrax.Euler(), 0.0, t1, y0=y, **stepping, **options).ys[0][-1]


def diffrax_on_paper_grid(key: Array, n: int) -> Array:
    start_key, path_key = jax.random.split(key)
    drift = diffrax.ODETerm(lambda t, y, _: (jax.vmap(fox_force, (0, None))(y[0], T - t) + y[1], -y[1] / TAU))
    noise = Kicks(lambda t, y, _: y, diffrax.UnsafeBrownianPath((n, 2), path_key))
    return solve(diffrax.MultiTerm(drift, noise), start(start_key, n), T, dt0=DT)


def plain_scan(key: Array, n: int) -> Array:
    def step(state: State, inputs: tuple[Array, Array]) -> tuple[State, None]:
        (x, v), (key, s) = state, inputs
        kick = (2 * DT) ** 0.5 / TAU * jax.random.normal(key, v.shape)
        return (x + DT * (jax.vmap(fox_force, (0, None))(x, s) + v), v - DT / TAU * v + kick), None

    keys = jax.random.split(key, STEPS + 1)
    return jax.lax.scan(step, start(keys[0], n), (keys[1:], T - DT * jnp.arange(STEPS)))[0][0]


def numpy_loop(n: int, steps: int = STEPS) -> np.ndarray:
    generator, means = np.random.default_rng(0), np.float32(DIAMOND_MEANS)
    x, v = generator.standard_normal((2, 2, n), np.float32) * np.float32([2 * T, 1 / TAU])[:, None, None] ** 0.5
    for index in range(steps):
        s = T - index * DT
        gamma = 1 - 2.718281828459045 ** (-s / TAU)
        width = 1 + 2 * (s - TAU * gamma)
        pulls = (means[:, :, None] - x) / width
        logits = -width / 2 * (pulls**2).sum(1)
        shares = np.exp(logits - logits.max(0))
        shares /= shares.sum(0)
        score = (shares[:, None] * pulls).sum(0)
        slopes = (pulls * (pulls - score)).sum(1)
        correction = ((shares * slopes)[:, None] * (pulls - score)).sum(0) - score / width
        x = x + DT * ((1 + gamma) * (score + TAU * correction) + v)
        v = v - DT / TAU * v + (2 * DT) ** 0.5 / TAU * generator.standard_normal((2, n), np.float32)
    return x.T


def mala(log_density: Callable[[Array], Array], key: Array, n: int, steps: int) -> Array:
    """One chain a sample, from a wide Gaussian, with a step size that was tuned by hand for the ring."""
    sampler, (start_key, run_key) = blackjax.mala(log_density, 0.1), jax.random.split(key)

    def step(index: int, states: Any) -> Any:
        return jax.vmap(sampler.step)(jax.random.split(jax.random.fold_in(run_key, index), n), states)[0]

    return jax.lax.fori_loop(0, steps, step, jax.vmap(sampler.init)(2 * jax.random.normal(start_key, (n, 2)))).position
