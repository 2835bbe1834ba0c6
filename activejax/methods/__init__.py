"""Force laws and baselines, by name."""

from activejax import _checks
from activejax.methods.base import ForceLaw, Method
from activejax.methods.fox import Fox, FoxHessian
from activejax.methods.shifted import Shifted
from activejax.methods.ucn import UCN
from activejax.methods.uncorrected import Uncorrected
from activejax.methods.velocity import VelocityReversal
from activejax.methods.white_noise import ProbabilityFlow, ReverseSDE
from activejax.particles import Particle
from activejax.targets.base import Target, check_target

_ALL = (Shifted, Fox, FoxHessian, UCN, Uncorrected, ReverseSDE, VelocityReversal, ProbabilityFlow)
METHODS: dict[str, Method] = {kind.name: kind() for kind in _ALL}


def check_particle(particle: Particle, dim: int) -> None:
    if not isinstance(particle, Particle):
        raise ValueError(f"particle must be one such as AOUP(tau=0.1), not {type(particle).__name__}.")
    particle._check_dim(dim)


def resolve(target: Target, particle: Particle, method: str | Method) -> Method:
    """The method by this name, once it is known to suit the target and the particle."""
    check_particle(particle, check_target(target).dim)
    if not isinstance(method, Method):
        method = METHODS[_checks.choice("method", method, METHODS)]
    method._check(target, particle)
    return method


def resolve_law(target: Target, particle: Particle, method: str | Method) -> ForceLaw:
    law = resolve(target, particle, method)
    if not isinstance(law, ForceLaw):
        raise ValueError(
            f"{law.name} is a baseline, not a force on active particles. "
            "Use shifted, fox, ucn, uncorrected or a calibrated protocol."
        )
    return law
