"""`calibrate`: lay out the frames, fit them on pilots, and measure the result on fresh particles."""

import math
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base import checks
from activejax.base.limits import fits_in_memory
from activejax.base.progress import progress_bar
from activejax.base.pytree import as_arrays, float_type, replace
from activejax.control.calibration.frame import Frame, confining_blur
from activejax.control.calibration.pilots import fit_frames
from activejax.control.calibration.protocol import Protocol, fingerprint
from activejax.densities.extent import Extent
from activejax.densities.target import Target, check_physical, check_target, concrete_extent
from activejax.engine.sampling import sample
from activejax.judging.comparison import reference_draws
from activejax.judging.distances import total_variation
from activejax.laws.notation import amplitude, gamma
from activejax.particles import Particle, check_particle
from activejax.particles.noise import seed_of
from activejax.planners import noise_path as schedule
from activejax.planners.base import Plan
from activejax.planners.starts import GaussianStart
from activejax.solvers.heun import Heun
from activejax.sources.tabulation.bands import table_of_target

DEFAULT_PILOTS = 160_000
_FRAMES_PER_EFOLD = {1: 50, 2: 20, 3: 20}
# Cells, in units of the blurred target's finest width. Finer ones mostly fit the pilots' noise. In 1-D
# there are pilots to spare, and swimmers with only two velocities would pile up inside coarser cells.
_CELL = {1: 0.06, 2: 0.55, 3: 0.55}
_MOST_NODES = {1: 1024, 2: 128, 3: 48}
_CHECKED = 30_000  # fresh particles on which the result is measured
_MOST_CHECKED_CELLS = {1: 512, 2: 96, 3: 24}


def calibrate(
    key: Array,
    target: Target,
    particle: Particle,
    *,
    pilots: int = DEFAULT_PILOTS,
    T: float | None = None,
    progress: bool = False,
) -> Protocol:
    """Fit a potential under which these particles reach the target, whatever their τ and kind.

    Args:
        key: a JAX random key.
        target: in 1 to 3 dimensions, with a log-density (a learned one needs `network="energy"`).
        particle: the swimmer.
        pilots: the size of the cloud that the potential is fitted on. Its noise stays in the protocol, so
            take several times as many as you will sample. Time grows in proportion.
        T: the duration, in the units of τ. By default, the time to diffuse a little past the target's width.
        progress: show a progress bar.
    """
    fit_key, check_key = jax.random.split(checks.random_key(key))
    check_particle(particle, check_target(target).dim)
    check_physical(target, "Calibration")
    pilots = checks.count("pilots", pilots, least=1000)
    fits_in_memory(f"A cloud of {pilots:,} pilots", 64.0 * pilots * target.dim, "Use fewer pilots.")
    T = None if T is None else checks.positive("T", T)

    steered = table_of_target(target) if target.needs_table else target
    extent = concrete_extent(steered)
    plan, frames = _lay_out(extent, as_arrays(particle), T, steered.has_edges)
    with progress_bar("Calibrating", len(frames.blur), progress) as advance:
        softened = as_arrays(as_arrays(steered).softened(plan.finest))
        coefficients = fit_frames(softened, as_arrays(particle), plan, frames, pilots, seed_of(fit_key), advance)
    start = cast(GaussianStart, plan.start)
    moments, fitted = (np.asarray(start.mean), start.covariance()), replace(frames, coefficients=coefficients)
    time_left, mark = np.asarray(plan.time_left), fingerprint(target, extent)
    protocol = Protocol(steered, particle, *moments, {}, time_left, fitted, float(plan.finest), mark)
    return replace(protocol, accuracy=_measure(check_key, protocol, pilots, progress))


