"""`calibrate`: fit the projected law with more pilots and a finer local potential, and measure the result."""

from typing import cast

import jax
import numpy as np
from jax import Array

from activejax.base import checks
from activejax.base.limits import fits_in_memory
from activejax.base.progress import progress_bar
from activejax.base.pytree import replace
from activejax.control.calibration.protocol import ProjectedProtocol, Protocol
from activejax.densities.likeness import fingerprint
from activejax.densities.target import Target, check_physical, check_target, concrete_extent
from activejax.engine.planning import Setup, outlined, resolved_plan
from activejax.judging.comparison import reference_draws
from activejax.judging.distances import total_variation
from activejax.laws.projected import Projected
from activejax.particles import Particle, check_particle
from activejax.particles.equivalents import time_to_spread
from activejax.particles.noise import seed_of
from activejax.pilots.effort import Effort
from activejax.pilots.local import fitting
from activejax.pilots.reference import reference_points
from activejax.planners.base import Request
from activejax.planners.noise_path import NoisePathPlanner
from activejax.planners.starts import GaussianStart
from activejax.sampling.sampling import sample
from activejax.sources.tabulation.bands import table_of_target

DEFAULT_PILOTS = 160_000  # in a cloud. Their noise is frozen into the protocol, so they outnumber most runs
_CLOUDS = 4  # steered apart and averaged, which halves that noise
_CELLS = {1: 512, 2: 128, 3: 48}  # of the local potential, on each axis
_MOST_REFERENCES = 2**21  # samples of the target, which are more even than the pilots
_START_SPREADS = 2  # the first noise variance, over the target's spread. The local potential mends so rough a start
_BYTES_PER_COORDINATE = 256  # of a pilot, in two clouds at once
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

    It is the projected law, with more pilots and a finer local potential than `sample` gives it, and it can be saved.

    Args:
        key: a JAX random key.
        target: in 1 to 3 dimensions, with a log-density (a learned one needs `network="energy"`).
        particle: the swimmer.
        pilots: the size of each of the four clouds that the potential is fitted on. Their noise stays in the
            protocol, so take at least as many as you will sample. Time grows in proportion.
        T: the duration, in the units of τ. By default, the time to diffuse a little past the target's width.
        progress: show a progress bar.
    """
    fit_key, check_key = jax.random.split(checks.random_key(key))
    check_particle(particle, check_target(target).dim)
    check_physical(target, "Calibration")
    particle = particle.made_ready(target.dim)
    pilots = checks.count("pilots", pilots, least=1000)
    fits_in_memory(f"A cloud of {pilots:,} pilots", _BYTES_PER_COORDINATE * pilots * target.dim, "Use fewer pilots.")
    T = None if T is None else checks.positive("T", T)

    steered = table_of_target(target) if target.needs_table else target
    extent = concrete_extent(steered)
    T = float(time_to_spread(particle, _START_SPREADS * extent.spread())) if T is None else T
    setup = Setup(Projected.for_run(steered, particle, None, T), NoisePathPlanner(), particle)
    law, plan = resolved_plan(setup, Request())
    effort, seed = Effort(0, _CLOUDS * pilots, pilots, _CELLS[law.dim], _CLOUDS), np.asarray(seed_of(fit_key))
    with progress_bar("Calibrating", 2, progress) as advance:
        finish = fitting(outlined(law, plan, particle, particle, Request()), effort, seed)
        reference = reference_points(steered, ~seed, min(effort.references, _MOST_REFERENCES))
        advance(1)
        law = finish(reference).law
        advance(1)
    start, fit = cast(GaussianStart, plan.start), jax.device_get(replace(law, target=None))
    moments, mark = (np.asarray(start.mean), start.covariance()), fingerprint(target, extent)
    protocol = ProjectedProtocol(
        steered, particle, *moments, {}, np.asarray(plan.time_left), fit, float(plan.finest), mark
    )
    return replace(protocol, accuracy=_measure(check_key, protocol, pilots, progress))


def _measure(key: Array, protocol: Protocol, pilots: int, progress: bool) -> dict[str, float]:
    run_key, reference_key = jax.random.split(key)
    n = min(_CHECKED, pilots // 4)
    with checks.unwarned():  # the loss is reported below
        result = sample(run_key, protocol.target, protocol.particle, n, method=protocol, progress=progress)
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
