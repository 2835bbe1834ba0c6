"""An integrator that shares nothing with the package but `run.force`. The benchmarks use it too."""

import jax
import jax.numpy as jnp
import numpy as np


def plainly_integrated(key, run, particle, n, parts=16, is_swimming=True):
    """Heun's rule for an AOUP, with each of the run's steps cut into parts and its noise drawn exactly."""
    tau, D, left = particle.tau, particle.D, run.T - np.asarray(run.times)
    left = np.interp(np.arange(parts * (len(left) - 1) + 1) / parts, np.arange(len(left)), left)
    lengths = -np.diff(left)
    bridges = np.sqrt(2 * D * np.maximum(lengths - 2 * tau * np.tanh(lengths / tau / 2), 0))

    def step(state, given):
        (x, v), (key, s0, s1, h, bridge) = state, given
        z = jax.random.normal(key, (3, *x.shape))
        after = jnp.exp(-h / tau) * v + jnp.sqrt(-D / tau * jnp.expm1(-2 * h / tau)) * z[0]
        swum = tau * jnp.tanh(h / tau / 2) * (v + after) + bridge * z[1]
        noise = is_swimming * swum + jnp.sqrt(2 * particle.D_thermal * h) * z[2]
        drift = D * run.force(x, s0)
        return (x + h * (drift + D * run.force(x + h * drift + noise, s1)) / 2 + noise, after), None

    start_key, velocity_key, step_key = jax.random.split(key, 3)
    x = run.init(start_key, n).positions
    state = x, (D / tau) ** 0.5 * jax.random.normal(velocity_key, x.shape)
    times = (jnp.asarray(column, x.dtype) for column in (left[:-1], left[1:], lengths, bridges))
    return np.asarray(jax.lax.scan(step, state, (jax.random.split(step_key, len(left) - 1), *times))[0][0])
