"""From what a user passes as `method` to the method that runs."""

from activejax.base import checks
from activejax.base.discovery import classes_by_name
from activejax.densities.target import Target, check_target
from activejax.laws.base import ForceLaw, Method, Steering
from activejax.laws.guided import Guided
from activejax.particles import Particle, check_particle

METHODS: dict[str, type[Guided]] = classes_by_name("activejax.laws", Guided)


def resolve(target: Target | None, particle: Particle, method: str | Steering) -> Method:
    """The method by this name, once it is known to suit the target and the particle."""
    if isinstance(method, Steering):
        chosen = method._method(None if target is None else check_target(target), particle)
    else:
        target = check_target(target)
        chosen = METHODS[checks.choice("method", method, METHODS)](target)
    check_particle(particle, chosen.dim)
    chosen.check(particle)
    return chosen


def resolve_law(target: Target | None, particle: Particle, method: str | Steering) -> ForceLaw:
    law = resolve(target, particle, method)
    if not isinstance(law, ForceLaw):
        raise ValueError(
            f"{law.name} is a baseline, not a force on active particles. "
            "Use shifted, fox, ucn, uncorrected or a calibrated protocol."
        )
    return law