def _lay_out(extent: Extent, particle: Particle, T: float | None, has_edges: bool) -> tuple[Plan, Frame]:
    """The frames' times, evenly spaced in log variance, and their grids, which shrink with the blur."""
    dtype, dim = float_type(), len(extent.mean)
    finest = max(float(extent.finest), 1e-3 * float(extent.feature) * has_edges)
    times, clock, factor = jax.device_get(_clock(*as_arrays((extent, particle, finest, T))))
    count = 8 * math.ceil(_FRAMES_PER_EFOLD[dim] * max(clock[-1], 2) / 8)
    time_left = np.interp(np.linspace(clock[-1], 0, count + 1), clock, times).astype(dtype)
    plan = Plan(time_left, GaussianStart(extent.mean, factor, extent.periodic_axes), Heun(), finest)

    var, amplitude, blur = jax.device_get(_closed_form(particle, (time_left[1:] + time_left[:-1]) / 2, finest))
    widths = (extent.high - extent.low)[None] + 9 * np.sqrt(var)[:, None] * ~extent.is_periodic()
    cells = np.maximum(_CELL[dim] * np.sqrt(var + finest), widths.max(axis=1) / (_MOST_NODES[dim] - 6))
    shape = 8 * np.ceil(((widths / cells[:, None]).max(axis=0) + 5.9) / 8).astype(int)
    origins = (extent.high + extent.low)[None] / 2 - cells[:, None] * (shape - 1) / 2
    fields = [origins, np.repeat(cells[:, None], dim, 1), amplitude, blur]
    if extent.periodic_axes is not None:  # whole cells must fill each period
        wraps, cycles = extent.is_periodic(), np.maximum(np.round(widths / cells[:, None]), 6)
        shape = np.where(wraps, 8 * np.ceil((cycles.max(axis=0) + 3) / 8).astype(int), shape)
        fields[1] = np.where(wraps, widths / cycles, fields[1])
        fields[0] = np.where(wraps, extent.low - fields[1], origins)
        fields.append(cycles * wraps)
    return as_arrays(plan), Frame(jnp.zeros(shape, dtype), *(np.asarray(field, dtype) for field in fields))


@jax.jit
def _clock(extent: Extent, particle: Particle, finest: Array, T: Array | None) -> tuple[Array, Array, Array]:
    T = particle.time_to_spread(2 * extent.spread()) if T is None else T
    times = schedule.fine_times(particle, finest, T)
    var, amplitude, blur = _closed_form(particle, times, finest)
    pull = particle.D * amplitude / (blur + finest)
    shrinking = 2 * (particle.D * gamma(particle, times) + particle.D_thermal) / (var + finest)
    clock = schedule.running_integral(jnp.maximum(pull / 2, shrinking), times)
    return times, clock, schedule.start_factor(extent, particle.variance(T))


@jax.jit
def _closed_form(particle: Particle, s: Array, finest: Array) -> tuple[Array, Array, Array]:
    return particle.variance(s), amplitude(particle, s), confining_blur(particle, s, finest)


def _measure(key: Array, protocol: Protocol, pilots: int, progress: bool) -> dict[str, float]:
    run_key, reference_key = jax.random.split(key)
    n, steps = min(_CHECKED, pilots // 4), 2 * (len(protocol.time_left) - 1)
    with checks.unwarned():  # the loss is reported below
        result = sample(run_key, protocol.target, protocol.particle, n, method=protocol, steps=steps, progress=progress)
    exact, reference = np.split(reference_draws(reference_key, protocol.target, 9 * n), [n])
    extent = concrete_extent(protocol.target)
    smallest = np.max(extent.high - extent.low) / _MOST_CHECKED_CELLS[protocol.target.dim]
    cell = float(max(extent.feature**0.5, smallest))
    error, floor = (total_variation(points, reference, cell=cell) for points in (result, exact))
    lost = float(result.lost.mean())
    if error > 1.5 * floor + 0.015 or lost:
        checks.warn(
            f"The fit is poor: fresh particles have a total variation of {error:.3f} (exact draws: {floor:.3f}), and "
            f"{lost:.2%} were lost. Use more pilots or a longer T, or a larger or smoother pattern."
        )
    return {"total_variation": error, "floor": floor, "lost": lost, "cell": cell, "n": float(n)}
