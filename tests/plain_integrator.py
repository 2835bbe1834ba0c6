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


def played_in_a_box(key, force, particle, start, span, step, side, periodic=False, solid=None, flow=None):
    """Euler's rule between two times left, for the three plain swimmers in 2-D, in a square about the origin.

    A move into a solid is made along whichever axis stays clear of it.
    """
    count = int(np.ceil((span[0] - span[1]) / step))
    h, thrust = (span[0] - span[1]) / count, (particle.D / particle.tau) ** 0.5
    u = h / particle.tau

    def turned(key, velocity):
        z = jax.random.normal(key, velocity.shape)
        if particle.name == "aoup":
            return np.exp(-u) * velocity + thrust * np.sqrt(-np.expm1(-2 * u)) * z
        angle = jnp.arctan2(velocity[:, 1], velocity[:, 0])
        if particle.name == "active-brownian":
            angle += np.sqrt(2 * u) * z[:, 0]
        else:  # the length of z tells whether it tumbles, and its direction where to
            angle = jnp.where(jnp.sum(z**2, axis=1) < 2 * u, jnp.arctan2(z[:, 1], z[:, 0]), angle)
        return 2**0.5 * thrust * jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=1)

    def advance(state, given):
        (x, velocity), (key, s) = state, given
        drift = particle.D * force(x, s) + (0 if flow is None else jnp.stack(flow(x.T), axis=1))
        moved = x + h * (drift + velocity)
        if solid is not None:
            for axis in (0, 1):
                trial = x.at[:, axis].set(moved[:, axis])
                x = jnp.where(solid(trial.T)[:, None], x, trial)
            moved = x
        moved = (moved + side / 2) % side - side / 2 if periodic else jnp.clip(moved, -side / 2, side / 2)
        return (moved, turned(key, velocity)), None

    first, second, rest = jax.random.split(key, 3)
    state = jnp.asarray(start), turned(second, thrust * jax.random.normal(first, np.shape(start)))
    times = jnp.asarray(span[0] - h * (np.arange(count) + 0.5), state[0].dtype)
    return np.asarray(jax.lax.scan(advance, state, (jax.random.split(rest, count), times))[0][0])
