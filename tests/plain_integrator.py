"""An integrator that shares nothing with the package but `run.force`. The benchmarks use it too."""

import jax
import jax.numpy as jnp
import numpy as np


def plainly_integrated(key, run, particle, n, parts=16, is_swimming=True):
    """Heun's rule for an AOUP, with each of the run's steps cut into parts, and no step longer than τ/2."""
    tau, D, left = particle.tau, particle.D, run.T - np.asarray(run.times)
    counts = np.maximum(np.ceil(-2 * np.diff(left) / tau), parts).astype(int)
    left = np.concatenate([*(np.linspace(a, b, k, endpoint=False) for a, b, k in zip(left, left[1:], counts, strict=False)), [0]])

    def step(state, given):
        (x, v), (key, s0, s1, h) = state, given
        z = jax.random.normal(key, (3, *x.shape))
        after = jnp.exp(-h / tau) * v + jnp.sqrt(-D / tau * jnp.expm1(-2 * h / tau)) * z[0]
        swum = tau * jnp.tanh(h / tau / 2) * (v + after) + jnp.sqrt(D * h**3 / (6 * tau**2)) * z[1]
        noise = is_swimming * swum + jnp.sqrt(2 * particle.D_thermal * h) * z[2]
        drift = D * run.force(x, s0)
        return (x + h * (drift + D * run.force(x + h * drift + noise, s1)) / 2 + noise, after), None

    start_key, velocity_key, step_key = jax.random.split(key, 3)
    x = run.init(start_key, n).positions
    state = x, (D / tau) ** 0.5 * jax.random.normal(velocity_key, x.shape)
    times = (jnp.asarray(column, x.dtype) for column in (left[:-1], left[1:], -np.diff(left)))
    return np.asarray(jax.lax.scan(step, state, (jax.random.split(step_key, len(left) - 1), *times))[0][0])
