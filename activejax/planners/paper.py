"""The paper's own settings: equal Euler steps of min(0.01, τ/20), T = 30, and the start N(0, 2DT)."""

from typing import cast

import numpy as np

from activejax.base.compiling import on_host
from activejax.base.pytree import Scalar, is_traced, pytree, replace
from activejax.densities.extent import Extent
from activejax.laws.base import Law
from activejax.laws.score_law import PathLaw
from activejax.particles import Particle
from activejax.planners.base import MAX_STEPS, Plan, Request
from activejax.planners.noise_path import NoisePathPlanner
from activejax.planners.starts import GaussianStart
from activejax.solvers.euler import Euler

PAPER_T = 30.0  # the paper's own duration
_LONGEST_STEP, _STEPS_PER_TAU = 0.01, 20  # these give the paper's 6,000 steps at τ = 0.1


@pytree
class PaperPlanner(NoisePathPlanner):
    cure_for_short_run = "schedule"

    def plan(self, law: Law, particle: Particle, request: Request) -> Plan:
        T, law = PAPER_T if request.T is None else request.T, cast(PathLaw, law)
        if request.steps is None and is_traced((particle.tau, T)):
            raise ValueError("The paper's time step depends on τ and T, which are traced here. Pass steps.")
        steps = request.steps or max(1, round(float(T) / min(_LONGEST_STEP, float(particle.tau) / _STEPS_PER_TAU)))
        if steps > MAX_STEPS:
            raise ValueError(f"The paper's time step needs {steps:,} steps at this τ. Use the default schedule.")
        plan = _plan(law.schedule(), particle, T, steps, law.dim)
        return replace(plan, start=replace(plan.start, periodic_axes=law.target.periodic_axes()))

    def least_start_variance(self, law: PathLaw, extent: Extent) -> float:
        """This start knows nothing of the target, so the noise must hide its mean too."""
        return (float(np.linalg.eigvalsh(extent.gram())[-1]) + float(extent.mean @ extent.mean)) / 2


@on_host(3, 4)
def _plan(law: PathLaw, particle: Particle, T: Scalar, steps: int, dim: int) -> Plan:
    # The velocity reversal integrates a variable that is narrower than the position.
    narrower = particle.free_variance(T) - law.noise_variance(particle, T)
    factor = (2 * (particle.D + particle.D_thermal) * T - narrower) ** 0.5 * np.eye(dim)
    return Plan(T * np.linspace(1, 0, steps + 1), GaussianStart(np.zeros(dim), factor), Euler())
